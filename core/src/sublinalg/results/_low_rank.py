"""`LowRank`, a matrix held as thin factors, and `CUR`. Each makes the other."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sublinalg import linalg
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import expand, select
from sublinalg._base.labels import Names, label_objects, labels_from_json, labels_to_json, names
from sublinalg._base.types import Array, Indices, numeric_array, operand, read_only
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix
from sublinalg._matrix.selection import column_labels
from sublinalg._runs.arguments import require_accuracy
from sublinalg._runs.report import Report
from sublinalg._runs.stack import Stack
from sublinalg.results._factors import chained_factors, compact, is_orthonormal, scaled, signed
from sublinalg.results._operator import OperatorResult
from sublinalg.results._skeleton import skeleton

_UNCHECKED = Report()


class LowRank(OperatorResult):
    """An m x n product of two thin factors, never formed. It is a SciPy `LinearOperator`.

    `svd()` gives factors. The two that it is made from are kept by reference, and must not change.
    """

    _value_errors: Array | None = None
    _is_signed = False
    _is_transposed = False  # its stored vectors then follow the sign rule on the wrong side

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        self._adopt(*chained_factors(left, right))

    def _adopt(self, left: Array, right: Array) -> None:
        self._left, self._right = left, right
        self._start(left.dtype, (left.shape[0], right.shape[1]))
        self._values: Array | None = None  # between the factors, when they are orthonormal
        self._svd_form: LowRank | None = None
        self._discarded: LowRank | None = None
        self._report = _UNCHECKED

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
        if not (is_orthonormal(result._left) and is_orthonormal(result._right.T)):
            raise InputError("u and vh are not orthonormal. Use LowRank(u * s, vh).")
        result._values = read_only(values.astype(result._left.real.dtype))
        return result

    @property
    def rank(self) -> int:
        """The factors' inner dimension."""
        return int(self._left.shape[1])

    @functools.cached_property
    def kind(self) -> str:
        return str(self.to_saved()[0]["kind"])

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
            return scaled(u, ones), values.copy(), scaled(vh.T, ones).T
        u, vh = signed(u, vh, copy=True)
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
        require_accuracy(rank, tol)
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
        require_accuracy(rank, tol)
        if matrix is None:
            matrix = Matrix.from_function(self.block, self.shape, dtype=self.dtype)
        source = as_matrix(matrix)
        if self.shape != source.shape:
            raise InputError(f"The shapes {self.shape} and {source.shape} must be equal.")
        parts = [part.svd(copy=False) for part in (self, self.discarded) if part]
        return CUR(**skeleton(source, parts, rank, tol))._named_after(source)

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
        source, tol = as_matrix(matrix), self.report.tol if tol is None else tol
        if tol is None or source.shape != self.shape:  # which `to_cur` refuses
            skeleton = self.to_cur(source)
        else:
            check = self.report.estimator if self.report.algorithm else "auto"
            skeleton = Stack("cur", tol=tol, check=check, rng=self.report.seed or 0).run(source)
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

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"singular_values": self._spectrum().tolist()}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        if self._values is None:
            return {"kind": "factors"}, {"left": self._left, "right": self._right}
        return {"kind": "svd"}, {"u": self._left, "s": self._values, "vh": self._right}

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Report
    ) -> "LowRank":
        if header["kind"] == "svd":
            return LowRank.from_svd(arrays["u"], arrays["s"], arrays["vh"])._settled(report)
        return LowRank(arrays["left"], arrays["right"])._settled(report)

    def dot(self, x: Any) -> Any:
        if hasattr(x, "toarray"):  # sparse
            x = x.toarray()
        if isinstance(x, np.ndarray | list | tuple):
            product = self._matmat(operand(x, self.shape[1], self._left.dtype))
            return product[:, 0] if np.ndim(x) == 1 else product
        return super().dot(x)

    def _thin_svd(self) -> tuple[Array, Array, Array]:
        if self._svd_form is not None:
            return self._svd_form._thin_svd()
        if self._values is not None:
            return self._left, self._values, self._right
        u, values, vh = linalg.product_svd(self._left, self._right)
        u, vh = signed(u, vh, copy=False)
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
        result._report, result._is_transposed = self._report._derived(), True
        return result

    def _adjoint(self) -> "LowRank":
        result = self._transpose()
        result._left = read_only(result._left.conj())
        result._right = read_only(result._right.conj())
        return result

    def _settled(self, report: Report) -> Self:
        """This matrix with its report, and without the workspace that it was cut from."""
        result = copy.copy(self)
        if self._values is None:
            factors = compact(self._left), compact(self._right)
        else:
            factors, result._is_signed = signed(self._left, self._right, copy=False), True
        result._left, result._right = map(read_only, factors)
        result._discarded, result._value_errors, result._report = None, None, report
        return result


class CUR(LowRank):
    """`C @ X @ Y @ R`, where `C = A[:, cols]`, `R = A[rows]` and `(X, Y)` is the `nucleus`.

    The nucleus is as ill-conditioned as the approximation is accurate, so it stays factored and
    the product is taken as `(C X) (Y R)`.
    """

    def __init__(
        self,
        *,
        rows: ArrayLike,
        cols: ArrayLike,
        C: ArrayLike,
        nucleus: tuple[ArrayLike, ArrayLike],
        R: ArrayLike,
    ) -> None:
        self._c, self._x, self._y, self._r = chained_factors(C, *nucleus, R)
        self._rows = read_only(expand(select(rows, self._c.shape[0], "rows")))
        self._cols = read_only(expand(select(cols, self._r.shape[1], "cols")))
        if (len(self._rows), len(self._cols)) != (self._r.shape[0], self._c.shape[1]):
            raise InputError("Give one index for each row of R and for each column of C.")
        self._labels: tuple[Names, Names] = None, None
        super().__init__(linalg.multiply(self._c, self._x), linalg.multiply(self._y, self._r))

    @property
    def rows(self) -> Array:
        return self._rows

    @property
    def cols(self) -> Array:
        return self._cols

    @property
    def row_labels(self) -> Names:
        """The labels of the chosen rows, if the matrix had labels for its rows."""
        return self._labels[0]

    @property
    def col_labels(self) -> Names:
        return self._labels[1]

    @property
    def C(self) -> Array:
        return self._c

    @property
    def R(self) -> Array:
        return self._r

    @property
    def nucleus(self) -> tuple[Array, Array]:
        return self._x, self._y

    @property
    def U(self) -> Array:
        """The nucleus multiplied out. `C @ U @ R` is good to about sqrt(eps) only."""
        return linalg.multiply(self._x, self._y)

    def summary(self) -> dict[str, Any]:
        skeleton = {"rows": self._rows.tolist(), "cols": self._cols.tolist()}
        return (
            super().summary()
            | skeleton
            | {"row_labels": names(self.row_labels), "col_labels": names(self.col_labels)}
        )

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"rows": self._rows, "cols": self._cols, "c": self._c, "r": self._r}
        labels = {key: labels_to_json(getattr(self, key)) for key in ("row_labels", "col_labels")}
        return {"kind": "cur", **labels}, arrays | {"x": self._x, "y": self._y}

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Report
    ) -> "CUR":
        rows, cols, c, x, y, r = (arrays[name] for name in ("rows", "cols", "c", "x", "y", "r"))
        result = CUR(rows=rows, cols=cols, C=c, nucleus=(x, y), R=r)
        result._labels = (
            labels_from_json(header.get("row_labels"), len(rows)),
            labels_from_json(header.get("col_labels"), len(cols)),
        )
        return result._settled(report)

    def _named_after(self, matrix: Matrix) -> Self:
        rows, cols = matrix.row_labels, column_labels(matrix)
        self._labels = (
            None if rows is None else label_objects(rows[self._rows]),
            None if cols is None else label_objects(cols[self._cols]),
        )
        return self
