"""What the results that stand for a matrix have in common."""

import copy
from typing import TYPE_CHECKING, Any, Self

from scipy.sparse.linalg import LinearOperator

from sublinalg._base.labels import require_operand_labels
from sublinalg._base.types import Array, DType, Indices, unformed
from sublinalg._runs.report import Report
from sublinalg.results._result import Result

if TYPE_CHECKING:
    _Operator = LinearOperator[Any]
else:
    _Operator = LinearOperator


class OperatorResult(Result, _Operator):
    """A result that is a SciPy `LinearOperator`. The manual's page on tasks says what to give."""

    _report: Report
    _DERIVED: tuple[str, ...] = ()
    """Attributes that are left out of a copy or a pickle."""
    _axes: tuple[Array | None, Array | None] = None, None
    """The labels of the task's input. No copy has them, since one may be transposed."""

    if TYPE_CHECKING:

        @property
        def rank(self) -> int: ...

        def block(self, rows: Indices, cols: Indices) -> Array: ...

    @property
    def report(self) -> Report:
        return self._report

    def with_report(self, report: Report) -> Self:
        result = copy.copy(self)
        result._report, result._axes = report, self._axes
        return result

    def summary(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "dtype": str(self.dtype), "rank": self.rank}

    def to_dense(self) -> Array:
        """All entries, in a new array."""
        return self.block(slice(None), slice(None))

    def __matmul__(self, x: Any) -> Any:
        self._require_col_labels(x)
        return super().__matmul__(x)

    def _require_col_labels(self, x: Any) -> None:
        require_operand_labels(self._axes[1], x)

    def _require_row_labels(self, b: Any) -> None:
        require_operand_labels(self._axes[0], b)

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        return unformed(self, dtype)

    def __repr__(self) -> str:
        error, check = self.report.error, self.report.check
        seen = "unchecked" if error is None else f"error {error:.1e} ({check})"
        shape = f"{self.shape[0]} x {self.shape[1]}"
        return f"<{type(self).__name__} {shape}, rank {self.rank}, {self.dtype}, {seen}>"

    def _start(self, dtype: DType, shape: tuple[int, int]) -> None:
        operator: Any = super()  # SciPy's stubs leave out this constructor
        operator.__init__(dtype, shape)

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x)  # type: ignore[attr-defined, no-any-return]

    # What SciPy keeps in an operator differs between its versions, so it is made anew.
    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_xp", "_axes", *self._DERIVED)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start(state["dtype"], state["shape"])
