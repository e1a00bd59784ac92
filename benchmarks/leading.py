"""The leading singular triplets of real, noisy data, against the fastest peer that gets them.

A peer has to return all three factors, with every value as accurate as sublinalg's default
demands. Each is tried once at its loosest settings that may do, and the fastest that is accurate
then takes turns with sublinalg. Our time includes the check and the copies that `svd()` makes.
"""

import tempfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import sublinalg as sla

import datasets
from harness import main, once, timed_against

LARGEST_GRAM = 5000
PANEL_ROWS = 5000


def by_gram(a, rank, precision=None):
    if a.shape[0] < a.shape[1]:
        u, values, vh = by_gram(a.T, rank, precision)
        return vh.T, values, u.T
    if scipy.sparse.issparse(a):  # several times faster than the sparse product
        panels = (a[row : row + PANEL_ROWS].toarray() for row in range(0, a.shape[0], PANEL_ROWS))
        gram = sum(panel.T @ panel for panel in panels)
    else:
        b = a.astype(precision or a.dtype, copy=False)
        gram = b.T @ b
    n = len(gram)
    squares, v = scipy.linalg.eigh(gram, subset_by_index=(n - rank, n - 1))
    values, v = np.sqrt(squares[::-1]), v[:, ::-1].astype(a.dtype)
    return a @ (v / values), values, v.T


def peers(a, rank):
    def krylov(solver, tol):
        options = {"maxiter": 20 * rank} if solver == "propack" else {}
        return lambda: svds(a, rank, solver=solver, tol=tol, rng=0, **options)

    runs = {
        "PROPACK": krylov("propack", 0),
        "PROPACK, tol 0.1": krylov("propack", 0.1),
        "ARPACK, tol 0.03": krylov("arpack", 0.03),  # it is squared
        "scikit-learn, default": lambda: randomized_svd(a, rank, random_state=0),
        "scikit-learn, twice the vectors": lambda: randomized_svd(
            a, rank, n_oversamples=rank, n_iter=10, random_state=0
        ),
    }
    if min(a.shape) <= LARGEST_GRAM:
        runs["eigh of the Gram matrix"] = lambda: by_gram(a, rank)
    return runs


def truth(a, rank):
    if scipy.sparse.issparse(a):
        return np.sort(svds(a.astype(float), rank, rng=0, return_singular_vectors=False))[::-1]
    return scipy.linalg.svdvals(a.astype(float), overwrite_a=True)[:rank]


def error_of(values, exact):
    return float(np.abs(np.sort(values)[::-1] / exact - 1).max())


def race(targets, label, a, rank, wanted):
    exact, allowed = truth(a, rank), sla.protocols.default_value_tol(a.dtype)
    result, runs, seconds = sla.approximate(a, rank=rank, rng=0), peers(a, rank), {}
    print(f"\n{label}: {a.shape}, {a.dtype}, rank {rank}\n{result.report}")
    for name, run in runs.items():
        time, (_, values, _) = once(run)
        print(f"  {name:<34}{time:7.2f} s  error {error_of(values, exact):.1e}", flush=True)
        if error_of(values, exact) <= allowed:
            seconds[name] = time
    fastest = min(seconds, key=seconds.get)
    mine, theirs = timed_against(
        lambda: sla.approximate(a, rank=rank, rng=0).svd(), runs[fastest], seconds[fastest]
    )
    targets.at_most(f"{label}, error of the values", error_of(result.svd()[1], exact), allowed)
    targets.faster(label, mine, fastest, theirs, wanted)
    return exact


def text(targets):
    race(targets, "text", datasets.text(), 100, 2)


def transposed_text(targets):
    race(targets, "text, transposed", scipy.sparse.csr_array(datasets.text().T), 100, 1)


def counts(targets):
    a = datasets.counts()
    race(targets, "counts", a, 50, 4)
    tracemalloc.start()
    sla.approximate(a, rank=50, rng=0).svd()
    share = tracemalloc.get_traced_memory()[1] / (a.data.nbytes + a.indices.nbytes)
    tracemalloc.stop()
    targets.at_most("counts, extra memory over the matrix's", share, 0.5)


def images(targets):
    a = datasets.centred_images()
    exact = race(targets, "images, centred", a, 50, 1.3)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "a.npy"), a)
        for name, chunks in (("plain.h5", None), ("chunked.h5", True)):
            with h5py.File(Path(folder, name), "w") as file:
                file.create_dataset("A", data=a, chunks=chunks)
        for path in sorted(Path(folder).iterdir()):
            time, result = once(lambda path=path: sla.approximate(path, rank=50, rng=0))
            print(f"{path.name}: {time:.2f} s, {result.report}")
            targets.at_most(f"{path.name}, passes", result.report.entries_read / a.size, 3)
            targets.at_most(f"{path.name}, error", error_of(result.svd()[1], exact), 1e-6)


def slow_spectrum(targets):
    """Like embeddings: single precision, and values that fall as the root of their index."""
    rng, n = np.random.default_rng(0), 768
    mixing = np.arange(1, n + 1)[:, None] ** -0.5 * np.linalg.qr(rng.standard_normal((n, n)))[0]
    a = rng.standard_normal((50_000, n), np.float32) @ mixing.astype(np.float32)
    race(targets, "slow spectrum", a, 64, 1)


def others(targets):
    """Other shapes and ranks of the same data. They only have to keep up."""
    a = datasets.images()
    race(targets, "images, not centred", a, 50, 1)
    race(targets, "images, transposed", np.ascontiguousarray(a.T), 50, 1)
    race(targets, "images, rank 2", a, 2, 1)
    race(targets, "images, 8 to a row", a.reshape(-1, 8 * 784), 50, 1)


if __name__ == "__main__":
    main(
        "Leading singular triplets",
        [text, transposed_text, counts, images, slow_spectrum, others],
        ["numba", "scikit-learn"],
    )
