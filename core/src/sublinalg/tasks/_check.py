"""The check of a run, and the rule for the default one."""

import math
from typing import Any

import numpy as np

from sublinalg._matrix.matrix import Matrix
from sublinalg._plugins import hooks
from sublinalg.linalg import Aim

# The most entries that the default check reads: some seconds of storage, or one of a function.
_MOST_STORED, _MOST_COMPILED, _MOST_COMPUTED = 2**32, 2**28, 2**24
MUCH_READ = 1 / 4  # of the entries; a pass then makes a run at most five times as long


def affords_pass(matrix: Matrix, *, by_chunks: bool = False) -> bool:
    """Whether the default check reads every entry, as it should since measured data has outliers.

    A backend samples `by_chunks`, so that it saves reads even where rows and columns would not.
    """
    (m, n), traits = matrix.shape, matrix.traits
    if traits.computed:
        return m * n <= (_MOST_COMPILED if traits.compiled else _MOST_COMPUTED)
    if not traits.cheap_entries or matrix._source.product_cost() <= _MOST_STORED:
        return True
    side = math.isqrt(m + n)
    sample = (Aim.PROBES, n), (m, Aim.PROBES), (side, side), (side, side)  # a sampled check's
    return not by_chunks and sum(matrix.share_read(*block) for block in sample) >= MUCH_READ


class Check:
    """The caller's check. Call it on an answer; the last verdict is kept, to save a second pass.

    A sampling one that "auto" chose becomes the full one once the run has read much anyway.
    """

    def __init__(self, _task: Any, _estimator: Any, _auto: bool, _rng: np.random.Generator) -> None:
        self.estimator = _estimator
        """The component that checks."""
        self.rng = _rng
        """Its own random stream, so that the choice of a check changes no result."""
        self._task, self._auto, self._widened = _task, _auto, False
        self._last: tuple[Any, Any] | None = None

    @property
    def samples(self) -> bool:
        """Whether it skips entries."""
        return bool(getattr(self.estimator, "sublinear", False))

    def __call__(self, answer: Any) -> Any:
        while self._widens() or self._last is None or self._last[0] is not answer:
            self._last = None
            hooks.notify(hooks.Progress(stage="checking", rank=getattr(answer, "rank", None)))
            self._last = answer, self._task.examine(self, answer)
        return self._last[1]

    def _widens(self) -> bool:
        due = self._auto and self.samples and self._task.has_read_much()
        if due:
            self._widen()
        return bool(due)

    def _widen(self) -> None:
        self.estimator = self._task.checks.resolve(self._task.full_check)
        self._widened, self._auto = self._auto, False
