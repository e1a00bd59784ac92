"""Where the first-party plugins live, so that an error can say what to install."""

_FOLDERS = {
    "algorithms": {
        "algorithms/adaptive": "adaptive-cross auto auto-cur gram lanczos subspace-iteration",
        "algorithms/cholesky": "pivoted-cholesky",
        "algorithms/composite": "preprocessed retry",
        "algorithms/skeleton": "cross cynical leverage-cur primitive refine",
        "algorithms/sketching": "range-finder two-sided-sketch",
        "algorithms/svd": "truncated-svd",
    },
    "estimators": {
        "algorithms/checks": "full sampled",
        "algorithms/estimators": "exact norm-bound variance-test",
    },
    "samplers": {
        "algorithms/pivoting": "maxvol rank-revealing-lu strong-rrqr",
        "algorithms/sampling": "leverage-exactly leverage-expected uniform",
    },
    "solvers": {"algorithms/regression": "auto direct sketch-and-precondition sketch-and-solve"},
    "residual_checks": {"algorithms/regression": "full sampled"},
    "compressors": {"algorithms/hss": "hodlr hss"},
    "inputs": {
        "algorithms/hss": "cauchy-like",
        "inputs/coherence": "coherent gaussian ill-conditioned semi-coherent",
        "inputs/integral": "baart foxgood gravity i-laplace shaw wing",
        "inputs/kernels": "kernel two-cubes",
        "inputs/potential": "finite-difference laplacian",
        "inputs/synthetic": "delta factor-gaussian svd-generated",
    },
    "hooks": {"inputs/dask": "dask", "interfaces/plots": "plots"},
    "multipliers": {
        "multipliers/bidiagonal": "bidiagonal-product inverse-bidiagonal",
        "multipliers/butterfly": "fourier hadamard srft srht",
        "multipliers/circulant": (
            "abridged-circulant block-circulant circulant sparse-circulant "
            "toeplitz uniformly-sparse"
        ),
        "multipliers/dense": "gaussian rademacher ternary",
        "multipliers/primitives": "diagonal hadamard-primitive permutation product shift sum",
        "multipliers/rotations": "givens householder",
        "multipliers/sparse": "count-sketch sparse-sign sub-identity",
    },
    "files": {
        "inputs/files": ".csv .dat .gz .h5 .hdf5 .mat .mtx .npy .npz .parquet .tsv .txt .zarr"
    },
}


def install_hint(kind: str, name: str) -> str | None:
    for folder, names in _FOLDERS.get(kind, {}).items():
        if name in names.split():
            return (
                f"It comes with the plugin sublinalg-{folder.partition('/')[2]}: "
                f"run `pip install ./plugins/{folder}` in a checkout of sublinalg."
            )
    return None
