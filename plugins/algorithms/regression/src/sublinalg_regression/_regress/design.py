"""An intercept that is neither penalized nor swamped, posed as a plain least-squares problem."""

import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from sublinalg import InputError, Matrix, as_matrix, remote
from sublinalg.protocols import Array
from sublinalg.sources import Source
from sublinalg_regression._normal import gathered

_SAMPLE = 255


@attrs.frozen(kw_only=True, eq=False)
class Design:
    """A weighted `matrix` and `rhs`, and the way back from their solution."""

    matrix: Matrix
    rhs: Matrix
    shift: Array | None = None
    """What was subtracted from each column of X, and from each of y; None without an intercept."""
    rhs_shift: Array | None = None
    constant: float = 0.0
    """The value of a last column that carries the intercept, or 0 if there is none."""
    total_weight: float

    @property
    def eliminated(self) -> int:
        """1 if the intercept has taken a row, rather than been given a column."""
        return int(self.shift is not None and not self.constant)

    @property
    def offsets(self) -> Array | None:
        if self.shift is None or not self.constant:
            return None
        return np.append(np.abs(self.shift).astype(float) * math.sqrt(self.total_weight), 0)

    def unshifted(self, x: Array) -> Array:
        """The coefficients and, in a last row, the intercept less `rhs_shift`. It is linear."""
        coef = x[:-1] if self.constant else x
        intercept = self.constant * x[-1] - (0 if self.shift is None else self.shift @ coef)
        return np.vstack([coef, intercept])


def design_of(
    X: Matrix,
    y: Matrix,
    roots: Array | None,
    *,
    ridge: float,
    intercept: bool,
    samples: bool,
    holds: bool,
) -> Design:
    """`samples` says that the solver may need only a few rows, and `holds` that it would hold a
    wide X as a dense array."""
    m, d = X.shape
    total = m if roots is None else float(np.sum(roots.astype(float) ** 2))
    if not intercept:
        return Design(matrix=_weighted(X, roots), rhs=_weighted(y, roots), total_weight=total)
    if m <= d and holds:
        return _reflected(X, y, roots, total)
    # A store is asked for one run of rows, since scattered ones would take all its chunks.
    count, is_stored = (
        m if roots is None else np.count_nonzero(roots),
        not X.traits.resident and not X.traits.computed,
    )
    places = (
        np.arange(min(count, _SAMPLE))
        if is_stored
        else np.unique(np.linspace(0, count - 1, _SAMPLE).astype(np.intp))
    )
    rows = places if roots is None else np.flatnonzero(roots)[places]
    rhs_shift = _medians(y.block(rows, slice(None)))
    pieces = X.nonzeros() if X.traits.resident else None
    if pieces is not None:
        sparse, shift = _shifted_sparse(gathered(pieces, X.shape, math.inf))
        size = float(np.abs(sparse.data).max(initial=0))
    elif X.traits.cheap_products:  # a shift would cancel only in the products
        shift = np.zeros(d, X.dtype)
        size = float(np.abs(X.matmat(np.random.default_rng(0).standard_normal(d))).max())
    else:
        shift = _medians(sample := X.block(rows, slice(None)))
        size = float(max(np.abs(sample - shift).max(), np.abs(shift).max() * 2**-10))
    constant = _dwarfing(max(size * math.sqrt(d), math.sqrt(ridge / total)), X.dtype)
    if pieces is not None:
        matrix = _weighted(as_matrix(_with_column(sparse, constant)), roots)
    else:
        matrix = _shifted(X, shift, constant, roots)
    if X.col_labels is not None:
        matrix = matrix.with_metadata(col_labels=[*X.col_labels, "intercept"])
    if y.traits.resident and not samples:
        values = y.to_dense().astype(np.result_type(y.dtype, float)) - rhs_shift
        rhs = as_matrix(values if roots is None else values * roots[:, None])
    else:
        rhs = _shifted(y, rhs_shift, 0, roots)
    return Design(
        matrix=matrix,
        rhs=rhs,
        shift=shift,
        rhs_shift=rhs_shift,
        constant=constant,
        total_weight=total,
    )


def _weighted(matrix: Matrix, roots: Array | None) -> Matrix:
    return matrix if roots is None else matrix.affine(row_scales=roots)


def _medians(sample: Array) -> Array:
    """Entries of the columns, which are therefore subtracted exactly from those near them."""
    return np.array(np.partition(sample, len(sample) // 2, axis=0)[len(sample) // 2])


def _dwarfing(size: float, dtype: np.dtype) -> float:
    """A constant so large that its coefficient adds less than rounding to the penalty and to the
    solution's norm. The solvers scale columns, so its size does no harm."""
    precision = np.finfo(dtype)
    exponent = math.frexp(size or 1.0)[1] + precision.nmant // 2 + 12
    if exponent >= precision.maxexp - 8:
        raise InputError(f"X or the ridge is too large for {dtype}. Scale it down.")
    return math.ldexp(1, exponent)


def _shifted_sparse(rows: Any) -> tuple[Any, Array]:
    """Only a column with no zeros is shifted, which adds no entry."""
    m, d = rows.shape
    shift = np.zeros(d, rows.dtype)
    if (full := np.flatnonzero(np.bincount(rows.indices, minlength=d) == m)).size == 0:
        return rows, shift
    rows = rows.copy()
    rows.sum_duplicates()
    full = full[np.bincount(rows.indices, minlength=d)[full] == m]
    shift[full] = _medians(rows[:: -(-m // _SAMPLE)][:, full].toarray())
    rows.data -= shift[rows.indices]
    return rows, shift


def _with_column(rows: Any, constant: float) -> Any:
    column = scipy.sparse.csr_array(np.full((rows.shape[0], 1), constant, rows.dtype))
    return scipy.sparse.hstack([rows, column], format="csr")


def _shifted(X: Matrix, shift: Array, constant: float, roots: Array | None) -> Matrix:
    if not (X.traits.remote or X.traits.cheap_products):
        return Matrix.from_source(_Shifted(X, shift, constant, roots))
    m, d = X.shape
    if not constant:
        return _weighted(X.affine(update=(np.ones(m, X.dtype), -shift.conj())), roots)
    widened = X.part(cols=np.append(np.arange(d), 0))  # its first column again, to be overwritten
    update = np.ones(m, X.dtype), np.append(-shift.conj(), constant).astype(X.dtype)
    return _weighted(widened.affine(col_scales=np.arange(d + 1) < d, update=update), roots)


class _Shifted(Source):
    """X - shift, then any constant column, with its rows weighted. It holds nothing of length m
    but the weights, and copies an entry once."""

    def __init__(self, X: Matrix, shift: Array, constant: float, roots: Array | None) -> None:
        self._X, self._shift, self._constant, self._roots = X, shift, constant, roots
        m, d = X.shape
        self.shape, self.dtype = (m, d + bool(constant)), X.dtype
        self.traits = attrs.evolve(X.traits, in_place=False, hermitian=False)
        if X.traits.stored:
            self.chunk_shape = max(round(X.share_read(1, d) * m), 1), self.shape[1]

    def read(self, rows: Array | slice, cols: Array | slice, block: Array) -> None:
        d = self._X.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(cols, slice):
                own = slice(cols.start, min(cols.stop, d))
                count = max(own.stop - own.start, 0)
                if count:
                    self._X.block(rows, own, out=block[:, :count])
                    block[:, :count] -= self._shift[own]
                block[:, count:] = self._constant
            else:
                own_cols = np.minimum(cols, d - 1)
                block[...] = self._X.block(rows, own_cols) - self._shift[own_cols]
                block[:, cols == d] = self._constant
            if self._roots is not None:
                block *= self._roots[rows, None]

    def __getstate__(self) -> dict[str, Any]:
        """A cluster's workers compute a function's entries themselves."""
        return vars(self) | {"_X": remote.detached(self._X)}


def _reflected(X: Matrix, y: Matrix, roots: Array | None, total: float) -> Design:
    """For a wide X, where a huge column would make the rows look dependent.

    A Householder reflection takes the constant column to one row, which is dropped. For the other
    rows it amounts to a shift. Centring would leave a dependent row of rounding errors.
    """
    m = X.shape[0]
    shares = (np.ones(m) if roots is None else roots.astype(float) ** 2) / total
    pivot = int(shares.argmax())
    others = np.delete(np.arange(m), pivot) if m > 1 else [0]  # a lone row stays, as zeros

    def reflect(matrix: Matrix) -> tuple[Matrix, Array]:
        values = matrix.to_dense()
        first = values[pivot].copy()
        values -= first  # which leaves exact zeros of a constant column
        mean = shares @ values
        values = values[others]
        values -= mean / (1 + math.sqrt(shares[pivot]))
        if roots is not None:
            values *= roots[others, None]
        return as_matrix(values), first + mean

    (matrix, shift), (rhs, rhs_shift) = reflect(X), reflect(y)
    matrix = matrix.with_metadata(col_labels=X.col_labels)
    return Design(matrix=matrix, rhs=rhs, shift=shift, rhs_shift=rhs_shift, total_weight=total)
