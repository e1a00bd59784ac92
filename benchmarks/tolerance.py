"""Tolerance-driven runs over every input, in every form, against the dense SVD."""

import itertools
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla
from sublinalg_kernels import kernel_matrix

from harness import main

N, SEEDS = 1000, 20
TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
EQUATIONS = ("baart", "shaw", "gravity", "wing", "foxgood", "i-laplace")
SMOOTH = ("gaussian", "exponential", "matern32", "matern52")
SINGULAR = ("coulomb", "log", "cauchy", "helmholtz")
INPUTS = [
    *(("equation", name) for name in EQUATIONS),
    *(("two cubes", name) for name in SMOOTH + SINGULAR),
    # A set against itself: all but the Gaussian have slowly decaying spectra.
    *(("one line", name) for name in (*SMOOTH, "1/(1+r^2)")),
]
FORMS = ("function, sampled", "function", "array, sampled", "array", "operator")
# Below this, the dense product that gives the true error is itself mostly rounding.
ROUNDING = 50 * np.finfo(float).eps


def make(family, name):
    if family == "equation":
        return sla.registry.inputs.create(name, n=N).generate()
    if family == "two cubes":
        dimension = 2 if name == "cauchy" else 3
        cubes = sla.registry.inputs.create("two-cubes", n=N, kernel=name, dimension=dimension)
        return cubes.generate(rng=0)
    kernel = name if name in SMOOTH else lambda r: 1 / (1 + r**2)
    return kernel_matrix(np.random.default_rng(0).uniform(0, 10, N), kernel=kernel)


def study(case, seeds):
    """For each form, rows of (error / tol, misestimate, rank / allowed rank, converged)."""
    warnings.simplefilter("ignore", sla.AccuracyWarning)
    lazy = make(*case)
    dense = lazy.to_dense()
    values = np.linalg.svd(dense, compute_uv=False)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / np.sum(values**2))
    sources = {"function": lazy, "array": dense, "operator": aslinearoperator(dense)}
    runs = {form: [] for form in FORMS}
    for form, tol, seed in itertools.product(FORMS, TOLERANCES, range(seeds)):
        source, _, check = form.partition(", ")
        result = sla.approximate(sources[source], tol=tol, check=check or "auto", rng=seed)
        u, s, vh = result.svd()
        error = np.linalg.norm(dense - (u * s) @ vh) / np.linalg.norm(dense)
        ratio = max(result.report.error, ROUNDING) / max(error, ROUNDING)
        allowed = 1.2 * np.count_nonzero(tails > tol) + 2
        runs[form].append(
            (error / tol, max(ratio, 1 / ratio), result.rank / allowed, result.report.converged)
        )
    return runs


def line(label, rows):
    error, misestimate, rank, converged = np.array(rows).T
    return (
        f"{label:<26} above tol {np.count_nonzero(error > 1):3d}/{len(rows)}  worst error/tol "
        f"{error.max():.3f}  misestimate {misestimate.max():.2f}  rank/allowed {rank.max():.3f}  "
        f"warned {np.count_nonzero(converged == 0)}"
    )


def tolerances(targets):
    by_form = {form: [] for form in FORMS}
    # Nothing is timed here, so each core takes inputs of its own.
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for case, runs in zip(
            INPUTS, pool.map(study, INPUTS, itertools.repeat(SEEDS)), strict=True
        ):
            print(line(", ".join(case), list(itertools.chain(*runs.values()))), flush=True)
            for form in FORMS:
                by_form[form] += runs[form]
    for form, rows in by_form.items():
        print(line(form, rows))
    error, misestimate, rank, _ = np.concatenate(list(by_form.values())).T
    targets.at_least("share of runs with true error within tol", np.mean(error <= 1), 0.99)
    targets.at_most("worst true error / tol", error.max(), 3)
    targets.at_most("worst factor between report.error and the truth", misestimate.max(), 3)
    targets.at_most("worst rank / (1.2 optimal + 2)", rank.max(), 1)


if __name__ == "__main__":
    main(f"Tolerances 1e-2 to 1e-12, n = {N}, {SEEDS} seeds", [tolerances])
