"""Peak memory, bytes read and time for a 4 GB matrix of rank 50 in HDF5 and Zarr files.

Each run is a process of its own, so that its peak resident memory is its own. One file exists at
a time, in the system's temporary folder.
"""

import multiprocessing
import re
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import zarr

import sublinalg as sla

from harness import main

SHAPE, RANK, TOL, PANEL = (50_000, 10_000), 50, 1e-6, 1000
NOISE = 1e-8  # relative to the matrix


def panels():
    """The matrix: singular values over three decades, and then a floor of noise."""
    rng = np.random.default_rng(0)
    weights = np.logspace(0, -3, RANK)[:, None]
    right = weights / np.linalg.norm(weights) * rng.standard_normal((RANK, SHAPE[1]))
    for start in range(0, SHAPE[0], PANEL):
        panel = rng.standard_normal((PANEL, RANK)) @ right
        panel += NOISE * 12**0.5 * (rng.random(panel.shape) - 0.5)
        yield slice(start, start + PANEL), panel


def fill(array):
    for rows, panel in panels():
        array[rows] = panel


def write_hdf5(path, chunks):
    with h5py.File(path, "w") as file:
        fill(file.create_dataset("A", SHAPE, float, chunks=chunks))


def write_zarr(path, chunks):
    fill(zarr.create_array(path, shape=SHAPE, dtype=float, chunks=chunks))


FILES = {
    "HDF5, contiguous": (write_hdf5, "a.h5", None),
    "HDF5, chunks of 100 rows": (write_hdf5, "a.h5", (100, SHAPE[1])),
    "Zarr with zstd, chunks of 1000 x 1000": (write_zarr, "a.zarr", (1000, 1000)),
}


def peak_bytes():
    if sys.platform == "linux":  # there, ru_maxrss starts from the parent's
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path):
    start = time.perf_counter()
    result = sla.approximate(path, tol=TOL, rng=0)
    seconds, peak = time.perf_counter() - start, peak_bytes()
    return result.svd(), result.report, seconds, peak


def true_error(u, s, vh):
    squares = sum(
        np.array([np.linalg.norm(panel - (u[rows] * s) @ vh), np.linalg.norm(panel)]) ** 2
        for rows, panel in panels()
    )
    return float(np.sqrt(squares[0] / squares[1]))


def formats(targets):
    for label, (write, name, chunks) in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder) / name, chunks)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                factors, report, seconds, peak = pool.submit(measure, Path(folder) / name).result()
        print(
            f"{label}: rank {len(factors[1])}, {report.bytes_read / 1e9:.2f} GB read, "
            f"{seconds:.1f} s, error {report.error:.2e} by the {report.check} check"
        )
        targets.at_most(f"{label}, true error", true_error(*factors), TOL)
        targets.at_most(f"{label}, peak memory in GB", peak / 1e9, 1)


if __name__ == "__main__":
    main(f"A {SHAPE[0]} x {SHAPE[1]} matrix of rank {RANK} in a file", [formats], ["h5py", "zarr"])
