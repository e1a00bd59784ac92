"""Gaussian processes against george, celerite2, GPBoost, dense Cholesky and scikit-learn.

Each time covers one solve and the log likelihood, from the points on.
"""

import warnings

import celerite2
import george
import gpboost
import numpy as np
import scipy.linalg
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as k
from statsmodels.datasets import co2

import sublinalg as sla
from sublinalg_kernels import kernel_matrix
from sublinalg_sklearn import GaussianProcess

from files import peak_bytes
from harness import in_fresh_process, main, once, timed_in_turns

NOISE = 0.01


def problem(n, dimension, length, side=1):
    """Noisy values of a rough random function: 300 waves from the spectrum of Matern 3/2."""
    rng = np.random.default_rng(0)
    x = rng.random((n, dimension)) * side
    waves = rng.standard_normal((300, dimension)) / np.sqrt(rng.chisquare(3, (300, 1)) / 3) / length
    y = sum(np.cos(x @ wave + rng.uniform(0, 2 * np.pi)) for wave in waves) / np.sqrt(150)
    return x, y + NOISE**0.5 * rng.standard_normal(n)


def ours(kernel, x, y, method="auto"):
    return GaussianProcess(kernel, alpha=NOISE, optimizer=None, method=method).fit(x, y)


def residual(kernel, x, y, weights):
    """Relative, in 500 random rows, by scikit-learn's own kernel."""
    rows = np.random.default_rng(1).choice(len(y), 500, replace=False)
    product = np.concatenate([kernel(x[some], x) @ weights for some in np.split(rows, 10)])
    return np.linalg.norm(product + NOISE * weights[rows] - y[rows]) / np.linalg.norm(y[rows])


def by_cholesky(kernel, x, y):
    """With our compiled entries, which are several times quicker than scikit-learn's."""
    dense = kernel_matrix(x, kernel=kernel, nugget=NOISE).to_dense()
    dense = dense if dense.flags.f_contiguous else dense.T
    factor = scipy.linalg.cho_factor(dense, lower=True, overwrite_a=True, check_finite=False)
    fit = y @ scipy.linalg.cho_solve(factor, y, check_finite=False)
    return -(fit + len(y) * np.log(2 * np.pi)) / 2 - np.log(factor[0].diagonal()).sum()


def by_gpboost(x, y, length):
    model = gpboost.GPModel(
        gp_coords=x, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia", num_neighbors=60
    )
    return -model.neg_log_likelihood(cov_pars=np.array([NOISE, 1, length]), y=y)


def by_george(x, y, leaf):
    solver = george.HODLRSolver(george.kernels.ExpSquaredKernel(1.0), min_size=leaf, tol=1e-10)
    solver.compute(x, np.full(len(y), NOISE**0.5))
    return solver.apply_inverse(y).ravel()


def by_celerite(x, y):
    process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1, rho=1, eps=1e-5))
    process.compute(x[:, 0], diag=NOISE)
    return process.apply_inverse(y), process.log_likelihood(y)


def line(targets):
    x, y = problem(100_000, 1, 1, side=100)
    x, y = np.sort(x, axis=0), y[np.argsort(x[:, 0])]
    smooth, rough = k.RBF(1.0), k.Matern(1.0, nu=1.5)
    runs = {f"george {leaf}": lambda leaf=leaf: by_george(x, y, leaf) for leaf in (12, 25, 50)}
    runs |= {"ours": lambda: ours(smooth, x, y).alpha_}
    times = timed_in_turns(runs, rounds=3)
    errors = {name: residual(smooth, x, y, run()) for name, run in runs.items()}
    for name in runs:
        print(f"line, Gaussian, {name}: {times[name]:.2f} s, residual {errors[name]:.1e}")
    seconds, error, best = times.pop("ours"), errors.pop("ours"), min(times, key=times.get)
    targets.at_least("speed over george at its fastest", times[best] / seconds, 4)
    targets.at_most("residual over george's", error / errors[best], 1)
    runs = {"celerite2": lambda: by_celerite(x, y), "ours": lambda: ours(rough, x, y)}
    print("line, Matern 3/2, seconds:", timed_in_turns(runs, rounds=3))


def error_over_gpboosts(dimension, length):
    """At 12,000 points, where dense Cholesky gives the truth."""
    kernel, (x, y) = k.Matern(length, nu=1.5), problem(12_000, dimension, length)
    exact, fitted = by_cholesky(kernel, x, y), ours(kernel, x, y, "iterative")
    error = abs(fitted.log_marginal_likelihood_value_ - exact)
    theirs = abs(by_gpboost(x, y, length) - exact)
    print(f"12,000: {error:.3f} off, stated {fitted.likelihood_error_:.3f}; GPBoost {theirs:.2f}")
    return error / theirs


def square(targets):
    targets.at_most("error over GPBoost's", error_over_gpboosts(2, 0.1), 0.1)
    kernel, (x, y) = k.Matern(0.1, nu=1.5), problem(100_000, 2, 0.1)
    (seconds, fitted), (peer, value) = (
        once(lambda: ours(kernel, x, y)),
        once(lambda: by_gpboost(x, y, 0.1)),
    )
    print(
        f"100,000 in the square: {fitted.method_}, {seconds:.1f} s, "
        f"{fitted.log_marginal_likelihood_value_:.2f} +- {fitted.likelihood_error_:.2f}; "
        f"GPBoost {peer:.1f} s, {value:.2f}"
    )
    targets.at_least("speed over GPBoost", peer / seconds, 1)
    targets.at_most("residual", residual(kernel, x, y, fitted.alpha_), 1e-6)
    print(f"10,000 deviations: {once(lambda: fitted.predict(x[:10_000] * 0.99, True))[0]:.1f} s")


def in_the_cube():
    kernel, (x, y) = k.Matern(0.2, nu=1.5), problem(100_000, 3, 0.2)
    seconds, fitted = once(lambda: ours(kernel, x, y))
    peak, value = peak_bytes(), fitted.log_marginal_likelihood_value_
    print(f"100,000 in the cube: {seconds:.0f} s, {value:.1f} +- {fitted.likelihood_error_:.2f}")
    return peak, residual(kernel, x, y, fitted.alpha_)


def cube(targets):
    peak, error = in_fresh_process(in_the_cube)
    targets.at_most("peak in GB", peak / 1e9, 4)
    targets.at_most("residual", error, 1e-6)
    error_over_gpboosts(3, 0.2)


def by_hierarchical(kernel, x, y):
    form = sla.hierarchical(kernel_matrix(x, kernel=kernel, nugget=NOISE), rng=0)
    return form.solve(y), form.slogdet()


def moderate(targets):
    cases = [
        (1000, 2, k.Matern(0.1, nu=1.5)),
        (4200, 1, k.ExpSineSquared(0.003, 0.5)),
        (4200, 2, k.RBF([1.0, 0.002])),
        (4200, 5, k.RBF(0.3)),
        (4200, 10, k.RationalQuadratic(1.0)),
        (12_000, 1, k.Matern(0.01, nu=0.5)),
        (12_000, 2, k.Matern(0.1, nu=1.5)),
        (12_000, 3, k.Matern(0.2, nu=1.5)),
        (12_000, 10, k.RBF(1.0)),
    ]
    for n, dimension, kernel in cases:
        given = kernel, *problem(n, dimension, 0.2)
        runs = {
            f.__name__: lambda f=f, given=given: f(*given)
            for f in (by_cholesky, ours, by_hierarchical)
        }
        if n < 10_000:
            times = timed_in_turns(runs, rounds=3)
        else:
            times = {name: once(run)[0] for name, run in runs.items()}
        dense = times.pop("by_cholesky")
        for name, seconds in times.items():
            targets.at_most(
                f"{n} in {dimension}D, {kernel}, {name} over {dense:.2f} s", seconds / dense, 1.5
            )


def fitting(targets):
    series = co2.load().data["co2"].dropna()
    x = (series.index.year + series.index.day_of_year / 365.25).to_numpy()[:, None]
    y = series.to_numpy() - series.mean()
    kernel = (
        50.0**2 * k.RBF(50.0)
        + 2.0**2 * k.RBF(100.0) * k.ExpSineSquared(1.0, 1.0, periodicity_bounds="fixed")
        + 0.5**2 * k.RationalQuadratic(1.0, 1.0)
        + 0.1**2 * k.RBF(0.1)
        + k.WhiteKernel(0.1**2)
    )
    warnings.simplefilter("ignore", ConvergenceWarning)
    (seconds, fitted), (peer, theirs) = (
        once(lambda kind=kind: kind(kernel).fit(x, y))
        for kind in (GaussianProcess, GaussianProcessRegressor)
    )
    values = fitted.log_marginal_likelihood_value_, theirs.log_marginal_likelihood_value_
    print(f"CO2: {values[0]:.3f} in {seconds:.1f} s; scikit-learn {values[1]:.3f} in {peer:.0f} s")
    targets.at_most("below scikit-learn's optimum", values[1] - values[0], 0.1)
    targets.at_least("speed over scikit-learn", peer / seconds, 5)


if __name__ == "__main__":
    main(
        "Gaussian processes",
        [line, square, cube, moderate, fitting],
        ["george", "celerite2", "gpboost", "scikit-learn"],
    )
