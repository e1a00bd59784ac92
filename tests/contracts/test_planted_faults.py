"""Each suite passes a sound component, and rejects that component with one fault planted in it.

The protocols of low-rank approximation, sources, formats and hooks are in `test_conformance.py`.
"""

import attrs
import numpy as np
import pytest

import sublinalg as sla
from sublinalg import testing
from sublinalg.regression import Fit, ResidualEstimate


@attrs.frozen
class Planted:
    fault: str = "none"

    @property
    def sublinear(self):
        return self.fault.endswith("sublinearity")

    def chance(self, rng):
        return np.random.default_rng() if self.fault == "seeds" else rng

    def spoil(self, matrix):
        if self.fault == "input_untouched":
            matrix._source.array[0] *= 2


class Multiplier(Planted):
    def draw(self, shape, dtype, rng):
        rng = np.random.default_rng(0) if self.fault == "seeds" else rng
        entries = rng.standard_normal(shape).astype(dtype)
        return sla.drawn.from_dense(entries[:, [0] * shape[1]] if self.fault == "rank" else entries)


class Solver(Planted):
    def solve(self, problem, rng):
        a, b = problem.matrix.to_dense(), problem.rhs.to_dense()
        self.spoil(problem.matrix)
        rows = self.chance(rng).permutation(len(a))[
            : 7 if self.fault == "dense_agreement" else None
        ]
        a = a.conj() if self.fault == "adjoint" else a
        a = a * (np.abs(a) > 1e-100) if self.fault == "scale_invariance" else a
        x = np.linalg.lstsq(a[rows], b[rows])[0]
        return Fit(x=x.astype(np.float16) + 0 * x if self.fault == "dtypes" else x, rank=len(x))


class ResidualCheck(Planted):
    def assess(self, problem, fit, rng):
        a, b = problem.matrix.to_dense(), problem.rhs.to_dense()
        seen, least = (sla.linalg.norm(a @ x - b) for x in (fit.x, np.linalg.lstsq(a, b)[0]))
        error = 0.0 if self.fault == "excess_agreement" else seen / least - 1
        return ResidualEstimate(error=error, residual_norm=seen)


class Compressor(Planted):
    def compress(self, matrix, request, rng):
        dense = matrix.to_dense()
        self.spoil(matrix)
        if self.fault == "adjoint":
            dense = dense.conj()
        elif self.fault == "scale_invariance":
            dense[np.abs(dense) < 1e-100] = 0
        elif self.fault == "dtypes":
            dense = dense.real.astype(np.float16).astype(dense.dtype)
        elif self.fault == "rank_cap":
            request = attrs.evolve(request, rank=3 * request.rank)
        elif self.fault == "order_of_points":
            request = attrs.evolve(request, order=np.arange(len(dense)))
        elif self.fault == "seeds":
            dense = dense * (1 + 1e-13 * self.chance(rng).random())
        return sla.registry.compressors.create("hss").compress(sla.as_matrix(dense), request, rng)


class Kernel(Planted):
    def profile(self, r):
        if self.fault == "dense_agreement":  # as a kernel that branches on its argument's type
            return np.exp(-r) * (2 if isinstance(r, np.ndarray) else 1)
        return 1 / r if self.fault == "zero_distance" else np.exp(-r)


class Skeletonizer(Planted):
    def skeletonize(self, block, error, rng):
        if self.fault == "few_rows":
            return np.arange(len(block)), np.eye(len(block))
        error *= 1e3 if self.fault == "dense_agreement" else 1
        rows, weights = sla.registry.skeletonizers.create("pivoted").skeletonize(block, error, rng)
        if self.fault == "input_untouched":
            block *= 2
        return rows, weights * (1 + 1e-14 * self.chance(rng).random())


class Covariance(Planted):
    def factor(self, model):
        posterior = sla.registry.covariances.create("dense").factor(model)
        posterior.log_likelihood += 1.0 if self.fault == "likelihood" else 0.0
        posterior.log_likelihood += 1e-9 * self.chance(np.random.default_rng(0)).random()
        if self.fault == "solves":
            posterior.weights = 2 * posterior.weights
        elif self.fault == "gradient":
            posterior.gradient = lambda: np.zeros(1)
        elif self.fault == "input_untouched":
            model.y -= 1
        return posterior


METHOD = "adjoint dtypes seeds scale_invariance input_untouched"
FAULTS = {
    Multiplier: "rank seeds",
    Solver: f"{METHOD} dense_agreement declared_sublinearity",
    ResidualCheck: "excess_agreement check_sublinearity",
    Compressor: f"{METHOD} rank_cap order_of_points declared_sublinearity",
    Kernel: "dense_agreement zero_distance",
    Skeletonizer: "dense_agreement few_rows seeds input_untouched",
    Covariance: "likelihood solves gradient seeds input_untouched",
}


def assert_rejected(subject, name):
    (check,) = [one for one in testing.checks(subject) if str(one).endswith(f"-{name}")]
    with pytest.raises(testing.ConformanceError) as caught:
        check()
    assert isinstance(caught.value.__cause__, testing.ConformanceError)  # a verdict, not a crash


@pytest.mark.parametrize("kind", FAULTS)
def test_a_sound_component_passes(kind):
    testing.check(kind())


@pytest.mark.parametrize(
    ("kind", "fault"), [(kind, one) for kind, faults in FAULTS.items() for one in faults.split()]
)
def test_a_faulty_component(kind, fault):
    assert_rejected(kind(fault), fault)


@attrs.frozen(eq=False)
class Sums(sla.results.Result):
    kind = "sums"

    values: np.ndarray
    total: float = 0.0
    report: sla.Report = attrs.field(factory=sla.Report)


class Sum(sla.tasks.Task):
    result = Sums

    def solve(self, check, rng):
        values = self.matrix @ (1j + rng.random(self.matrix.shape[1]))
        return Sums(values, float(values.real.sum()))


@pytest.fixture
def sums(register):
    register("results", "sums", Sums)
    register("tasks", "sum", Sum)
    testing.check(Sum)
    testing.check(result := Sum.run(np.eye(5), rng=0))
    return result


@pytest.mark.parametrize(
    "saved",
    [
        lambda self: ({"total": self.total}, {"values": self.values.astype(np.complex64)}),
        lambda self: ({"total": self.total}, {"values": self.values.real}),
        lambda self: ({"total": self.total}, {"values": self.values[:3]}),
        lambda self: ({"total": self.total}, {"values": np.sort(self.values)}),
        lambda self: ({"total": round(self.total, 3)}, {"values": self.values}),
        lambda self: ({}, {"values": self.values}),
    ],
    ids=["single precision", "real part", "cut short", "reordered", "rounded", "a field lost"],
)
def test_a_result_that_saves_wrong_or_partial_numbers(sums, monkeypatch, saved):
    monkeypatch.setattr(Sums, "to_saved", saved)
    assert_rejected(sums, "saving")
    assert_rejected(Sum, "repeats")


def test_a_result_whose_copy_loses_a_field(sums, monkeypatch):
    monkeypatch.setattr(Sums, "with_report", lambda self, report: Sums(self.values, report=report))
    assert_rejected(sums, "with_report")


@pytest.mark.parametrize("seed", [0, None], ids=["a fixed seed", "no seed"])
def test_a_task_that_ignores_its_seed(sums, monkeypatch, seed):
    solve = Sum.solve
    monkeypatch.setattr(
        Sum, "solve", lambda self, c, _: solve(self, c, np.random.default_rng(seed))
    )
    assert_rejected(Sum, "seeds")


def test_a_task_that_changes_its_input(sums, monkeypatch):
    def centred(self, A):
        A -= A.mean(axis=0)
        return sla.tasks.Task.open(self, A)

    monkeypatch.setattr(Sum, "open", centred)
    assert_rejected(Sum, "input_untouched")
