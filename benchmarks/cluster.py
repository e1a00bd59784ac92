"""Dask on two workers: against `svd_compressed` on 4 GB, and a costly function against one worker.

The matrix is that of files.py, as an uncompressed Zarr store in the system's temporary folder. It
is larger than the workers' memory.

The case `counts` gives the cost of a band of 10,000 x 1,000 doubles of rank 50, as the difference
between 48 and 16 bands. For `approximate` that is 5.25 tasks, 80 MB read and 13.3 MB of results;
for `lstsq`, 2.25 tasks, 160 MB and 9 MB. Nothing that reaches the client grows with the bands.

docs/dask.md extrapolates this to 10^5 bands on 100 workers. It assumes that a worker reads 500 MB/s
and does 50 Gflop/s, and that the scheduler spends 1 ms on a task. `approximate` then reads for
160 s and computes for 32 s, beside 9 minutes of scheduling; `lstsq` takes 320 s, 440 s and 4
minutes. Traffic over links of 1 GB/s adds under 10 s.
"""

import contextlib
import functools
import logging
import tempfile

import dask
import dask.array as da
import distributed
import numpy as np
import zarr

import sublinalg as sla

from files import RANK, SHAPE, TOL, fill, panels
from harness import main, once

STORED, BANDS = (1000, 1000), (1000, SHAPE[1])


@contextlib.contextmanager
def workers(count):
    with (
        distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit="1.5GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def ours(array, check):
    result = sla.approximate(array, tol=TOL, check=check, rng=0)
    assert result.report.check == ("full" if check == "auto" else check)
    return result.svd()


def peer(array, compute):
    """It is told the rank, and takes no power step and no oversampling, which `TOL` allows."""
    options = {"n_oversamples": 0, "compute": compute, "coerce_signs": False, "seed": 0}
    return dask.compute(*da.linalg.svd_compressed(array, RANK, **options))


def true_errors(results):
    missed, norm = np.zeros(len(results)), 0.0
    for rows, panel in panels():
        missed += [np.linalg.norm(panel - (u[rows] * s) @ vh) ** 2 for u, s, vh in results]
        norm += np.linalg.norm(panel) ** 2
    return np.sqrt(missed / norm)


def against_svd_compressed(targets, path):
    fill(zarr.create_array(path, shape=SHAPE, dtype=float, chunks=STORED, compressors=None))
    with workers(2):
        stored, bands = (da.from_zarr(path, chunks=chunks) for chunks in (STORED, BANDS))
        ours(stored[:4000], "full"), peer(stored[:4000], False)  # the workers' imports
        settings = {
            f"svd_compressed, chunks {array.chunksize}, compute={compute}": functools.partial(
                peer, array, compute
            )
            for array, compute in ((stored, True), (bands, True), (bands, False))
        }
        runs = {
            "default, with the full check": functools.partial(ours, stored, "auto"),
            "with the sampled check": functools.partial(ours, stored, "sampled"),
        }
        measured = {name: [once(run)] for name, run in (settings | runs).items()}
        fastest = min(settings, key=lambda name: measured[name][0][0])
        for name, run in ({fastest: settings[fastest]} | runs).items():
            measured[name].append(once(run))
    seconds = {name: min(time for time, _ in trials) for name, trials in measured.items()}
    for name, value in seconds.items():
        print(f"{name}: {value:.1f} s")
    names = [fastest, *runs]
    for name, error in zip(names, true_errors([measured[n][0][1] for n in names]), strict=True):
        targets.at_most(f"{name}, true error", error, TOL)
    full, sampled = (seconds[fastest] / seconds[name] for name in runs)
    # The peer reads the matrix twice and checks nothing. A full check has to read it once.
    targets.at_least("default, with the full check, times faster", full, 1.7)
    targets.at_least("with the sampled check, times faster", sampled, 2)


def costly_matrix(n=4000, nodes=1500):
    """Each entry is an integral, of exp(-x t) cos(y t) / (1 + t^2) over [0, 4], by quadrature."""
    x, y = np.linspace(0.1, 3, n), np.linspace(0, 6, n)
    points, weights = np.polynomial.legendre.leggauss(nodes)

    def block(rows, cols):
        exponents, total = np.add.outer(-x[rows], 1j * y[cols]), 0
        for t, weight in zip(2 * (points + 1), 2 * weights, strict=True):
            total += weight / (1 + t * t) * np.exp(exponents * t).real
        return total

    # Small blocks keep the cost of an entry the same however a request is cut up.
    return sla.Matrix.from_function(block, (n, n), max_block=2048)


def two_workers_against_one(targets):
    matrix, seconds, values = costly_matrix(), {}, {}
    run = functools.partial(sla.approximate, tol=1e-8, check="sampled", rng=0)
    for count in (1, 2):
        with workers(count):
            run(costly_matrix(200))  # the workers' imports
            trials = [once(lambda: run(matrix)) for _ in range(2)]
        seconds[count], result = min(t for t, _ in trials), trials[0][1]
        values[count] = result.svd()[1]
        print(f"costly function, {count} worker(s): {seconds[count]:.1f} s, {result}")
    difference = abs(values[1] - values[2]).max() / values[1][0]
    targets.at_most("costly function, difference of the singular values", difference, 1e-13)
    targets.at_least("costly function, times faster on two workers", seconds[1] / seconds[2], 1.6)


def counts(targets):
    """For bands of 10,000 x 1,000, at two heights, so that the cost of a band can be told."""

    def traffic(dask_worker):
        received = sum(item["total"] for item in dask_worker.transfer_incoming_log)
        return received, dask_worker.transfer_outgoing_bytes_total

    right = np.random.default_rng(0).standard_normal((RANK, 1000))
    with workers(2) as client:
        for bands in (16, 48):
            shape, chunks = (10_000 * bands, RANK), (10_000, RANK)
            left = da.random.default_rng(1).standard_normal(shape, chunks=chunks)
            array = left.map_blocks(lambda u: u @ right, chunks=(10_000, 1000), dtype=float)
            b = da.random.default_rng(2).standard_normal(len(array), chunks=10_000)
            tasks = {
                "approximate": functools.partial(sla.approximate, array, tol=TOL, memory="20MB"),
                "lstsq": functools.partial(sla.lstsq, array, b),
            }
            for name, task in tasks.items():
                before = np.sum(list(client.run(traffic).values()), axis=0)
                with distributed.get_task_stream() as stream:
                    result = task(rng=0)
                between, sent = np.sum(list(client.run(traffic).values()), axis=0) - before
                print(
                    f"{name}, {bands} bands: {len(stream.data)} tasks, "
                    f"{result.report.bytes_read / 1e6:.0f} MB read, "
                    f"{sum(item['nbytes'] for item in stream.data) / 1e6:.1f} MB of results, "
                    f"{between / 1e6:.1f} MB between workers, "
                    f"{(sent - between) / 1e6:.2f} MB to the client"
                )


def stored(targets):
    with tempfile.TemporaryDirectory() as folder:
        against_svd_compressed(targets, f"{folder}/a.zarr")


if __name__ == "__main__":
    main(
        "Two Dask workers of one thread each",
        [stored, two_workers_against_one, counts],
        ["dask", "distributed", "zarr"],
    )
