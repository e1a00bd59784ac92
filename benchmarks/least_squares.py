"""`lstsq` against the faster of numpy.linalg.lstsq and LAPACK's gels."""

import functools
import itertools
import tracemalloc

import numpy as np
import scipy.linalg

import sublinalg as sla

import datasets
from harness import main, once, timed, timed_in_turns


def gels(a, b):
    work = int(scipy.linalg.lapack.dgels_lwork(*a.shape, 1)[0])
    return scipy.linalg.lapack.dgels(a, b, lwork=work)[1][: a.shape[1]]


def problem(m, d, condition, residual, seed=0):
    """A of norm 1 with geometric singular values, a solution of norm 1, and this residual."""
    rng = np.random.default_rng(seed)
    u, v = (sla.linalg.tall_qr(rng.standard_normal(shape))[0] for shape in ((m, d + 1), (d, d)))
    a = u[:, :d] @ (np.geomspace(1, 1 / condition, d)[:, None] * v)
    x = rng.standard_normal(d)
    return a, a @ (x / np.linalg.norm(x)) + residual * u[:, d]


def backward_error(a, b, x):
    """Karlson and Walden's estimate, within sqrt(2) of the truth, summed in extended precision."""
    _, values, vh = np.linalg.svd(a, full_matrices=False)
    residual = b - a.astype(np.longdouble) @ x
    gradient = (residual @ a.astype(np.longdouble)).astype(float)
    damping = np.hypot(values * np.linalg.norm(x), float(np.linalg.norm(residual)))
    return np.linalg.norm(vh @ gradient / damping) / values[0]


def peak(run):
    tracemalloc.start()
    run()
    held = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return held


def against_lapack(a, b, runs):
    """The seconds of these runs, and the name and seconds of the faster peer."""
    fortran = np.asfortranarray(a)
    peers = {"NumPy": lambda: np.linalg.lstsq(a, b), "LAPACK's gels": lambda: gels(fortran, b)}
    seconds = timed_in_turns(runs, rounds=2) | {name: once(run)[0] for name, run in peers.items()}
    peer = min(peers, key=seconds.get)
    return seconds, peer, seconds[peer]


def large(targets):
    a, b = problem(200_000, 500, 1e8, 1e-3)
    runs = {
        f"{order} order": functools.partial(sla.lstsq, np.asarray(a, order=order), b, rng=0)
        for order in "CF"
    }
    seconds, *peer = against_lapack(a, b, runs)
    for name, run in runs.items():
        targets.faster(name, seconds[name], *peer, 4)
        targets.at_most(f"{name}: extra memory / A", peak(run) / a.nbytes, 0.25)
        excess = np.linalg.norm(a @ run().x - b) / 1e-3 - 1
        targets.at_most(f"{name}: residual / optimum - 1", excess, 1e-10)


def rough(targets):
    a, b = problem(200_000, 500, 1e8, 1e-3)
    sampled = functools.partial(sla.lstsq, a, b, tol=0.1, check="sampled")
    runs = {"sampled": lambda: sampled(rng=0), "full": lambda: sla.lstsq(a, b, tol=0.1, rng=0)}
    seconds, *peer = against_lapack(a, b, runs)
    print(f"tol=0.1, full check: {seconds['full']:.3f} s")
    targets.faster("tol=0.1, sampled", seconds["sampled"], *peer, 30)
    worst = max(np.linalg.norm(a @ sampled(rng=seed).x - b) / 1e-3 for seed in range(10))
    targets.at_most("tol=0.1, sampled: residual / optimum, worst of 10 seeds", worst, 1.1)


def lazy(targets):
    def run(m):
        def block(rows, cols):
            return np.cos(np.pi * np.outer((rows + 0.5) / m, cols))

        a = sla.Matrix.from_function(block, (m, 50))
        return lambda: sla.lstsq(a, lambda rows: np.sin(rows), tol=0.1, rng=0)

    seconds = timed_in_turns({m: run(m) for m in (10**6, 10**9)}, rounds=5, repeats=9)
    print(f"m = 1e6: {1e3 * seconds[10**6]:.1f} ms; m = 1e9: {1e3 * seconds[10**9]:.1f} ms")
    targets.at_most("function, m = 1e9 over 1e6: time", seconds[10**9] / seconds[10**6], 1.5)
    targets.at_most("function, m = 1e9 over 1e6: memory", peak(run(10**9)) / peak(run(10**6)), 1.1)


def stability(targets):
    ratios = []
    grid = itertools.product((1, 1e2, 1e4, 1e6, 1e8, 1e10, 1e12), (1e-12, 1e-8, 1e-4, 1), range(3))
    for condition, residual, seed in grid:
        a, b = problem(8000, 60, condition, residual, seed)
        reference = backward_error(a, b, gels(a, b))
        for solver in ("sketch-and-precondition", "gram", "auto"):
            x = sla.lstsq(a, b, solver=solver, rng=seed).x
            ratios.append(backward_error(a, b, x) / reference)
    print(f"backward error / Householder QR's: median {np.median(ratios):.2f}")
    targets.at_most(f"backward error / Householder QR's, worst of {len(ratios)}", max(ratios), 10)


def flights(targets):
    import pandas as pd

    table = datasets.flights()
    numeric = ["dep_delay", "distance", "air_time"]
    table = table.dropna(subset=["arr_delay", *numeric])
    categories = table[["carrier", "origin", "dest", "month", "hour"]].astype("category")
    a = np.hstack([table[numeric], pd.get_dummies(categories)], dtype=float)
    b = table["arr_delay"].to_numpy(float)
    ours, solution = timed(lambda: sla.lstsq(a, b, rng=0), 3)
    theirs, _ = timed(lambda: np.linalg.lstsq(a, b), 3)
    rough, _ = timed(lambda: sla.lstsq(a, b, tol=0.01, rng=0), 3)
    print(
        f"flights {a.shape}: {solution}, {ours:.2f} s; tol=0.01 {rough:.2f} s; numpy {theirs:.2f} s"
    )
    targets.at_most("flights: |rank - 153|", abs(solution.report.rank - 153), 0)
    residual = np.linalg.norm(a @ solution.x - b)
    targets.at_most("flights: |residual - 8234.531207|", abs(residual - 8234.531207), 1e-6)
    targets.at_least("flights: speed-up over numpy", theirs / ours, 1)
    for check in ("auto", "sampled"):
        fits = (sla.lstsq(a, b, tol=0.01, check=check, rng=seed).x for seed in range(10))
        worst = max(np.linalg.norm(a @ x - b) for x in fits) / residual
        targets.at_most(f"flights, tol=0.01, check={check}: worst residual / optimum", worst, 1.01)


if __name__ == "__main__":
    main("Least squares", [lazy, stability, flights, large, rough], ["numba"])
