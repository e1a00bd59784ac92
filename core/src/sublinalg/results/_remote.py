"""Results with a factor that is too tall to bring to this machine."""

import copy
from typing import Any, NoReturn, Self

import numpy as np

from sublinalg import linalg
from sublinalg._base.budget import require_room
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import length, select
from sublinalg._base.types import Array, Indices, operand, read_only
from sublinalg._runs.arguments import require_accuracy
from sublinalg._runs.report import Report
from sublinalg.results._low_rank import CUR, LowRank


def _is_lazy(x: object) -> bool:
    return hasattr(x, "chunks") and hasattr(x, "__array_function__")


class RemoteLowRank(LowRank):
    """`u @ diag(s) @ vh`, an SVD whose longer factor is a lazy array, such as Dask's.

    `svd` gives that array as it is. `L @ x` takes a NumPy or a lazy `x`, and is lazy where it has
    a row for each of the long side's. `save` writes the usual file, a band at a time. The factor
    lasts as long as the cluster that holds it.
    """

    _svd_form = None
    _turns: Array | None = None  # that give the vectors their signs

    def __init__(self, u: Any, s: Array, vh: Any) -> None:
        self._start(u.dtype, (u.shape[0], vh.shape[1]))
        self._left, self._right = (x if _is_lazy(x) else read_only(x) for x in (u, vh))
        self._values: Array = read_only(s)
        self._discarded, self._report = None, Report()

    def gather(self) -> LowRank:
        """This result with both factors on this machine, and the same report."""
        size = sum(self.shape) * self.rank * self._left.dtype.itemsize
        require_room("The result", size, "Use .svd() or .save().")
        return self._gathered()._settled(self.report)

    def svd(self, *, copy: bool = True) -> tuple[Any, Array, Any]:
        """The thin SVD (U, s, Vh), with the longer of U and Vh lazy."""
        if self._turns is None:
            places = np.asarray(abs(self._right).argmax(axis=1))
            self._turns = np.sign(np.asarray(self._right[:, places]).diagonal())
        values = self._values.copy() if copy else self._values
        return self._left * self._turns, values, self._right * self._turns.conj()[:, None]

    def truncate(self, *, rank: int | None = None, tol: float | None = None) -> "RemoteLowRank":
        require_accuracy(rank, tol)
        kept = linalg.truncation_rank(self._values, (tol or 0.0) * linalg.norm(self._values))
        terms = slice(min(kept, rank or kept))
        return RemoteLowRank(self._left[:, terms], self._values[terms], self._right[terms])

    def to_cur(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("A factor is on the cluster. Call .gather() first, or use sublinalg.cur.")

    def interpolative(self, matrix: object = None, *, tol: float | None = None) -> NoReturn:
        raise InputError("A factor is on the cluster. Call .gather() first.")

    def block(self, rows: Indices, cols: Indices) -> Array:
        down, across = select(rows, self.shape[0], "rows"), select(cols, self.shape[1], "cols")
        size = length(down) * length(across) * self._left.dtype.itemsize
        require_room("The block", size, "Ask for less.")
        left, right = np.asarray(self._left[down]), np.asarray(self._right[:, across])
        return linalg.multiply(left * self._values, right)

    def dot(self, x: Any) -> Any:
        if hasattr(x, "toarray"):  # sparse
            x = x.toarray()
        if not (_is_lazy(x) or isinstance(x, np.ndarray | list | tuple)):
            return super().dot(x)
        if not _is_lazy(x):
            block = operand(x, self.shape[1], self._left.dtype)
        elif x.ndim in (1, 2) and x.shape[0] == self.shape[1]:
            block = x[:, None] if x.ndim == 1 else x
        else:
            raise InputError(
                f"Cannot multiply by an array of shape {x.shape}. "
                f"Give a vector or a 2-D array with {self.shape[1]} rows."
            )
        product = self._left @ self._weigh(np.asarray(self._right @ block))
        return product[:, 0] if np.ndim(x) == 1 else product

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, on the cluster>"

    def _gathered(self) -> LowRank:
        return LowRank.from_svd(self._left, self._values, self._right)

    def _matmat(self, x: Array) -> Array:
        return np.asarray(self.dot(x.reshape(len(x), -1)))

    def _rmatmat(self, x: Array) -> Array:
        return self._adjoint()._matmat(x)

    def _transpose(self) -> "RemoteLowRank":
        return RemoteLowRank(self._right.T, self._values, self._left.T).with_report(
            self._report._derived()
        )

    def _adjoint(self) -> "RemoteLowRank":
        result = RemoteLowRank(self._right.conj().T, self._values, self._left.conj().T)
        return result.with_report(self._report._derived())

    def _settled(self, report: Report) -> Self:
        result = copy.copy(self)
        result._value_errors, result._report = None, report
        return result


class RemoteCUR(RemoteLowRank, CUR):
    """A `CUR` whose longer of `C` and `R` is lazy, with the `svd` of the same product."""

    def __init__(
        self,
        *,
        rows: Array,
        cols: Array,
        C: Any,
        nucleus: tuple[Array, Array],
        R: Any,
        svd: tuple[Any, Array, Any],
    ) -> None:
        super().__init__(*svd)
        self._rows, self._cols, self._x, self._y = map(read_only, (rows, cols, *nucleus))
        self._c, self._r = (x if _is_lazy(x) else read_only(x) for x in (C, R))
        self._labels = None, None

    def _gathered(self) -> CUR:
        result = CUR(rows=self.rows, cols=self.cols, C=self.C, nucleus=self.nucleus, R=self.R)
        result._labels = self._labels
        return result
