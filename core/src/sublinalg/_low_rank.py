"""`LowRank`: a matrix held as thin factors."""

import copy
import math
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sublinalg import _archive, linalg, threads
from sublinalg._as_matrix import as_matrix
from sublinalg._errors import InputError
from sublinalg._indexing import select
from sublinalg._matrix import Matrix, operand
from sublinalg._report import Report
from sublinalg._request import Accuracy
from sublinalg._types import Array, Indices, numeric_array, read_only, unformed, working_dtype
from sublinalg.linalg._norms import all_finite

if TYPE_CHECKING:
    from sublinalg._cur import CUR

    _Operator = LinearOperator[Any]
else:
    _Operator = LinearOperator

_SLACK = 1.05  # a few spare vectors are not worth a copy
_ENTRIES_PER_THREAD = 2**20


def chained_factors(*factors: ArrayLike) -> list[Array]:
    """Finite 2-D arrays that can be multiplied in this order, in one dtype and read-only."""
    arrays = [numeric_array(factor, "A factor") for factor in factors]
    shapes = [array.shape for array in arrays]
    if any(len(shape) != 2 for shape in shapes) or (
        [shape[1] for shape in shapes[:-1]] != [shape[0] for shape in shapes[1:]]
    ):
        raise InputError(
            f"Factors of shapes {shapes} cannot be multiplied. Give 2-D arrays that can."
        )
    dtype = np.result_type(*(working_dtype(array.dtype) for array in arrays))
    arrays = [read_only(array.astype(dtype, copy=False)) for array in arrays]
    if not all(map(all_finite, arrays)):
        raise InputError("A factor holds inf or NaN. Replace those entries, or scale the matrix.")
    return arrays


def _is_orthonormal(basis: Array) -> bool:
    """Tested on one random vector. Checks and truncation rely on the singular values."""
    x = np.random.default_rng(0).standard_normal((basis.shape[1], 1)).astype(basis.dtype)
    back = linalg.adjoint_multiply(basis, linalg.multiply(basis, x))
    return linalg.norm(back - x) <= math.cbrt(np.finfo(basis.dtype).eps) * linalg.norm(x)


def _compact(array: Array) -> Array:
    """`array`, copied if it is a view that would keep a much larger allocation alive."""
    larger = isinstance(array.base, np.ndarray) and array.base.nbytes > _SLACK * array.nbytes
    return read_only(array.copy(order="K")) if larger else array


def _signed(u: Array, vh: Array, *, copy: bool) -> tuple[Array, Array]:
    """The same singular vectors, turned so that the largest entry in each row of `vh` is > 0."""
    parts = np.array_split(vh, min(vh.size // _ENTRIES_PER_THREAD, len(vh)) + 1)
    largest = np.arange(len(vh)), np.concatenate([np.abs(part).argmax(axis=1) for part in parts])
    turns = np.sign(vh[largest])
    if not copy and (turns == 1).all():
        return _compact(u), _compact(vh)
    u, vh = _scaled(u, turns), _scaled(vh.T, turns.conj()).T
    vh[largest] = vh[largest].real
    return u, vh


def _scaled(tall: Array, scales: Array) -> Array:
    """`tall * scales`. Most of the time goes to touching new memory, which threads can share."""
    if tall.size < _ENTRIES_PER_THREAD:
        return np.asarray(tall * scales)
    result = np.empty_like(tall)
    workers = min(threads.available(), tall.size // _ENTRIES_PER_THREAD + 1)
    edges = np.linspace(0, len(tall), workers + 1).astype(np.intp).tolist()

    def scale(rows: slice) -> None:
        np.multiply(tall[rows], scales, out=result[rows])

    threads.run_all(scale, list(map(slice, edges, edges[1:])), workers)
    return result


class LowRank(_Operator):
    """The m x n matrix `left @ right`, never formed. It is a SciPy `LinearOperator`.

    The factors are kept by reference, and must not be changed afterwards.
    """

    _value_errors: Array | None = None
    _is_signed = False
    _is_transposed = False  # its stored vectors then follow the sign rule on the wrong side

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        self._adopt(*chained_factors(left, right))

    def _adopt(self, left: Array, right: Array) -> None:
        self._left, self._right = left, right
        operator: Any = super()  # SciPy's stubs leave out this constructor
        operator.__init__(self._left.dtype, (self._left.shape[0], self._right.shape[1]))
        self._values: Array | None = None  # between the factors, when they are orthonormal
        self._svd_form: LowRank | None = None
        self._discarded: LowRank | None = None
        self._report = Report()

    @staticmethod
    def from_svd(u: ArrayLike, s: ArrayLike, vh: ArrayLike) -> "LowRank":
        """`u @ diag(s) @ vh`. Both `u` and `vh.T` must have orthonormal columns."""
        result = LowRank(u, vh)
        values = numeric_array(s, "s")
        if (
            values.shape != (result.rank,)
            or np.iscomplexobj(values)
            or not np.all(np.isfinite(values) & (values >= 0))
            or np.any(values[1:] > values[:-1])
        ):
            raise InputError(f"s must be {result.rank} finite numbers >= 0, the largest first.")
        if not (_is_orthonormal(result._left) and _is_orthonormal(result._right.T)):
            raise InputError("u and vh are not orthonormal. Use LowRank(u * s, vh).")
        result._values = read_only(values.astype(result._left.real.dtype))
        return result

    @property
    def rank(self) -> int:
        """The factors' inner dimension."""
        return int(self._left.shape[1])

    @property
    def report(self) -> Report:
        return self._report

    @property
    def discarded(self) -> "LowRank | None":
        """What `truncate` cut off to make this matrix, and so an exactly known part of its error.

        A check need only estimate the rest, which makes it far more precise. The results of
        `approximate` and `cur` no longer hold it.
        """
        return self._discarded

    def svd(self, *, copy: bool = True) -> tuple[Array, Array, Array]:
        """The thin SVD (U, s, Vh), from the factors alone, in O((m + n) rank^2) flops at most.

        The entry of largest modulus in each row of Vh is real and positive. With `copy=False` the
        arrays are read-only views of this object's own; those that `from_svd` was given then keep
        their signs.
        """
        if not copy and self._is_transposed and self._svd_form is None:
            self._svd_form = self._with_factors(*self.svd())
        u, values, vh = self._thin_svd()
        if not copy:
            return u, values, vh
        if self._is_signed:
            ones = np.ones(len(values), values.dtype)
            return _scaled(u, ones), values.copy(), _scaled(vh.T, ones).T
        u, vh = _signed(u, vh, copy=True)
        return u, values.copy(), vh

    def found_by(self, method: str | None, *, value_errors: Array | None = None) -> Self:
        """For algorithms: this matrix, with the name of the method that found it for the report.

        `value_errors` says how far each singular value may be below the true one, and last, how
        large the next one may be. Only a projection onto the vectors of the shorter side may give
        them. The check confirms that it is one.
        """
        if value_errors is not None and not (
            np.shape(value_errors) == (self.rank + 1,) and (value_errors >= 0).all()
        ):
            raise InputError(f"value_errors must be {self.rank + 1} numbers >= 0.")
        result = copy.copy(self)
        result._report, result._value_errors = Report(method=method), value_errors
        return result

    def truncate(self, *, rank: int | None = None, tol: float | None = None) -> "LowRank":
        """The best approximation of this matrix of at most `rank`, or within `tol` of it."""
        Accuracy(rank=rank, tol=tol)
        values = self.svd(copy=False)[1]
        kept = linalg.truncation_rank(values, (tol or 0.0) * linalg.norm(values))
        kept = min(kept, rank or kept)
        result = self._terms(slice(kept))
        result._discarded = self._terms(slice(kept, None))
        return result

    def to_cur(
        self, matrix: object = None, *, rank: int | None = None, tol: float | None = None
    ) -> "CUR":
        """This approximation L, through at most `rank` columns and rows of `matrix`, or its own.

        Pivoting on L's singular vectors orders the columns and rows; the fewest are kept that
        reproduce L within `tol`. The nucleus is the best one for L, `pinv(C) L pinv(R)`. L is
        taken with its `discarded` part. Reads (m + n) k entries for k candidates. The error is
        typically a few times that of the truncated SVD of equal rank.
        """
        from sublinalg._to_cur import to_cur  # it builds a subclass of this one

        if matrix is None:
            matrix = Matrix.from_function(self.block, self.shape, dtype=self.dtype)
        return to_cur(as_matrix(matrix), self, rank, tol)

    def interpolative(
        self, matrix: object = None, *, tol: float | None = None
    ) -> tuple[Array, Array]:
        """Indices `cols` and coefficients T, where `T[:, cols]` is the identity.

        Given the matrix A, `A[:, cols] @ T` is within `tol` of it, by default the `tol` that made
        this result. That takes more columns than `rank` as a rule, which `sublinalg.cur` finds and
        checks. With no `tol` at all they are those of `to_cur`.

        Without A, `L[:, cols] @ T` is this matrix L itself, from `rank` columns and with no
        coefficient above 1.05 in modulus. Those T do not suit the columns of A.

        For rows, use the transposes.
        """
        if matrix is None:
            return (self if tol is None else self.truncate(tol=tol))._own_interpolative()
        from sublinalg._tasks import cur  # it makes results of this class

        source, tol = as_matrix(matrix), self.report.tol if tol is None else tol
        if tol is None or source.shape != self.shape:  # which `to_cur` refuses
            skeleton = self.to_cur(source)
        else:
            check = self.report.estimator if self.report.task else "auto"
            skeleton = cur(source, tol=tol, check=check, rng=self.report.seed or 0)
        x, y = skeleton.nucleus
        coefficients = linalg.multiply(x, linalg.multiply(y, np.asarray(skeleton.R)))
        coefficients[:, skeleton.cols] = np.eye(len(skeleton.cols))
        return skeleton.cols.copy(), coefficients

    def _own_interpolative(self) -> tuple[Array, Array]:
        vh = self.svd(copy=False)[2]
        cols = linalg.maxvol(vh.T)
        if cols.size == 0:
            return cols, vh.copy()
        coefficients = scipy.linalg.solve(vh[:, cols], vh)
        coefficients[:, cols] = np.eye(len(cols))
        return cols, coefficients

    def block(self, rows: Indices, cols: Indices) -> Array:
        """The submatrix at these indices, masks or slices."""
        left = self._left[select(rows, self.shape[0], "rows")]
        right = self._right[:, select(cols, self.shape[1], "cols")]
        if left.size <= right.size:
            return linalg.multiply(self._weigh(left.T).T, right)
        return linalg.multiply(left, self._weigh(right))

    def to_dense(self) -> Array:
        """All m n entries, in a new array."""
        return self.block(slice(None), slice(None))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the factors and the report to exactly `path`, atomically; `load` reads them."""
        kind, arrays = self._stored()
        _archive.write(path, {"kind": kind, "report": self.report.to_dict()}, arrays)

    def dot(self, x: Any) -> Any:
        if hasattr(x, "toarray"):  # sparse
            x = x.toarray()
        if isinstance(x, np.ndarray | list | tuple):
            product = self._matmat(operand(x, self.shape[1], self._left.dtype))
            return product[:, 0] if np.ndim(x) == 1 else product
        return super().dot(x)

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        return unformed(self, dtype)

    def __repr__(self) -> str:
        report = self.report
        error = (
            "unchecked" if report.error is None else f"error {report.error:.1e} ({report.check})"
        )
        shape = f"{self.shape[0]} x {self.shape[1]}"
        return f"<{type(self).__name__} {shape}, rank {self.rank}, {self.dtype}, {error}>"

    def _thin_svd(self) -> tuple[Array, Array, Array]:
        if self._svd_form is not None:
            return self._svd_form._thin_svd()
        if self._values is not None:
            return self._left, self._values, self._right
        u, values, vh = linalg.product_svd(self._left, self._right)
        u, vh = _signed(u, vh, copy=False)
        self._svd_form = LowRank.from_svd(u, values, vh)
        return self._thin_svd()

    def _spectrum(self) -> Array:
        """The singular values, in double precision."""
        return (self._thin_svd()[1] if self._values is None else self._values).astype(np.float64)

    def _weigh(self, block: Array) -> Array:
        return block if self._values is None else self._values[:, None] * block

    def _matmat(self, x: Array) -> Array:
        x = operand(x, self.shape[1], self._left.dtype)
        return linalg.multiply(self._left, self._weigh(linalg.multiply(self._right, x)))

    def _rmatmat(self, x: Array) -> Array:
        x = operand(x, self.shape[0], self._left.dtype)
        inner = self._weigh(linalg.adjoint_multiply(self._left, x))
        return linalg.adjoint_multiply(self._right, inner)

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x)

    def _with_factors(self, left: Array, values: Array | None, right: Array) -> "LowRank":
        """A plain `LowRank` of parts that are known to be valid, without another pass over them."""
        result = object.__new__(LowRank)
        result._adopt(read_only(left), read_only(right))
        result._values = None if values is None else read_only(values)
        return result

    def _terms(self, terms: slice) -> "LowRank":
        u, s, vh = self.svd(copy=False)
        return self._with_factors(u[:, terms], s[terms], vh[terms])

    def _transpose(self) -> "LowRank":
        result = self._with_factors(self._right.T, self._values, self._left.T)
        result._report, result._is_transposed = self._report, True
        return result

    def _adjoint(self) -> "LowRank":
        result = self._transpose()
        result._left, result._right = (
            read_only(result._left.conj()),
            read_only(result._right.conj()),
        )
        return result

    def _finished(self, report: Report) -> Self:
        """This matrix with its report, and without the workspace that it was cut from."""
        result = copy.copy(self)
        if self._values is None:
            factors = _compact(self._left), _compact(self._right)
        else:
            factors, result._is_signed = _signed(self._left, self._right, copy=False), True
        result._left, result._right = map(read_only, factors)
        result._discarded, result._value_errors, result._report = None, None, report
        return result

    def _stored(self) -> tuple[str, dict[str, Array]]:
        if self._values is None:
            return "factors", {"left": self._left, "right": self._right}
        return "svd", {"u": self._left, "s": self._values, "vh": self._right}
