"""Compress, factor, solve once and take the determinant, against george, LAPACK and SciPy."""

import tracemalloc

import george
import numpy as np
import scipy.linalg
import scipy.spatial

import sublinalg as sla
from sublinalg_hss import solve_toeplitz
from sublinalg_kernels import kernel_matrix

from harness import in_fresh_process, main, once, timed, timed_in_turns

NUGGET = 0.01
GEORGE_TOL = 1e-10
OUR_TOL = 1e-11  # on a line it takes this to match george's residual


def problem(n, side, dimension=1):
    rng = np.random.default_rng(0)
    points = rng.random((n, dimension)) * side
    return points, np.sin(points[:, 0]) + 0.1 * rng.standard_normal(n)


def ours(points, b, tol=OUR_TOL, **kernel):
    result = sla.hierarchical(kernel_matrix(points, nugget=NUGGET, **kernel), tol=tol, rng=0)
    return result.solve(b), result.slogdet()[1]


def by_george(points, b, leaf):
    kernel = george.kernels.ExpSquaredKernel(1.0, ndim=points.shape[1])
    solver = george.HODLRSolver(kernel, min_size=leaf, tol=GEORGE_TOL)
    solver.compute(points, np.full(len(b), NUGGET**0.5))
    return solver.apply_inverse(b).ravel(), solver.log_determinant


def by_cholesky(points, b, **kernel):
    dense = kernel_matrix(points, nugget=NUGGET, **kernel).to_dense()
    dense = dense if dense.flags.f_contiguous else dense.T  # which LAPACK need not copy
    factor = scipy.linalg.cho_factor(dense, lower=True, overwrite_a=True, check_finite=False)
    x = scipy.linalg.cho_solve(factor, b, check_finite=False)
    return x, 2 * np.log(factor[0].diagonal()).sum()


def residual(points, b, x):
    """Relative, in 200 random rows of the true matrix."""
    rows = np.random.default_rng(1).choice(len(b), 200, replace=False)
    product = kernel_matrix(points, nugget=NUGGET).block(rows, slice(None)) @ x
    return np.linalg.norm(product - b[rows]) / np.linalg.norm(b[rows])


def line(targets):
    points, b = problem(100_000, 100)
    order = np.argsort(points[:, 0])
    points, b = points[order], b[order]
    runs = {
        f"george, leaves of {leaf}": lambda leaf=leaf: by_george(points, b, leaf)
        for leaf in (12, 25, 50, 100)
    }
    runs["ours"] = lambda: ours(points, b)
    times = timed_in_turns(runs, rounds=3)
    errors = {name: residual(points, b, run()[0]) for name, run in runs.items()}
    for name in runs:
        print(f"100,000 on a line, {name}: {times[name]:.2f} s, residual {errors[name]:.1e}")
    seconds, error = times.pop("ours"), errors.pop("ours")
    targets.faster("100,000 on a line", seconds, "george", min(times.values()), 4)
    targets.at_most("residual over george's least", error / min(errors.values()), 1)


def plane(targets):
    points, b = problem(10_000, 10, 2)
    seconds, (x, logdet) = timed(lambda: ours(points, b, GEORGE_TOL), 3)
    dense_seconds, (_, exact) = timed(lambda: by_cholesky(points, b), 3)
    print(f"10,000 in the plane: {seconds:.2f} s, residual {residual(points, b, x):.1e}")
    print(f"dense Cholesky: {dense_seconds:.2f} s")
    orders = {"by x": np.argsort(points[:, 0]), "by k-d tree": scipy.spatial.KDTree(points).indices}
    peers, errors = [], []
    for name, order in orders.items():
        for leaf in (100, 400):
            spent, (y, _) = once(lambda o=order, leaf=leaf: by_george(points[o], b[o], leaf))
            error = residual(points[order], b[order], y)
            print(f"george, sorted {name}, leaves of {leaf}: {spent:.2f} s, residual {error:.1e}")
            peers.append(spent)
            errors.append(error)
    targets.at_least("speed over george at its fastest", min(peers) / seconds, 1)
    targets.at_most("residual over george's least", residual(points, b, x) / min(errors), 1)
    targets.at_least("speed over dense Cholesky", dense_seconds / seconds, 1)
    targets.at_most("relative error of the log determinant", abs(logdet / exact - 1), 1e-7)


def cube(targets):
    """Nothing compresses at this size, so the most that can be asked is to keep up."""
    given, kernel = problem(8000, 1, 3), {"kernel": "matern32", "length_scale": 0.2}
    runs = {
        "ours": lambda: ours(*given, 1e-8, **kernel),
        "dense": lambda: by_cholesky(*given, **kernel),
    }
    seconds = timed_in_turns(runs, rounds=2)
    targets.faster("8,000 in a cube", seconds["ours"], "dense Cholesky", seconds["dense"], 1 / 1.3)
    x, exact = (run()[0] for run in runs.values())
    targets.at_most("distance from its x", np.linalg.norm(x - exact) / np.linalg.norm(exact), 1e-8)


def cost(n):
    """Seconds, the peak of allocated memory in MiB, and the residual."""
    ours(*problem(20_000, 100))  # loads the compiled loops
    points, b = problem(n, 100)
    seconds, (x, _) = once(lambda: ours(points, b))
    tracemalloc.start()
    ours(points, b)
    return seconds, tracemalloc.get_traced_memory()[1] / 2**20, residual(points, b, x)


def scaling(targets):
    turns = [[in_fresh_process(cost, n) for n in (100_000, 1_000_000)] for _ in range(3)]
    small, large = np.median(turns, axis=0)
    for n, (seconds, memory, error) in (("100,000", small), ("1,000,000", large)):
        print(f"{n} unsorted points: {seconds:.2f} s, {memory:.0f} MiB, residual {error:.1e}")
    targets.at_most("time ratio", large[0] / small[0], 13)
    targets.at_most("memory ratio", large[1] / small[1], 13)


def toeplitz(targets):
    c, r, b = np.random.default_rng(0).standard_normal((3, 131_072))

    def error(x):
        return np.linalg.norm(scipy.linalg.matmul_toeplitz((c, r), x) - b) / np.linalg.norm(b)

    seconds, x = timed(lambda: solve_toeplitz((c, r), b), 1)
    peer_seconds, y = once(lambda: scipy.linalg.solve_toeplitz((c, r), b))
    targets.faster("Toeplitz", seconds, "SciPy", peer_seconds, 2)
    print(f"SciPy's residual: {error(y):.1e}")
    targets.at_most("relative residual", error(x), 1e-10)
    c[:2] = r[:2] = 0
    targets.at_most("the same with zero leading minors", error(solve_toeplitz((c, r), b)), 1e-10)


if __name__ == "__main__":
    main("Hierarchical matrices", [line, plane, cube, scaling, toeplitz], ["george", "numba"])
