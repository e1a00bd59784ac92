"""`krige` against the textbook's dense formulas."""

import functools
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import sublinalg as sla
from sublinalg_plots import plot
from sublinalg_processes import _prediction, _search, krige
from sublinalg_processes._kriging import charts, field

PROFILES = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
}


class Dense:
    """Universal kriging at given parameters."""

    def __init__(self, x, y, F, variance, length_scale, nugget, kernel="matern32", distance=cdist):
        def between(a):
            return variance * PROFILES.get(kernel, kernel)(
                distance(a / length_scale, x / length_scale)
            )

        self.between, self.y, self.F, self.prior = between, y, F, variance + nugget
        self.K = between(x) + np.diag(np.broadcast_to(nugget, len(y)))
        factor = scipy.linalg.cho_factor(self.K)
        self.solve = functools.partial(scipy.linalg.cho_solve, factor)
        self.covariance = np.linalg.inv(F.T @ self.solve(F))
        self.coef = self.covariance @ F.T @ self.solve(y)
        self.weights = self.solve(y - F @ self.coef)
        fit = (y - F @ self.coef) @ self.weights + len(y) * np.log(2 * np.pi)
        self.log_likelihood = -fit / 2 - np.log(factor[0].diagonal()).sum()

    def predict(self, new, F):
        cross = self.between(new)
        solved = self.solve(cross.T).T
        missed = F - solved @ self.F
        variances = (
            self.prior - (cross * solved).sum(1) + (missed @ self.covariance * missed).sum(1)
        )
        return F @ self.coef + cross @ self.weights, np.sqrt(variances)

    def leave_one_out(self):
        zeros = np.zeros_like(self.covariance)
        precisions = np.linalg.inv(np.block([[self.K, self.F], [self.F.T, zeros]])).diagonal()
        precisions = precisions[: len(self.y)]
        return self.y - self.weights / precisions, precisions**-0.5


def drawn(n, dimension, kernel="matern32", length=0.2, nugget=0.01):
    g = np.random.default_rng(0)
    x = g.random((n, dimension))
    K = PROFILES[kernel](cdist(x / length, x / length)) + nugget * np.eye(n)
    return x, 5 + np.linalg.cholesky(K) @ g.standard_normal(n)


def shortfall(fitted, likelihood):
    """What a Newton step on differences of the exact likelihood would gain."""
    theta = np.log(np.hstack(list(fitted.parameters.values())))

    def at(point):
        variance, *lengths, nugget = np.exp(point)
        return likelihood(variance, np.array(lengths), nugget)

    steps = 0.01 * np.eye(len(theta))
    middle, up, down = (
        at(theta),
        *(np.array([at(theta + s) for s in side]) for side in (steps, -steps)),
    )
    curvature = np.diag(2 * middle - up - down)
    for i, j in zip(*np.triu_indices(len(theta), 1), strict=True):
        both = at(theta + steps[i] + steps[j]) + at(theta - steps[i] - steps[j])
        curvature[i, j] = curvature[j, i] = (
            2 * middle - both - curvature[i, i] - curvature[j, j]
        ) / 2
    assert np.linalg.eigvalsh(curvature)[0] > 0
    return (up - down) @ np.linalg.solve(curvature, up - down) / 8


@pytest.mark.parametrize(
    ("n", "dimension", "kernel", "method", "accuracy"),
    [
        (150, 2, "matern32", "dense", 1e-7),
        (600, 1, "matern52", "state-space", 1e-6),
        (400, 1, "gaussian", "low-rank", 1e-5),
        (500, 2, "exponential", "iterative", 1e-2),
    ],
)
def test_all_that_a_user_reads_is_the_dense_answer(n, dimension, kernel, method, accuracy):
    (x, y), g = drawn(n, dimension, kernel, 0.1), np.random.default_rng(1)
    x[3], z = x[4], 1e3 + g.random((n, 1))
    y += 2 * z[:, 0] - x[:, 0]
    G = krige(x, y, kernel=kernel, trend="linear", covariates=z, method=method, rng=0)
    F = np.column_stack([np.ones(n), x, z])
    exact = Dense(x, y, F, **G.parameters, kernel=kernel)
    assert (G.report.method, G.report.converged) == (method, True)
    assert G.log_likelihood == pytest.approx(
        exact.log_likelihood, abs=max(G.report.likelihood_error, 1e-5)
    )
    assert G.coef == pytest.approx(exact.coef, rel=1e-4, abs=1e-4)
    assert G.coef_errors == pytest.approx(exact.covariance.diagonal() ** 0.5, rel=1e-4)
    assert (
        shortfall(
            G, lambda *p: Dense(x, y, F - [0, *[0] * dimension, 1e3], *p, kernel).log_likelihood
        )
        < 0.01
    )
    new, at = g.uniform(-0.1, 1.1, (90, dimension)), 1e3 + g.random(90)
    expected = exact.predict(new, np.column_stack([np.ones(90), new, at]))
    pairs = [
        (G.predict(new, True, covariates=at), expected),
        (G.leave_one_out(), exact.leave_one_out()),
    ]
    for (mean, deviation), (true, spread) in pairs:
        assert np.abs((mean - true) / spread).max() < max(accuracy, 1e-4)
        assert deviation == pytest.approx(spread, rel=max(accuracy, 1e-5))


def test_a_smooth_kernel_with_little_noise_ends_at_the_exact_optimum(monkeypatch):
    monkeypatch.setattr(_search, "_NEIGHBOURS", 4)  # so that they mislead on so few points
    x, y = drawn(400, 2, "gaussian", 0.3, 1e-7)
    G = krige(x, y, kernel="gaussian", rng=0)
    gain = shortfall(G, lambda *p: Dense(x, y, np.ones((400, 1)), *p, "gaussian").log_likelihood)
    assert max(gain, G.report.shortfall) < 0.01


def test_a_search_that_is_cut_short_says_how_far_it_is(monkeypatch):
    monkeypatch.setattr(_search, "_STEPS", 1)
    monkeypatch.setattr(_search, "_ACCURATE_STEPS", 0)
    x, y = drawn(200, 2, nugget=1e-4)
    with pytest.warns(sla.AccuracyWarning, match="below its optimum"):
        short = krige(x, y, rng=0)
    monkeypatch.undo()
    assert (
        0.3
        < short.report.shortfall / (krige(x, y, rng=0).log_likelihood - short.log_likelihood)
        < 3
    )


@pytest.mark.parametrize("dimension", [1, 2])
def test_standard_errors_are_those_of_fishers_information(dimension, monkeypatch):
    monkeypatch.setattr(_search, "_EXACT_UP_TO", 0)
    x, y = drawn(600, dimension, length=0.02 * dimension**2)
    G = krige(x, y, rng=0)
    variance, length, nugget = G.parameters.values()
    z = 3**0.5 * cdist(x, x) / length
    slopes = [(1 + z) * np.exp(-z), variance * z**2 * np.exp(-z) / length, np.eye(600)]
    solved = np.linalg.solve(variance * slopes[0] + nugget * slopes[2], np.array(slopes))
    errors = np.linalg.inv(np.einsum("aij,bji->ab", solved, solved) / 2).diagonal() ** 0.5
    assert list(G.standard_errors.values()) == pytest.approx(errors, rel=0.1)


def test_each_axis_may_have_its_length_and_units_do_not_matter():
    x, y = drawn(200, 2, length=np.array([0.1, 0.6]))
    G = krige(x, y, anisotropic=True, rng=0)
    assert shortfall(G, lambda *p: Dense(x, y, np.ones((200, 1)), *p).log_likelihood) < 0.01
    other = krige(x * [1e6, 1e-4] + [4e9, 0], 1e-9 * y, anisotropic=True, rng=0)
    assert other.parameters["length_scale"] == pytest.approx(
        G.parameters["length_scale"] * [1e6, 1e-4], rel=0.01
    )
    assert other.log_likelihood == pytest.approx(G.log_likelihood + 200 * np.log(1e9), abs=1e-3)


@pytest.mark.parametrize("n", [100, 600])
def test_a_known_noise_is_kept(n):
    (x, y), noise = drawn(n, 1), np.random.default_rng(1).uniform(0.005, 0.02, n)
    for given in (0.01, noise):
        G = krige(x[:, 0], y, noise=given, trend=None, rng=0)
        variance, length, nugget = G.parameters.values()
        exact = Dense(x, y, np.ones((n, 0)), variance, length, given)
        assert G.log_likelihood == pytest.approx(exact.log_likelihood)
        assert (nugget, G.standard_errors["nugget"]) == (0 if given is noise else 0.01, 0)
        assert G.predict([1e4], True)[1] ** 2 == pytest.approx([variance + nugget])


def test_values_without_noise_are_interpolated_and_pure_noise_is_averaged():
    x, y = drawn(150, 2)
    G = krige(x, np.sin(3 * x.sum(axis=1)), kernel="matern52", rng=0)
    assert G.predict(x / 2 + 0.2) == pytest.approx(np.sin(3 * (x / 2 + 0.2).sum(axis=1)), abs=1e-3)
    assert "nugget" in G.summary()["at_a_bound"]
    y = np.random.default_rng(3).standard_normal(150)
    mean, deviation = krige(x, y, rng=0).predict(x / 2, True)
    assert (np.median(mean), np.median(deviation)) == pytest.approx((y.mean(), y.std()), abs=0.1)


@attrs.frozen
class Wendland:
    def profile(self, r):
        return np.maximum(1 - r, 0) ** 4 * (4 * r + 1)


def test_a_kernel_of_ones_own_is_fitted_and_pickled_but_not_saved(tmp_path):
    x, y = drawn(150, 2)
    G, profile = krige(x, y, kernel=Wendland(), rng=0), Wendland().profile
    assert (
        shortfall(G, lambda *p: Dense(x, y, np.ones((150, 1)), *p, profile).log_likelihood) < 0.01
    )
    assert pickle.loads(pickle.dumps(G)).predict(x) == pytest.approx(G.predict(x))
    with pytest.raises(sla.InputError, match="Register"):
        G.save(tmp_path / "model")


def test_latitude_and_longitude_across_the_date_line():
    x, y = drawn(150, 2)
    x = x * [20, 30] + [40, 165]
    wrapped = np.column_stack([x[:, 0], (x[:, 1] + 180) % 360 - 180])
    G = krige(wrapped, y, metric="haversine", trend="linear", rng=0)
    variance, length, nugget = G.parameters.values()

    def distance(a, b):
        return 6371.0088 / length * haversine_distances(np.radians(a), np.radians(b))

    F = np.column_stack([np.ones(150), x])
    exact = Dense(x, y, F, variance, 1, nugget, distance=distance)
    assert G.log_likelihood == pytest.approx(exact.log_likelihood)
    assert np.array(G.predict(wrapped, True)) == pytest.approx(np.array(exact.predict(x, F)))


@pytest.mark.parametrize(("count", "joint"), [(20, 2000), (400, 0)])
def test_draws_have_the_predictions_means_and_covariance(count, joint, monkeypatch):
    monkeypatch.setattr(field, "_MOST_JOINT", joint)
    x, y = drawn(150, 2)
    G, new = krige(x, y, rng=0), np.random.default_rng(1).uniform(0, 1.5, (count, 2))
    draws, (mean, deviation) = G.sample(new, 3000, rng=0), G.predict(new, True)
    exact = Dense(x, y, np.ones((150, 1)), **G.parameters)
    cross, (variance, length, nugget) = exact.between(new), G.parameters.values()
    missed = 1 - cross @ exact.solve(exact.F)
    covariance = variance * PROFILES["matern32"](cdist(new, new) / length) + nugget * np.eye(count)
    covariance += missed @ exact.covariance @ missed.T - cross @ exact.solve(cross.T)
    assert np.abs((draws.mean(axis=0) - mean) / deviation).max() < 4.5 / 3000**0.5
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(deviation, deviation)).max() < 0.11


def test_many_means_come_from_a_multipole_form(monkeypatch):
    x, y = drawn(500, 2)
    G, new = krige(x, y, rng=0), np.random.default_rng(1).random((2000, 2))
    direct = G.predict(new)
    monkeypatch.setattr(_prediction, "_A_SOURCE", 0)
    monkeypatch.setattr(_prediction, "_A_TARGET", 0)
    assert G.predict(new) == pytest.approx(direct, abs=1e-5)


@pytest.fixture
def wells():
    x, y = drawn(80, 2)
    return pd.DataFrame(
        {
            "name": [f"well {k}" for k in range(80)],
            "east": x[:, 0],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.rint(24 * 90 * x[:, 1]), "h"),
            "rock": np.resize(["clay", "sand", "silt"], 80),
            "level": y + np.resize([0, 3, 1], 80),
            "note": np.nan,
        }
    )


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_a_table_with_dates_categories_and_other_columns(form, wells, tmp_path):
    table = wells if form == "frame" else tmp_path / f"wells.{form}"
    if form != "frame":
        getattr(wells, f"to_{form}")(table, index=False)
    given = {
        "coordinates": "east,day",
        "target": "level",
        "anisotropic": True,
        "categorical": "rock",
    }
    G = krige(table, **given, covariates="rock", rng=0)
    x = np.column_stack([wells.east, (wells.day - wells.day[0]) / pd.Timedelta(days=1)])
    F = np.column_stack([np.ones(80), wells.rock == "clay", wells.rock == "sand"])
    exact = Dense(x, wells.level.to_numpy(), F, **G.parameters)
    G.save(tmp_path / "model")
    loaded = sla.load(tmp_path / "model")
    assert loaded.coef == pytest.approx([*exact.coef, 0])
    assert loaded.predict(table) == pytest.approx(exact.predict(x, F)[0])
    assert loaded.predict(wells.iloc[1::3, ::-1]) == pytest.approx(exact.predict(x, F)[0][1::3])
    assert (loaded.table("residuals")["day"] == wells.day).all()
    with pytest.raises(sla.InputError, match="had dates"):
        G.predict(wells.assign(day=1.0))
    with pytest.raises(sla.InputError, match="was not in the fit"):
        G.predict(wells.assign(rock="lava"))


def test_dates_in_every_form_are_the_same_line(wells, tmp_path):
    wells = wells.drop_duplicates("day")
    series = wells.set_index("day").level
    series.to_csv(tmp_path / "levels.csv")
    zoned = wells.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    expected = krige(wells.day.to_numpy(), wells.level.to_numpy(), rng=0).predict(wells.day)
    for G in (
        krige(series, rng=0),
        krige(tmp_path / "levels.csv", rng=0),
        krige(series.to_frame(), coordinates="day", target="level", rng=0),
        krige(zoned, wells.level, rng=0),
        krige(wells.assign(day=zoned)[["day", "level"]], rng=0),
    ):
        assert G.predict(series.index) == pytest.approx(expected)
        assert G.predict(series.rename_axis(None).to_frame()) == pytest.approx(expected)


def test_rows_with_gaps_are_dropped_from_every_part():
    x, y = drawn(60, 2)
    x[3, 0] = y[7] = np.nan
    kept = np.delete(np.arange(60), [3, 7])
    assert (
        krige(x, y, missing="drop", rng=0).parameters == krige(x[kept], y[kept], rng=0).parameters
    )


def test_the_command_writes_predictions_and_a_map(wells, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(charts._SIDES, 2, 20)
    wells.assign(north=drawn(80, 2)[0][:, 1]).to_csv("wells.csv", index=False)
    flags = "--coordinates east,north --target level --grid 7 --predictions p.csv --output m.npz"
    status, printed = command("krige", "wells.csv", *flags.split())
    G, written = sla.load("m.npz"), pd.read_csv("p.csv")
    assert (status, "length_scale" in printed, len(written)) == (0, True, 49)
    assert written[["mean", "deviation"]].T.to_numpy() == pytest.approx(
        np.array(G.predict("p.csv", True))
    )
    mean = plot(G).axes[0].collections[0].get_array()
    assert mean[0, 0] == pytest.approx(written["mean"][0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": "thin-plate"}, "no correlation"),
        ({"trend": "cubic"}, "linear"),
        ({"noise": -1.0}, "not negative"),
        ({"noise": np.ones(3)}, "one for each row"),
        ({"covariates": np.ones(40)}, "constant or follows"),
        ({"values": np.full(40, 0.1)}, "lie on the trend"),
        ({"values": np.ones((40, 2))}, "Give one"),
        ({"values": np.arange(40) * 1j}, "real numbers"),
        ({"points": np.ones((40, 2))}, "coincide"),
        ({"points": np.arange(40) // 2, "noise": 0}, "repeat without noise"),
        ({"points": np.arange(80.0).reshape(40, 2) * 2, "metric": "haversine"}, "latitude"),
        ({"metric": "haversine", "anisotropic": True}, "one length"),
        ({"points": [0, 1], "values": [1, 2]}, "at least 3"),
    ],
)
def test_bad_input_is_named(change, message):
    x, y = drawn(40, 2)
    with pytest.raises(sla.InputError, match=message):
        krige(**{"points": x, "values": y} | change)
