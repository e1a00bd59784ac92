"""`Hierarchical`: a square matrix held in HSS form."""

import contextlib
import functools
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sublinalg import linalg
from sublinalg._base.errors import AccuracyWarning, InputError
from sublinalg._base.indexing import expand, select
from sublinalg._base.types import Array, DType, Indices, numeric_array, operand, working_dtype
from sublinalg._runs.report import Report
from sublinalg.hierarchy._cholesky import Cholesky
from sublinalg.hierarchy._form import Form, Level
from sublinalg.hierarchy._singularity import SingularError, singular_value_bounds
from sublinalg.hierarchy._ulv import ULV
from sublinalg.linalg._norms import HEADROOM, all_finite
from sublinalg.results._operator import OperatorResult

# The error is spread over many singular values, so it moves one by far less than its norm.
_ERROR_IN_ONE_DIRECTION = 0.25


class Hierarchical(OperatorResult):
    """An n x n hierarchically semiseparable (HSS) matrix. It is a SciPy `LinearOperator`.

    `sublinalg.hierarchical` makes one. All methods use the caller's order of indices.

    A compressor builds it from the tree's `order`, the leaves' `diagonal` blocks and the `levels`
    from the leaves up to the root's children. The arrays are kept by reference.
    """

    kind = "hss"
    _DERIVED = "_factors", "_within_tol_of_singular"  # LAPACK's wrappers cannot be copied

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
        limit = float(np.finfo(dtype).max) / (HEADROOM * self.shape[0])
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

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"level_ranks": [int(ranks.max()) for ranks in self.ranks]}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        form = self._form
        arrays = {"order": form.order, "diagonal": form.diagonal}
        for height, level in enumerate(form.levels):
            parts = attrs.asdict(level, recurse=False)
            if level.col_bases is level.row_bases:
                parts["col_bases"] = np.zeros(0)
            arrays |= {f"{name}_{height}": array for name, array in parts.items()}
        return {"kind": Hierarchical.kind, "levels": len(form.levels)}, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Report
    ) -> "Hierarchical":
        levels = []
        for height in range(header["levels"]):
            parts = {name: arrays[f"{name}_{height}"] for name in attrs.fields_dict(Level)}
            if parts["col_bases"].shape == (0,):
                parts["col_bases"] = parts["row_bases"]
            levels.append(Level(**parts))
        return Hierarchical(arrays["order"], arrays["diagonal"], levels).with_report(report)

    def dot(self, x: Any) -> Any:
        if isinstance(x, np.ndarray | list | tuple) or hasattr(x, "toarray"):
            return self._apply(self._form.multiply, x)
        return super().dot(x)

    def _adopt(self, form: Form, report: Report) -> None:
        self._form, self._report = form, report
        self._dtype: DType = form.diagonal.dtype
        self._start(self._dtype, (len(form.order), len(form.order)))

    def _like(self, form: Form, report: Report) -> "Hierarchical":
        result = object.__new__(Hierarchical)
        result._adopt(form, report)
        return result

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

    def _transpose(self) -> "Hierarchical":
        return self._like(self._form.transpose, self._report._derived())

    def _adjoint(self) -> "Hierarchical":
        form = self._form.transpose
        form = form.conjugate() if self._dtype.kind == "c" else form
        return self._like(form, self._report._derived())
