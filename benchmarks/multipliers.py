"""Abridged Hadamard against the Gaussian product, and how each multiplier's time grows with n.

For the growth, an n x n draw is applied to a block of 2^20 entries whatever n is, so that the cache
treats all sizes alike. A power of n is fitted to the time per row over the flops per row. The
figure is what that power comes to over the whole range: 1 if time follows flops, 16 if it has a
spare factor sqrt(n), and 256 if the draw is applied as a dense matrix.
"""

import math
import time

import numpy as np

import sublinalg as sla

from harness import main, timed_in_turns

N, COLUMNS = 8192, 64
SIZES = [2**8, 2**10, 2**12, 2**14, 2**16]
BLOCK_ENTRIES = 2**20
MOST_GROWTH = 3
DOUBLE = np.dtype("float64")
DENSE = {"gaussian", "rademacher", "ternary"}
BY_FULL_RECURSION = {"block-circulant", "circulant", "srft", "srht", "toeplitz"}
# With whether a row takes n log n flops, rather than n.
VARIANTS = {
    "hadamard, full depth": ({"name": "hadamard", "depth": 30}, True),
    "hadamard, recursive": ({"name": "hadamard", "recursive": True}, False),
    "fourier, recursive": ({"name": "fourier", "recursive": True}, False),
    "householder, sparse": ({"name": "householder", "nonzeros": 4}, False),
}


def against_gaussian(targets):
    rng = np.random.default_rng(0)
    array = rng.random((N, N))
    gaussian = rng.standard_normal((N, COLUMNS))
    fortran = np.asfortranarray(gaussian)
    family = sla.registry.multipliers.create("hadamard", depth=3)

    def hadamard():
        return sla.as_matrix(array).sketch_columns(family.draw((N, COLUMNS), DOUBLE, rng))

    # The Gaussian matrix is drawn beforehand, and its product checks nothing.
    products = {
        "Gaussian, A @ G": lambda: array @ gaussian,
        "Gaussian, (G.T @ A.T).T": lambda: (gaussian.T @ array.T).T,
        "Gaussian, SciPy's gemm": lambda: sla.linalg.multiply(array, fortran),
    }
    seconds = timed_in_turns(products | {"hadamard": hadamard}, rounds=5, repeats=3)
    for name, value in seconds.items():
        print(f"{name:<28}{1e3 * value:8.1f} ms")
    fastest = min(seconds[name] for name in products)
    targets.at_least("hadamard, draw and sketch: speed-up", fastest / seconds["hadamard"], 5)


def seconds_per_row(spec):
    """The least time at each size. The sizes take turns, without the harness's pauses."""
    rng = np.random.default_rng(0)
    family, entries = sla.registry.multipliers.resolve(spec), rng.random(BLOCK_ENTRIES)
    draws = [family.draw((n, n), DOUBLE, rng) for n in SIZES]
    best = np.full(len(SIZES), np.inf)
    for _ in range(5):
        for index, drawn in enumerate(draws):
            block = entries.reshape(-1, drawn.shape[0])[:, : len(drawn.support)]
            start = time.perf_counter()
            drawn.apply(block)
            best[index] = min(best[index], (time.perf_counter() - start) / len(block))
    return best


def growth(targets):
    names = [name for name in sla.registry.multipliers.names() if name not in DENSE]
    cases = {name: (name, name in BY_FULL_RECURSION) for name in names} | VARIANTS
    print(f"In brackets: ns per entry of the block at n = {', '.join(map(str, SIZES))}")
    for label, (spec, logarithmic) in cases.items():
        seconds = seconds_per_row(spec)
        flops = [n * math.log2(n) if logarithmic else n for n in SIZES]
        power = np.polyfit(np.log(SIZES), np.log(seconds / flops), 1)[0]
        costs = " ".join(f"{value:.1f}" for value in 1e9 * seconds / SIZES)
        targets.at_most(
            f"{label} [{costs}]: growth over that of {'n log n' if logarithmic else 'n'}",
            (SIZES[-1] / SIZES[0]) ** power,
            MOST_GROWTH,
        )


if __name__ == "__main__":
    main(
        f"Multipliers: {N} x {N} with {COLUMNS} columns, and growth in n",
        [against_gaussian, growth],
    )
