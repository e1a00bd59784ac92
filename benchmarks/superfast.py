"""The superfast stacks of the manual, at n = 1,000,000, against the constants that it states."""

import re
import sys
import time
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np

import sublinalg as sla

from harness import main

N, RANK = 1_000_000, 16
PAGE = Path(__file__).parent.parent / "docs" / "stacks.md"


def documented():
    """Each row of the manual's table: the algorithm's text, and its two constants."""
    rows = re.findall(r"^\| `(\{.*\})` \| ([\d.]+)[^|]* \| (\d+) \|$", PAGE.read_text(), re.M)
    return [(text, float(reads), float(held)) for text, reads, held in rows]


def measure(text, n):
    """Entries read and numbers held, per (m + n) r, and the sampled error."""
    algorithm = tomllib.loads(f"algorithm = {text}")["algorithm"]
    left, right = np.random.default_rng(1).standard_normal((2, n, RANK))
    right = left if algorithm.get("hermitian") else right
    matrix = sla.Matrix.from_function(
        lambda i, j: sla.linalg.multiply(left[i], right[j].T), (n, n), dtype=float
    )
    tracemalloc.start()
    try:
        result = sla.approximate(matrix, rank=RANK, algorithm=algorithm, check=None, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    rows = cols = slice(None, None, n // 1000)
    block = matrix.block(rows, cols)
    error = sla.linalg.norm(block - result.block(rows, cols)) / sla.linalg.norm(block)
    return result.report.entries_read / (2 * n * RANK), peak / (16 * n * RANK), error


def stacks(targets):
    for text, most_reads, most_held in documented() or sys.exit(f"{PAGE} has no table of stacks."):
        start = time.perf_counter()
        reads, held, error = measure(text, N)
        print(f"{text}: error {error:.1e}, {time.perf_counter() - start:.1f} s")
        targets.at_most("  entries read / ((m + n) r)", reads, most_reads)
        targets.at_most("  numbers held / ((m + n) r)", held, most_held)


if __name__ == "__main__":
    main(f"Superfast stacks on a factor-Gaussian matrix, n = {N:,}, rank {RANK}", [stacks])
