"""1,000 seeded spectra, in every source and dtype: is `value_tol` met, and `value_error` honest?

The truth is LAPACK's, in double precision, for the matrix as it is rounded to its dtype. An error
of up to 10 eps times the largest value counts as rounding.
"""

import collections
import multiprocessing
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.array
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla

from harness import main

RUNS, ROUNDING = 1000, 10
DTYPES = ("float64", "float32", "complex128", "complex64")


def spiked(size, rank, rng):
    values = np.sqrt(rng.uniform(0.2, 1, size))
    spikes = rng.integers(1, rank + 3)
    values[:spikes] = 1 + 10 ** rng.uniform(-4, rng.uniform(-2, 6), spikes)
    return values


def flat(size, rank, rng):
    return 1 + 10 ** rng.uniform(-7, 0) * rng.random(size) ** rng.choice([0.3, 1, 30])


def clustered(size, rank, rng):
    counts = rng.integers(2, rng.choice([6, 24, 70]), size)
    centres = np.repeat(rng.uniform(0.3, 0.95) ** np.arange(size), counts)[:size]
    return centres * (1 + 10 ** rng.uniform(-7, -1.5) * rng.random(size))


def repeated(size, rank, rng):
    counts = rng.integers(1, rng.choice([4, 24, 90]), size)
    return np.repeat(rng.uniform(0.1, 0.99) ** np.arange(size), counts)[:size]


def power_law(size, rank, rng):
    return np.arange(1, size + 1) ** -(10 ** rng.uniform(-1.3, 1))


def noise_floor(size, rank, rng):
    signal = rng.uniform(0.2, 1) ** np.arange(size) * (
        np.arange(size) < rng.integers(1, 3 * rank + 1)
    )
    return signal + 10 ** rng.uniform(-16, -1) * rng.uniform(0.5, 1, size)


SPECTRA = spiked, flat, clustered, repeated, power_law, noise_floor


def from_file(array, folder):
    np.save(folder / "a.npy", array)
    return folder / "a.npy"


def from_chunks(array, folder):
    return sla.Matrix.from_chunks(
        lambda rows, cols: (array[rows, cols], 0), array.shape, dtype=array.dtype, chunks=(90, 70)
    )


SOURCES = {
    "array": lambda array, _: array,
    "csr": lambda array, _: scipy.sparse.csr_array(array),
    "csc": lambda array, _: scipy.sparse.csc_array(array),
    "operator": lambda array, _: aslinearoperator(array),
    "function": lambda a, _: sla.Matrix.from_function(lambda i, j: a[np.ix_(i, j)], a.shape),
    "file": from_file,
    "chunks": from_chunks,
    "dask": lambda array, _: dask.array.from_array(array, (300, 200)),
}


def orthonormal(size, count, dtype, rng):
    if rng.random() < 0.15:  # the matrix is then as coherent as can be
        return np.eye(size, count)[rng.permutation(size)]
    draw = rng.standard_normal((size, count))
    return np.linalg.qr(
        draw + 1j * rng.standard_normal(draw.shape) if "complex" in dtype else draw
    )[0]


def trial(seed, folder, longest=1000):
    """What ran; whether it warned; the error over the allowed; the error over the estimate."""
    rng = np.random.default_rng(seed)
    spectrum, dtype = (
        SPECTRA[seed % len(SPECTRA)],
        str(rng.choice(DTYPES, p=[0.4, 0.3, 0.15, 0.15])),
    )
    source = str(rng.choice(list(SOURCES)))
    shape = tuple(rng.integers(80, longest, 2).tolist())
    size, rank = min(shape), int(2 ** rng.uniform(0, 6))
    values = np.sort(spectrum(size, rank, rng))[::-1] * 10 ** rng.uniform(-3, 3)
    left, right = (orthonormal(side, size, dtype, rng) for side in shape)
    array = ((left * values) @ right.conj().T).astype(dtype)
    value_tol = None if rng.random() < 0.7 else 10 ** rng.uniform(-10, -2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sla.AccuracyWarning)
        result = sla.approximate(
            SOURCES[source](array, folder), rank=rank, value_tol=value_tol, rng=seed
        )
    report = result.report
    truth = np.linalg.svdvals(array.astype(np.result_type(dtype, float)))[:rank]
    errors = np.abs(np.pad(result.svd()[1], (0, rank - result.rank)) - truth)
    rounding = ROUNDING * np.finfo(dtype).eps * truth[0]
    miss = np.max(errors / np.maximum(report.value_tol * truth, rounding))
    misestimate = np.max((errors / truth)[: result.rank]) / report.value_error
    label = f"{seed}: {spectrum.__name__} {source} {dtype} {shape} rank {rank} tol {value_tol}"
    return label, report, miss, misestimate


def in_own_folder(seed):
    with tempfile.TemporaryDirectory() as folder:
        return trial(seed, Path(folder))


def spectra(targets):
    seeds = range(RUNS)
    # Nothing is timed here, so each core takes seeds of its own.
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(in_own_folder, seeds, chunksize=10))
    for label, report, miss, misestimate in runs:
        if miss > 1 or misestimate > 1.5 or not report.converged:
            print(
                f"{label}: {miss:.2g} times the allowed, {misestimate:.2g} the estimate, {report}"
            )
    print("methods:", dict(collections.Counter(report.method for _, report, _, _ in runs)))
    print("warnings:", sum(not report.converged for _, report, _, _ in runs))
    silent = max(miss for _, report, miss, _ in runs if report.converged)
    targets.at_most("error over what is allowed, worst run that did not warn", silent, 3)
    targets.at_most("true error over value_error, worst run", max(run[3] for run in runs), 3)


if __name__ == "__main__":
    main(f"{RUNS} spectra", [spectra], ["dask"])
