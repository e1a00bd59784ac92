"""The check of a run, and the rule for the default one."""

import copy
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from sublinalg._base.errors import PluginError
from sublinalg._matrix.matrix import Matrix
from sublinalg._plugins import hooks
from sublinalg._runs.arguments import is_auto
from sublinalg.linalg import Aim
from sublinalg.protocols import ErrorEstimate
from sublinalg.tasks._corrections import raised_by_correction

# The most entries that the default check reads: some seconds of storage, or one of a function.
_MOST_STORED, _MOST_COMPILED, _MOST_COMPUTED = 2**32, 2**28, 2**24
MUCH_READ = 1 / 4  # of the entries; a pass then makes a run at most five times as long


def affords_pass(matrix: Matrix, *, by_chunks: bool = False) -> bool:
    """Whether the default check reads every entry, as it should since measured data has outliers.

    A backend samples `by_chunks`, so that it saves reads even where rows and columns would not.
    """
    (m, n), traits = matrix.shape, matrix.traits
    if matrix.ledger:
        return bool(matrix.ledger.affords_pass)
    if traits.computed:
        return m * n <= (_MOST_COMPILED if traits.compiled else _MOST_COMPUTED)
    if not traits.cheap_entries or matrix._source.product_cost() <= _MOST_STORED:
        return True
    side = math.isqrt(m + n)
    sample = (Aim.PROBES, n), (m, Aim.PROBES), (side, side), (side, side)  # a sampled check's
    return not by_chunks and sum(matrix.share_read(*block) for block in sample) >= MUCH_READ


def has_read_much(matrix: Matrix) -> bool:
    if matrix.ledger:
        return bool(matrix.ledger.affords_pass)
    return matrix.entries_read >= MUCH_READ * matrix._source.product_cost()


@attrs.define
class _Choice:
    """The estimator of a run, which all its checks share."""

    estimator: Any
    may_widen: bool
    has_widened: bool = False
    was_used: bool = False


class Check:
    """The caller's check. Call it on an answer; the last verdict is kept, to save a second pass.

    A sampling one that "auto" chose becomes the full one once the run has read much anyway.
    """

    def __init__(self, _task: Any, _estimator: Any, _auto: bool, _rng: np.random.Generator) -> None:
        self.rng = _rng
        """Its own random stream, so that the choice of a check changes no result."""
        self._task, self._choice = _task, _Choice(_estimator, _auto)
        self._examine: Callable[[Check, Any], Any] = _task.examine
        self._last: tuple[Any, Any, Any] | None = None  # the answer, estimator and verdict
        self._on_svd: Any = None  # the last verdict on an SVD, from which a CUR may be built

    @property
    def estimator(self) -> Any:
        """The component that checks. The report names it only if the run asked for it here."""
        self._choice.was_used = True
        return self._choice.estimator

    @estimator.setter
    def estimator(self, estimator: Any) -> None:
        self._choice.estimator = estimator

    @property
    def samples(self) -> bool:
        """Whether it skips entries."""
        return bool(getattr(self._choice.estimator, "sublinear", False))

    def __call__(self, answer: Any) -> Any:
        while self._widens() or not self._has_seen(answer):
            self._last = None
            hooks.notify(hooks.Progress(stage="checking", rank=getattr(answer, "rank", None)))
            self._record(answer, self._examine(self, answer))
        assert self._last is not None
        return self._last[2]

    def estimate(self, matrix: Matrix, approximation: Any, tol: float | None) -> ErrorEstimate:
        """Its estimate for any approximation of any matrix, to be compared with `tol`."""
        return estimate_of(self, matrix, approximation, tol)

    def _by(self, examine: Callable[["Check", Any], Any]) -> "Check":
        """For a problem within the run: the same estimator and stream, applied by `examine`."""
        inner = copy.copy(self)
        inner._examine, inner._last, inner._on_svd = examine, None, None
        return inner

    def _has_seen(self, answer: Any) -> bool:
        last = self._last
        return last is not None and last[0] is answer and last[1] is self._choice.estimator

    def _record(self, answer: Any, verdict: Any) -> None:
        self._last = answer, self._choice.estimator, verdict

    def _widens(self) -> bool:
        due = self._choice.may_widen and self.samples and self._task.has_read_much()
        if due:
            self._widen()
        return bool(due)

    def _widen(self) -> None:
        choice = self._choice
        choice.estimator = self._task.checks.resolve(self._task.full_check)
        choice.has_widened, choice.may_widen = choice.may_widen, False


def chosen_check(task: Any, spec: Any, rng: np.random.Generator) -> Check | None:
    if spec is None:
        return None
    if auto := is_auto(spec):
        ledger = getattr(task.matrix, "ledger", None)
        is_full = task.affords_pass() and (not ledger or ledger.can_complete())
        spec = task.full_check if is_full else task.sampled_check
    return Check(task, task.checks.resolve(spec), auto, rng)


def as_job(check: Check) -> dict[str, Any] | None:
    """The check's terms, if a backend or a ledger may make it in its own way."""
    return check.estimator.as_job() if hasattr(check.estimator, "as_job") else None


def estimate_of(check: Check, matrix: Matrix, answer: Any, tol: float | None) -> ErrorEstimate:
    is_costly = getattr(matrix, "ledger", None) and not matrix.ledger.affords_pass
    if is_costly and hasattr(answer, "discarded") and check.samples and as_job(check):
        estimate = matrix.ledger.estimate(matrix, answer)
    elif tol and hasattr(check.estimator, "decide"):  # which looks closer where the call is close
        estimate = check.estimator.decide(matrix, answer, tol, check.rng)
    else:
        estimate = check.estimator.estimate(matrix, answer, check.rng)
    if not isinstance(estimate, ErrorEstimate) or not estimate.error >= 0:
        raise PluginError(f"{check.estimator!r} returned {estimate!r}, not an ErrorEstimate >= 0.")
    if check.samples and not is_costly and isinstance(matrix, Matrix):
        return raised_by_correction(estimate, matrix, answer, check.rng)
    return estimate
