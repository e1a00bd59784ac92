"""Principal components and eigenpairs of real data, against the fastest peer that gets them.

A peer has to give the scores too, and every variance to 1e-5. Each solver is tried once, and the
fastest that is accurate then takes turns with sublinalg. Our time includes the check.
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.decomposition import PCA

from sublinalg_eigen import eigh
from sublinalg_pca import pca

import datasets
from files import peak_bytes
from harness import in_fresh_process, main, once, timed_against

ALLOWED = 1e-5
LARGEST_GRAM = 5000
PANEL = 800  # rows


def solvers(a):
    found = {
        "ARPACK": {"svd_solver": "arpack"},
        "ARPACK, tol 0.03": {"svd_solver": "arpack", "tol": 0.03},  # it is squared
    }
    if a.shape[1] <= LARGEST_GRAM:
        found["covariance"] = {"svd_solver": "covariance_eigh"}
    if not scipy.sparse.issparse(a):
        found["randomized"] = {"svd_solver": "randomized"}
    return found


def covariance_values(panels, n, rank):
    """By LAPACK, in double precision."""
    gram, sums, rows = np.zeros((n, n), order="F"), np.zeros(n), 0
    for panel in panels:
        dense = panel.astype(float).toarray() if scipy.sparse.issparse(panel) else panel
        scipy.linalg.blas.dsyrk(1.0, dense.T, 1.0, gram, lower=True, overwrite_c=True)
        sums, rows = sums + dense.sum(axis=0), rows + len(dense)
    covariance = (gram - np.outer(sums, sums) / rows) / (rows - 1)
    return scipy.linalg.eigvalsh(covariance, lower=True)[::-1][:rank]


def true_variances(a, rank):
    m, n = a.shape
    if n <= LARGEST_GRAM:
        return covariance_values((a[row : row + PANEL] for row in range(0, m, PANEL)), n, rank)
    mean = a.mean(axis=0)
    product = LinearOperator((n, n), lambda x: a.T @ (a @ x) - m * mean * (mean @ x), dtype=float)
    return np.sort(eigsh(product, rank, return_eigenvectors=False))[::-1] / (m - 1)


def race(targets, label, exact, ours, peers, wanted):
    """Each run gives its values."""

    def error_of(values):
        return float(np.abs(np.sort(values) / np.sort(exact) - 1).max())

    print(f"\n{label}")
    seconds = {}
    for name, run in peers.items():
        time, values = once(run)
        print(f"  {name:<24}{time:7.2f} s  error {error_of(values):.1e}", flush=True)
        if error_of(values) <= ALLOWED:
            seconds[name] = time
    fastest = min(seconds, key=seconds.get)
    mine, theirs = timed_against(ours, peers[fastest], seconds[fastest])
    targets.at_most(f"{label}, error", error_of(ours()), ALLOWED)
    targets.faster(label, mine, fastest, theirs, wanted)


def race_pca(targets, label, a, rank, wanted):
    def peer(options):
        model = PCA(rank, random_state=0, **options)
        return lambda: (model.fit_transform(a), model.explained_variance_)[1]

    def ours():
        return pca(a, rank=rank, rng=0).explained_variance

    peers = {name: peer(options) for name, options in solvers(a).items()}
    race(targets, f"{label}, {rank} components", true_variances(a, rank), ours, peers, wanted)


def text(targets):
    race_pca(targets, "text", datasets.text(), 100, 4)


def counts(targets):
    race_pca(targets, "counts", datasets.counts(), 50, 4)


def images(targets):
    race_pca(targets, "images", datasets.images(), 50, 1.3)


def graph(targets):
    race_graph(targets, 20_000)


def large_graph(targets):
    race_graph(targets, 60_000)


def race_graph(targets, count):
    a = datasets.neighbour_graph(datasets.images()[:count])

    def peer(tol):
        return lambda: eigsh(a, 50, tol=tol, v0=np.cos(np.arange(a.shape[0])))[0]

    peers = {f"eigsh, tol {tol:g}": peer(tol) for tol in (1e-2, 3e-3, 1e-3, 1e-4)}
    race(targets, "graph, 50 pairs", peer(0)(), lambda: eigh(a, rank=50, rng=0).values, peers, 1.5)


def write_h5ad(path, cells):
    """As anndata does, but a panel at a time."""
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        group, starts = file.create_group("X"), [np.zeros(1, np.int64)]
        group.attrs.update({"encoding-type": "csr_matrix", "shape": (cells, 5000)})
        for name, dtype in (("data", "f4"), ("indices", "i4")):
            group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**16,))
        for panel in datasets.count_panels(cells):
            end = starts[-1][-1]
            for name in ("data", "indices"):
                group[name].resize((end + panel.nnz,))
                group[name][end:] = getattr(panel, name)
            starts.append(end + panel.indptr[1:])
        group["indptr"] = np.concatenate(starts)


def panels_of(path):
    with h5py.File(path) as file:
        group = file["X"]
        starts, (m, n) = group["indptr"][:], group.attrs["shape"]
        for row in range(0, m, PANEL):
            own = starts[row : row + PANEL + 1]
            entries = (group[name][own[0] : own[-1]] for name in ("data", "indices"))
            yield scipy.sparse.csr_array((*entries, own - own[0]), (len(own) - 1, n))


def from_file(path):
    pca(scipy.sparse.random_array((20_000, 5000), density=0.01, dtype="f4"), rank=2)  # compiles
    time, found = once(lambda: pca(path, rank=50, rng=0))
    readings = found.report.bytes_read / path.stat().st_size
    return time, peak_bytes(), found.explained_variance, readings


def stored(targets):
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for cells in (100_000, 1_000_000):
            path = Path(folder, "counts.h5ad")
            write_h5ad(path, cells)
            time, peak, variances, readings = in_fresh_process(from_file, path)
            size = path.stat().st_size / 1e9
            print(f"\n{cells:,} rows, {size:.1f} GB: {time:.1f} s, read {readings:.1f} times")
            exact = covariance_values(panels_of(path), 5000, 50)
            targets.at_most(f"{cells:,} rows, error", np.abs(variances / exact - 1).max(), ALLOWED)
            targets.at_most(f"{cells:,} rows, peak memory in GB", peak / 1e9, 1.5)
            times.append(time)
    targets.at_most("ten times the rows, times as long", times[1] / times[0], 13)


if __name__ == "__main__":
    main(
        "Principal components and eigenpairs",
        [text, counts, images, graph, large_graph, stored],
        ["numba", "scikit-learn"],
    )
