"""Time and peak memory of opening Matrix Market files, beside `scipy.io.mmread`.

Opening also verifies every line, and compresses a sparse matrix by rows or columns. SciPy's reader
leaves a list of entries, so its time with `tocsr` is printed too. Memory is the growth of the peak
in a process of its own, over the size of the arrays that hold the matrix.
"""

import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import sublinalg as sla

from files import peak_bytes
from harness import in_fresh_process, main, timed_in_turns

SIDE, ENTRIES, DENSE = 200_000, 6_000_000, (4000, 2000)


def scattered():
    rng = np.random.default_rng(0)
    places = rng.integers(SIDE, size=(2, ENTRIES), dtype=np.int32)
    return scipy.sparse.coo_array((rng.standard_normal(ENTRIES), tuple(places)), (SIDE, SIDE))


def symmetric():
    half = scattered().tocsc()
    return half + half.T


FILES = {
    "coordinate, by rows": (lambda: scattered().tocsr(), "general"),
    "coordinate, by columns": (lambda: scattered().tocsc(), "general"),
    "coordinate, in no order": (scattered, "general"),
    "coordinate, symmetric": (symmetric, "symmetric"),
    "array": (lambda: np.random.default_rng(0).standard_normal(DENSE), "general"),
}


def write(path, label):
    """The bytes that the matrix takes in memory."""
    make, symmetry = FILES[label]
    scipy.io.mmwrite(path, matrix := make(), symmetry=symmetry)
    if not scipy.sparse.issparse(matrix):
        return matrix.nbytes
    matrix = matrix.tocsr()
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


def growth(path):
    small = path.with_name("small.mtx")
    scipy.io.mmwrite(small, scipy.sparse.eye_array(2))
    sla.as_matrix(small)  # the imports
    before = peak_bytes()
    sla.as_matrix(path)
    return peak_bytes() - before


def times(path, is_sparse):
    runs = {"sublinalg": lambda: sla.as_matrix(path), "mmread": lambda: scipy.io.mmread(path)}
    if is_sparse:
        runs["mmread and tocsr"] = lambda: scipy.io.mmread(path).tocsr()
    return timed_in_turns(runs, rounds=3)


def layouts(targets):
    for label in FILES:
        with tempfile.TemporaryDirectory() as folder:
            held = write(path := Path(folder) / "a.mtx", label)
            seconds = times(path, label != "array")
            shown = ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items())
            print(f"{label}, {path.stat().st_size / 1e6:.0f} MB: {shown}")
            ratio = seconds["sublinalg"] / seconds["mmread"]
            targets.at_most(f"{label}, time over mmread's", ratio, 1.5)
            ratio = in_fresh_process(growth, path) / held
            targets.at_most(f"{label}, peak memory over the result", ratio, 2)


if __name__ == "__main__":
    main("Matrix Market files", [layouts])
