"""Whole fits from default starts: `krige` against GPBoost and celerite2, and thin plates against
ferreus-rbf and SciPy.
"""

import multiprocessing

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.optimize

from sublinalg_kernels import kernel_matrix
from sublinalg_multipole import RBFInterpolator
from sublinalg_processes import krige
from sublinalg_sklearn import GaussianProcess

import datasets
from harness import main, once, timed_in_turns

HELD_OUT = 10_000
CAP = 200  # seconds, after which GPBoost is stopped


def terrain_split(n):
    x, y = datasets.terrain()
    return x[:n], y[:n], x[-HELD_OUT:], y[-HELD_OUT:]


def by_gpboost(n):
    """With a constant mean, as ours has. The seconds of its fit, and its held-out error."""
    import gpboost

    x, y, new, truth = terrain_split(n)

    def fit():
        kernel = {"cov_function": "matern", "cov_fct_shape": 1.5}
        model = gpboost.GPModel(gp_coords=x, **kernel, gp_approx="vecchia", num_neighbors=20)
        return model.fit(y, X=np.ones((n, 1)))

    seconds, model = once(fit)
    means = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)))["mu"]
    return seconds, root_mean_square(means - truth)


def root_mean_square(values):
    return float(np.sqrt(np.mean(values**2)))


def terrain(targets, n):
    x, y, new, truth = terrain_split(n)
    seconds, fitted = once(lambda: krige(x, y, rng=0))
    error = root_mean_square(fitted.predict(new) - truth)
    print(f"terrain: {fitted}, {fitted.report}: {seconds:.2f} s, held-out error {error:.5f}")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            peer, theirs = pool.apply_async(by_gpboost, [n]).get(CAP)
        except multiprocessing.TimeoutError:
            # Its process needs some seconds to start, and to predict.
            targets.at_least(f"speed over GPBoost, stopped at {CAP} s", (CAP - 10) / seconds, 3)
            return
    targets.faster(f"terrain, {n:,}", seconds, "GPBoost", peer, 3)
    targets.at_most("held-out error over GPBoost's", error / theirs, 1)


def small_terrain(targets):
    terrain(targets, 10_000)


def large_terrain(targets):
    terrain(targets, 100_000)


def optimum(targets):
    """How far dense Cholesky climbs from our parameters, at 10,000 points."""
    x, y, *_ = terrain_split(10_000)
    ours, exact = krige(x, y, rng=0), krige(x, y, method="dense", rng=0)
    variance, length, nugget = ours.parameters.values()
    dense = kernel_matrix(x, None, "matern32", length, nugget, variance=variance).to_dense()
    factor = scipy.linalg.cho_factor(dense, lower=True, overwrite_a=True, check_finite=False)
    left = y - ours.coef[0]
    fit = left @ scipy.linalg.cho_solve(factor, left, check_finite=False)
    value = -(fit + len(y) * np.log(2 * np.pi)) / 2 - np.log(factor[0].diagonal()).sum()
    print(f"stated {ours.log_likelihood:.3f} and {ours.report.shortfall:.3f} short; is {value:.3f}")
    best = exact.log_likelihood + exact.report.shortfall
    targets.at_most("exact likelihood below the optimum", best - value, 0.5)


def drawn(n, rng):
    """Matern 3/2 with a length of 0.1 and a nugget of 0.01, by dense Cholesky."""
    x = rng.random((n, 2))
    dense = kernel_matrix(x, None, "matern32", 0.1, 0.01).to_dense()
    return x, 3 + scipy.linalg.cholesky(dense, lower=True, overwrite_a=True) @ rng.normal(size=n)


def coverage(targets):
    inside = []
    for seed in range(3):
        x, y = drawn(9000, np.random.default_rng(seed))
        means, deviations = krige(x[:5000], y[:5000], rng=0).predict(x[5000:], True)
        inside.append(np.abs(y[5000:] - means) < 1.96 * deviations)
    targets.at_least("percent of new values in their 95% intervals", 100 * np.mean(inside), 94)
    targets.at_most("the same", 100 * np.mean(inside), 96)


def parameter_coverage(targets):
    """Intervals on the logarithms. 200 fits settle a share to about 1.5 points."""
    inside = []
    for seed in range(200):
        fitted = krige(*drawn(400, np.random.default_rng(seed)), rng=0)
        values, errors = (
            np.array([*one.values()]) for one in (fitted.parameters, fitted.standard_errors)
        )
        inside.append(np.abs(np.log(values / [1, 0.1, 0.01])) < 1.96 * errors / values)
    print("percent of variances, lengths and nuggets in their intervals:", 100 * np.mean(inside, 0))


def series(n):
    """A thousand points to a length: 300 waves from the spectrum of Matern 3/2, and noise."""
    rng = np.random.default_rng(0)
    t, waves = np.sort(rng.uniform(0, n / 1000, n)), rng.standard_t(3, 300)
    y = sum(np.cos(t * wave + rng.uniform(0, 2 * np.pi)) for wave in waves) / np.sqrt(150)
    return t, y + 0.1 * rng.standard_normal(n)


def by_celerite(t, y, variance, length, nugget, mean=0.0):
    import celerite2

    term = celerite2.terms.Matern32Term(sigma=variance**0.5, rho=length, eps=1e-5)
    process = celerite2.GaussianProcess(term, mean=mean)
    process.compute(t, diag=nugget, quiet=True)
    return process.log_likelihood(y)


def fit_by_celerite(t, y):
    """As its tutorial does: L-BFGS-B on differences. It starts from the true length."""
    start = [*np.log([y.var(), 1, y.var() / 10]), y.mean()]
    found = scipy.optimize.minimize(
        lambda p: -by_celerite(t, y, *np.exp(p[:3]), p[3]), start, method="L-BFGS-B"
    )
    return -found.fun


def line(targets):
    from sklearn.gaussian_process.kernels import Matern

    for n in (100_000, 1_000_000):
        t, y = series(n)
        model = GaussianProcess(Matern(1.0), alpha=0.01, optimizer=None)
        runs = {
            "ours": lambda t=t, y=y, model=model: model.fit(
                t[:, None], y
            ).log_marginal_likelihood(),
            "celerite2": lambda t=t, y=y: by_celerite(t, y, 1, 1, 0.01),
        }
        times = timed_in_turns(runs, rounds=3, repeats=3)
        print(f"line, {n:,}, one likelihood:", times, {key: run() for key, run in runs.items()})
        targets.at_least("speed over celerite2", times["celerite2"] / times["ours"], 1)
        seconds, fitted = once(lambda t=t, y=y: krige(t, y, rng=0))
        peer, value = once(lambda t=t, y=y: fit_by_celerite(t, y))
        print(f"fit: {fitted.log_likelihood:.3f} in {seconds:.2f} s; {value:.3f} in {peer:.2f} s")
        targets.at_least("speed over celerite2", peer / seconds, 1)
        targets.at_most("below its optimum", value - fitted.log_likelihood, 0.01)


def franke(points):
    x, y = 9 * points.T
    peaks = 0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4) + 0.5 * np.exp(
        -((x - 7) ** 2 + (y - 3) ** 2) / 4
    )
    return (
        peaks
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def by_ferreus(x, d):
    from ferreus_rbf import RBFInterpolator as Peer
    from ferreus_rbf import interpolant_config as config

    accuracy = config.FittingAccuracy(1e-6, config.FittingAccuracyType.Relative)
    kernel = config.RBFKernelType.ThinPlateSpline
    return Peer(x, d[:, None], config.InterpolantSettings(kernel, fitting_accuracy=accuracy))


def race_plate(targets, label, x, d):
    seconds, ours = once(lambda: RBFInterpolator(x, d))
    peer, theirs = once(lambda: by_ferreus(x, d))
    found = ours(x[:3000]), np.ravel(theirs.evaluate(x[:3000]))
    errors = [root_mean_square(one - d[:3000]) / root_mean_square(d) for one in found]
    targets.faster(label, seconds, "ferreus-rbf", peer, 1.5)
    targets.at_most(f"residual, where the peer's is {errors[1]:.1e}", errors[0], 1e-6)
    given, new = (x[:5000], d[:5000]), x[5000:10_000]
    gap = RBFInterpolator(*given)(new) - scipy.interpolate.RBFInterpolator(*given)(new)
    targets.at_most("from SciPy's at 5,000", root_mean_square(gap) / root_mean_square(d), 1e-5)


def thin_plate(targets):
    race_plate(targets, "terrain", *terrain_split(100_000)[:2])


def smooth_plate(targets):
    x = np.random.default_rng(0).random((100_000, 2))
    race_plate(targets, "Franke's function", x, franke(x))


if __name__ == "__main__":
    main(
        "Kriging and interpolation",
        [
            small_terrain,
            large_terrain,
            optimum,
            coverage,
            parameter_coverage,
            line,
            thin_plate,
            smooth_plate,
        ],
        ["gpboost", "celerite2", "ferreus-rbf"],
    )
