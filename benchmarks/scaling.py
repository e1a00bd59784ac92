"""The two-cube matrix as a function, at n = 100,000 and 1,000,000: reads, memory and time."""

import resource
import sys
import tracemalloc

import numpy as np

import sublinalg as sla

from harness import in_fresh_process, main, timed, two_cubes

TOL = 1e-8
SEEDS = range(5)


def seconds(n):
    matrix = two_cubes(n)
    return timed(lambda: len(sla.approximate(matrix, tol=TOL, rng=0).svd()[1]), 3)[0]


def footprint(n, seed):
    """Reads per (m + n) r; allocated and resident peaks per final factors; rank; error."""
    matrix = two_cubes(n)
    tracemalloc.start()
    result = sla.approximate(matrix, tol=TOL, rng=seed)
    u, s, vh = result.svd()
    allocated = tracemalloc.get_traced_memory()[1]
    unit = 1 if sys.platform == "darwin" else 1024
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    factors = u.nbytes + vh.nbytes

    rows, cols = np.random.default_rng(99).integers(n, size=(2, 5000))
    block = matrix.block(rows, cols)
    error = np.linalg.norm(block - (u[rows] * s) @ vh[:, cols]) / np.linalg.norm(block)
    reads = result.report.entries_read / (2 * n * result.rank)
    return reads, allocated / factors, resident / factors, result.rank, error


def million(targets):
    # In turns, so that a drift in the machine's speed meets both sizes alike.
    turns = [[in_fresh_process(seconds, n) for n in (100_000, 1_000_000)] for _ in range(3)]
    small, large = np.median(turns, axis=0)
    print(f"n = 100,000: {small:.2f} s; n = 1,000,000: {large:.2f} s")
    runs = np.array([in_fresh_process(footprint, 1_000_000, seed) for seed in SEEDS])
    reads, allocated, resident, _, error = runs.max(axis=0)
    print(f"ranks {runs[:, 3].astype(int).tolist()}; the worst of {len(SEEDS)} seeds follows")
    targets.at_most("entries read / ((m + n) r)", reads, 2.5)
    targets.at_most("peak allocation / final factors", allocated, 4)
    targets.at_most("peak resident size of the process / final factors", resident, 4)
    targets.at_most("error on a random 5000 x 5000 submatrix", error, TOL)
    targets.at_most("time ratio", large / small, 13)


if __name__ == "__main__":
    main(f"n = 1,000,000 as a function, tol {TOL}", [million], ["numba"])
