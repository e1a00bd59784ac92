"""A result just above `tol` never passes by luck, and a clear call takes no second look."""

import attrs
import dask.array
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla
from sublinalg.protocols import ErrorEstimate
from sublinalg.regression import Fit
from sublinalg_checks.close_calls import Look, decided, shortfall

from support import gaussian, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::sublinalg.AccuracyWarning")
U, V = (np.linalg.qr(gaussian((size, 3)))[0] for size in (400, 300))
DENSE = U * [1, 0.5, 0.1] @ V.T
BEST = sla.LowRank.from_svd(U[:, :2], np.array([1, 0.5]), V[:, :2].T)
ERROR = 0.1 / np.linalg.norm(DENSE)
FORMS = [np.asarray, np.transpose, scipy.sparse.csr_array, aslinearoperator]


def test_a_cross_that_cannot_meet_tol_never_converges():
    for seed in range(60):
        result = sla.approximate(
            DENSE, rank=2, tol=0.0713, algorithm="cross", check="full", rng=seed
        )
        assert result.report.converged is False


@pytest.mark.parametrize(
    ("check", "form"),
    [*(("full", form) for form in FORMS), ("sampled", np.asarray), ("variance-test", np.asarray)],
)
def test_each_check_looks_closer(check, form):
    estimator, matrix = sla.registry.estimators.create(check), sla.as_matrix(form(DENSE))
    best = sla.LowRank(V[:, :2], (U[:, :2] * [1, 0.5]).T) if form is np.transpose else BEST

    def passes(method, *tol):
        rngs = map(np.random.default_rng, range(12))
        return sum(method(matrix, best, *tol, rng).error <= 0.99 * ERROR for rng in rngs)

    assert passes(estimator.estimate) > 0 == passes(estimator.decide, 0.99 * ERROR)
    assert (
        estimator.decide(matrix, best, 1.15 * ERROR, np.random.default_rng(0)).error < 1.15 * ERROR
    )


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200, 1j])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_closer_look_is_exact_for_an_error_of_low_rank(form, scale):
    best = sla.LowRank(U[:, :2] * [scale, scale / 2], V[:, :2].T)
    check, matrix = sla.registry.estimators.create("full"), sla.as_matrix(form(DENSE * scale))
    assert check.decide(matrix, best, ERROR, np.random.default_rng(0)).error == pytest.approx(ERROR)


@pytest.mark.parametrize("check", ["full", "sampled", "sampled-rows", "variance-test"])
@pytest.mark.parametrize("tol", [ERROR / 10, ERROR * 10])
def test_a_clear_call_costs_nothing_more(check, tol):
    estimator, plain, judged = (
        sla.registry.estimators.create(check),
        *map(sla.as_matrix, [DENSE] * 2),
    )
    seen = estimator.estimate(plain, BEST, np.random.default_rng(0))
    assert estimator.decide(judged, BEST, tol, np.random.default_rng(0)).error == seen.error
    assert judged.entries_read == plain.entries_read


def test_sampled_rows_look_closer():
    check, matrix = sla.registry.estimators.create("sampled-rows"), sla.as_matrix(DENSE)
    seeds = list(map(np.random.default_rng, range(30)))
    assert min(check.estimate(matrix, BEST, rng).error for rng in seeds) < 0.8 * ERROR
    assert min(check.decide(matrix, BEST, 0.8 * ERROR, rng).error for rng in seeds) > 0.8 * ERROR


def test_a_call_that_stays_open_is_no_pass():
    seen = decided([Look(ErrorEstimate(error=0.99), 0.9, 1.1)], tol=1.0)
    assert (seen.error, seen.interval) == (1.1, (0.9, 1.1))


@pytest.mark.parametrize("values", [[1], [1, 1, 1], 0.8 ** np.arange(40), [10] + [1] * 200])
def test_the_bound_on_a_sketch_holds(values):
    sketches = np.random.default_rng(0).standard_normal((1500, len(values), 12)) * np.c_[values]
    bounds = [np.sum(one**2) / 12 * (1 + shortfall(one)) for one in sketches]
    assert np.count_nonzero(np.array(bounds) < np.sum(np.square(values))) <= 1


def test_a_cluster_s_own_check_looks_closer():
    basis = np.linalg.qr(gaussian((300, 40)))[0]
    dense = np.linalg.qr(gaussian((400, 40)))[0] * np.append([1, 0.5], np.full(38, 0.02)) @ basis.T
    chunked = dask.array.from_array(dense, chunks=(200, 300))
    for seed in range(8):
        rough = sla.approximate(chunked, rank=2, tol=0.11, check="full", rng=seed)
        assert rough.report.converged == (relative_error(dense, rough) <= 0.11)
        assert rough.report.error == pytest.approx(relative_error(dense, rough), rel=1e-6)


@attrs.frozen
class Off:
    """Misses the least residual by 12%."""

    def solve(self, problem, rng):
        return Fit(x=np.full((4, 1), np.sqrt((1.12**2 - 1) / 4)), rank=4)


def test_a_sampled_residual_check_looks_closer():
    a, noise = np.split(np.linalg.qr(gaussian((100_000, 5)))[0], [4], axis=1)
    runs = (sla.lstsq(a, noise, tol=0.1, solver=Off(), check="sampled", rng=s) for s in range(25))
    assert not any(run.report.converged for run in runs)
