"""`Hierarchical`: a square matrix held in HSS form."""

import contextlib
import copy
import functools
import math
import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sublinalg import _archive, linalg
from sublinalg._errors import AccuracyWarning, InputError
from sublinalg._indexing import expand, select
from sublinalg._matrix import operand
from sublinalg._report import Report
from sublinalg._types import Array, DType, Indices, numeric_array, unformed, working_dtype
from sublinalg.hierarchy._cholesky import Cholesky
from sublinalg.hierarchy._form import Form, Level
from sublinalg.hierarchy._singularity import SingularError, singular_value_bounds
from sublinalg.hierarchy._ulv import ULV
from sublinalg.linalg._norms import all_finite

if TYPE_CHECKING:
    _Operator = LinearOperator[Any]
else:
    _Operator = LinearOperator

# The error is spread over many singular values, so it moves one by far less than its norm.
_ERROR_IN_ONE_DIRECTION = 0.25


class Hierarchical(_Operator):
    """An n x n hierarchically semiseparable (HSS) matrix. It is a SciPy `LinearOperator`.

    `sublinalg.hierarchical` makes one. All methods use the caller's order of indices.

    A compressor builds it from the tree's `order`, the leaves' `diagonal` blocks and the `levels`
    from the leaves up to the root's children. The arrays are kept by reference.
    """

    def __init__(self, order: ArrayLike, diagonal: ArrayLike, levels: Sequence[Level]) -> None:
        form = Form(numeric_array(order, "order"), numeric_array(diagonal, "diagonal"), (*levels,))
        form.validate()
        stacks = [form.diagonal]
        for level in levels:
            stacks += [level.row_bases, level.col_bases, level.couplings]
        self._adopt(form.astype(working_dtype(np.result_type(*stacks))), Report())

    @property
    def rank(self) -> int:
        """The largest rank of an off-diagonal block."""
        return max((int(ranks.max()) for ranks in self.ranks), default=0)

    @property
    def ranks(self) -> list[Array]:
        """The rank of every node: an array for the 2 halves, one for the 4 quarters, and so on."""
        return [level.ranks.copy() for level in reversed(self._form.levels)]

    @property
    def report(self) -> Report:
        return self._report

    def norm(self) -> float:
        """The Frobenius norm."""
        return self._form.norm

    def solve(self, b: ArrayLike) -> Array:
        """The x with `H @ x = b`, for a vector or a block. It is backward stable.

        The first call, or that of `slogdet`, factors the matrix in O(n rank^2) flops; each
        right-hand side then takes O(n rank).

        Raises:
            InputError: The matrix is singular, to rounding or to within the error of compression.

        Warns:
            AccuracyWarning: The compression is too crude for x to say much about the original.
        """
        x = self._solve(b)
        self._require_accuracy()
        return x

    def slogdet(self) -> tuple[Any, float]:
        """The determinant's sign, or its phase if complex, and the logarithm of its modulus.

        It raises and warns as `solve` does.
        """
        phase, logarithm = self._factors[0].slogdet()
        self._require_accuracy()
        return (phase if self._dtype.kind == "c" else float(round(phase.real))), logarithm

    def preconditioner(self) -> "LinearOperator[Any]":
        """`solve` as an operator, for the `M` of SciPy's iterative solvers, however crude H is."""
        adjoint = functools.cache(self._adjoint)
        operator: Any = LinearOperator
        solver: LinearOperator[Any] = operator(
            self.shape,
            matvec=self._solve,
            matmat=self._solve,
            rmatvec=lambda b: adjoint()._solve(b),
            rmatmat=lambda b: adjoint()._solve(b),
            dtype=self._dtype,
        )
        return solver

    def shift(self, alpha: complex) -> "Hierarchical":
        """`H + alpha I`, which shares the compressed blocks. Its report has the error rescaled."""
        alpha = alpha.item() if isinstance(alpha, np.ndarray) and alpha.ndim == 0 else alpha
        if not isinstance(alpha, numbers.Complex) or isinstance(alpha, bool):
            raise InputError(f"alpha must be a number, not {alpha!r}.")
        dtype = np.result_type(self._dtype, np.complex64 if np.iscomplexobj(alpha) else np.float32)
        limit = float(np.finfo(dtype).max) / (1024 * self.shape[0])
        size = abs(alpha) if isinstance(alpha, numbers.Rational) else np.abs(complex(alpha))
        if not size < limit:
            raise InputError(f"alpha is not finite, or too large for {dtype}. Scale it.")
        form = self._form.shifted(np.array(alpha, dtype))
        report = attrs.evolve(self._report, task=None, interval=None)
        if report.error:
            error = report.error * self.norm() / form.norm if form.norm else math.inf
            within = report.tol is None or error <= report.tol
            report = attrs.evolve(report, error=error, converged=within)
        return self._like(form, report)

    def block(self, rows: Indices, cols: Indices) -> Array:
        """The submatrix at these indices, masks or slices."""
        n = self.shape[0]
        return self._form.block(expand(select(rows, n, "rows")), expand(select(cols, n, "cols")))

    def to_dense(self) -> Array:
        """All n^2 entries, in a new array."""
        return self.block(slice(None), slice(None))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the matrix and its report to exactly `path`, atomically; `load` reads them."""
        form = self._form
        arrays = {"order": form.order, "diagonal": form.diagonal}
        for height, level in enumerate(form.levels):
            parts = attrs.asdict(level, recurse=False)
            if level.col_bases is level.row_bases:
                parts["col_bases"] = np.zeros(0)
            arrays |= {f"{name}_{height}": array for name, array in parts.items()}
        header = {"kind": "hss", "levels": len(form.levels), "report": self._report.to_dict()}
        _archive.write(path, header, arrays)

    def dot(self, x: Any) -> Any:
        if isinstance(x, np.ndarray | list | tuple) or hasattr(x, "toarray"):
            return self._apply(self._form.multiply, x)
        return super().dot(x)

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        return unformed(self, dtype)

    def __repr__(self) -> str:
        report, n = self._report, self.shape[0]
        error = (
            "unchecked" if report.error is None else f"error {report.error:.1e} ({report.check})"
        )
        return f"<Hierarchical {n} x {n}, rank {self.rank}, {self._dtype}, {error}>"

    def _adopt(self, form: Form, report: Report) -> None:
        self._form, self._report = form, report
        self._dtype: DType = form.diagonal.dtype
        operator: Any = super()  # SciPy's stubs leave out this constructor
        operator.__init__(self._dtype, (len(form.order),) * 2)

    def _like(self, form: Form, report: Report) -> "Hierarchical":
        result = object.__new__(Hierarchical)
        result._adopt(form, report)
        return result

    def _finished(self, report: Report) -> Self:
        result = copy.copy(self)
        result._report = report
        return result

    def __getstate__(self) -> dict[str, Any]:
        # LAPACK's wrappers cannot be copied.
        derived = "_factors", "_within_tol_of_singular"
        return {key: value for key, value in vars(self).items() if key not in derived}

    @functools.cached_property
    def _factors(self) -> tuple[ULV | Cholesky, float, float]:
        """The factorization, and bounds on the smallest and the largest singular value."""
        factors: ULV | Cholesky | None = None
        with contextlib.suppress(np.linalg.LinAlgError):
            factors = Cholesky(self._form)
        factors = factors or ULV(self._form)
        return factors, *singular_value_bounds(self._form, factors, self._blur)

    @property
    def _blur(self) -> float:
        """How far compression may have moved a singular value."""
        return _ERROR_IN_ONE_DIRECTION * (self._report.error or 0) * self.norm()

    def _require_accuracy(self) -> None:
        if self._report.error is None and self._within_tol_of_singular:
            warnings.warn(
                "The result may be far from that for the original matrix: its smallest singular "
                "value is below the error that `tol` allows. Use a smaller `tol`, or a `check`.",
                AccuracyWarning,
                stacklevel=3,
            )
        _, smallest, largest = self._factors
        if smallest > self._blur:
            return
        cause = (
            f"its smallest singular value, at most {smallest:.1e}, is below the error of "
            f"compression, {self._blur / _ERROR_IN_ONE_DIRECTION:.1e}"
        )
        if smallest <= math.sqrt(np.finfo(self._dtype).eps) * largest:
            raise SingularError(
                f"The matrix is singular, or too nearly so: {cause}. Add a multiple of the "
                "identity with .shift(alpha), or compress it again with a smaller `tol`."
            )
        warnings.warn(
            f"The result may be far from that for the original matrix: {cause}. Use a smaller "
            "`tol`, or an iterative solver with .preconditioner().",
            AccuracyWarning,
            stacklevel=3,
        )

    @functools.cached_property
    def _within_tol_of_singular(self) -> bool:
        """For want of a check. `tol` only bounds the error, so this is grounds for no refusal."""
        blur = _ERROR_IN_ONE_DIRECTION * (self._report.tol or 0) * self.norm()
        return blur > 0 and singular_value_bounds(self._form, self._factors[0], blur)[0] <= blur

    def _solve(self, b: ArrayLike) -> Array:
        def divide(block: Array) -> Array:
            if not all_finite(block):
                raise InputError("b holds inf or NaN. Replace those entries.")
            # Columns of length 1 survive a cast to single precision.
            lengths = linalg.column_norms(block).astype(block.real.dtype)
            lengths[lengths < np.finfo(block.dtype).tiny] = 1
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = (block / lengths).astype(self._dtype, copy=False)
                x: Array = self._factors[0].solve(scaled) * lengths
            if not all_finite(x):
                raise InputError(f"The solution overflows {x.dtype}. Scale b down.")
            return x

        return self._apply(divide, b)

    def _apply(self, linear: Callable[[Array], Array], x: Any) -> Array:
        x = x.toarray() if hasattr(x, "toarray") else x
        block = operand(x, self.shape[0], self._dtype)
        if block.dtype.kind == "c" and self._dtype.kind != "c":
            parts = linear(np.ascontiguousarray(block).view(block.real.dtype))
            result = np.ascontiguousarray(parts).view(block.dtype)
        else:
            result = linear(block)
        return result[:, 0] if np.ndim(x) == 1 else result

    def _matmat(self, x: Array) -> Array:
        return self._apply(self._form.multiply, x)

    def _rmatmat(self, x: Array) -> Array:
        return self._apply(self._form.transpose.multiply, np.conj(x)).conj()

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x)

    def _transpose(self) -> "Hierarchical":
        return self._like(self._form.transpose, attrs.evolve(self._report, task=None))

    def _adjoint(self) -> "Hierarchical":
        form = self._form.transpose
        form = form.conjugate() if self._dtype.kind == "c" else form
        return self._like(form, attrs.evolve(self._report, task=None))


_LEVEL_PARTS = tuple(attrs.fields_dict(Level))
_MOST_LEVELS = 62


def saved_names(header: dict[str, Any]) -> list[str]:
    heights = range(min(header["levels"], _MOST_LEVELS))
    return ["order", "diagonal", *(f"{part}_{h}" for h in heights for part in _LEVEL_PARTS)]


def from_saved(arrays: list[Array]) -> Hierarchical:
    order, diagonal, *rest = arrays
    levels = []
    for start in range(0, len(rest), len(_LEVEL_PARTS)):
        parts = dict(zip(_LEVEL_PARTS, rest[start:], strict=False))
        if parts["col_bases"].shape == (0,):
            parts["col_bases"] = parts["row_bases"]
        levels.append(Level(**parts))
    return Hierarchical(order, diagonal, levels)
