"""The check of a run, and the report of what it saw."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np

from sublinalg import _values, hooks, registry
from sublinalg._cur import CUR
from sublinalg._errors import PluginError
from sublinalg._low_rank import LowRank
from sublinalg._matrix import Matrix
from sublinalg._report import Report
from sublinalg._request import AUTO, default_check, has_read_much, is_auto
from sublinalg._types import Array
from sublinalg.protocols import Approximation, ErrorEstimate, ErrorEstimator

CheckSpec: TypeAlias = str | Mapping[str, Any] | ErrorEstimator | None

SAMPLED_VALUE_TOL = 1e-2  # an error that would show in a plot of the values


class _Result(Approximation, Protocol):
    @property
    def rank(self) -> int: ...


class Check:
    """The caller's estimator, which remembers its last verdict to save a second pass.

    A sampled check that "auto" chose becomes the full one once the run has read much anyway.
    """

    def __init__(self, matrix: Matrix, spec: Any, rng: np.random.Generator) -> None:
        self.matrix, self.rng, self.auto, self.widened = matrix, rng, is_auto(spec), False
        self.estimator = registry.estimators.resolve(default_check(matrix) if self.auto else spec)
        self.last: tuple[Any, ErrorEstimate] | None = None

    @property
    def samples(self) -> bool:
        return bool(getattr(self.estimator, "sublinear", False))

    def __call__(self, result: _Result) -> ErrorEstimate:
        while self.widen() or self.last is None or self.last[0] is not result:
            self.last = None
            hooks.notify(hooks.Progress(stage="checking", rank=result.rank))
            self.last = result, self.examine(result)
        return self.last[1]

    def widen(self) -> bool:
        due = self.auto and self.samples and has_read_much(self.matrix)
        if due:
            self.estimator, self.widened = registry.estimators.resolve("full"), True
        return due

    def examine(self, result: Any) -> ErrorEstimate:
        estimate = self.estimator.estimate(self.matrix, result, self.rng)
        if not isinstance(estimate, ErrorEstimate) or not estimate.error >= 0:
            raise PluginError(
                f"{self.estimator!r} returned {estimate!r}, not an ErrorEstimate >= 0."
            )
        return estimate


class ValueCheck(Check):
    """A check that also judges the singular values."""

    def __init__(
        self,
        matrix: Matrix,
        spec: Any,
        rng: np.random.Generator,
        *,
        count: int | None,
        asked: float | None,
        default: float | None,
    ) -> None:
        """`count` values are due, or else those returned; `default` holds if none was `asked`."""
        super().__init__(matrix, spec, rng)
        self._count, self._asked, self._default = count, asked, default
        self.of_svd: ErrorEstimate | None = None
        """The last verdict on anything but a CUR: on the SVD that one is built from."""

    @property
    def value_tol(self) -> float | None:
        return self._asked or (None if self.samples else self._default)

    def examine(self, result: LowRank) -> ErrorEstimate:
        estimate = super().examine(result)
        estimate = self.judged(estimate, result, None, _values.limits(result, estimate))
        if not isinstance(result, CUR):
            self.of_svd = estimate
        return estimate

    def judged(
        self,
        estimate: ErrorEstimate,
        result: LowRank,
        values: Array | None,
        limits: tuple[Array, Array] | None,
    ) -> ErrorEstimate:
        """`estimate` with the verdict on the result's values, or on those that it is built from."""
        if limits is None:
            return attrs.evolve(estimate, value_error=None, values_met=self.value_tol is None)
        values = result._spectrum() if values is None else values
        count, tol = self._count or len(values), self.value_tol
        tol = tol or (self._default and SAMPLED_VALUE_TOL)
        dominant = count, 0.0
        if tol is not None and not isinstance(result, CUR):
            dominant = _values.rounding_scales(self.matrix, result, count, self.rng)
        error, met, floor = _values.judge(
            values, *limits, count=count, tol=tol, matrix=self.matrix, dominant=dominant
        )
        return attrs.evolve(estimate, value_error=error, values_met=met, value_floor=floor)


def checked_report(
    matrix: Matrix, result: _Result, check: Check | None, *, tol: float | None, **fields: Any
) -> Report:
    estimate = None if check is None else check(result)
    error = None if estimate is None else float(estimate.error)
    described = None if check is None else registry.describe(check.estimator)
    return Report(
        error=error,
        value_error=None if estimate is None else estimate.value_error,
        interval=estimate and estimate.interval,
        check=None if described is None else described["name"],
        converged=None if error is None else tol is None or error <= tol,
        entries_read=matrix.entries_read,
        bytes_read=matrix.bytes_read,
        reads=matrix._logs[-1].result(),
        # Only "auto" repeats a run whose check changed on the way.
        estimator=dict(AUTO) if check is not None and check.widened else described,
        tol=tol,
        **fields,
    )
