"""`Hierarchical`: a square matrix held in HSS form."""

import functools
import math
import numbers
import reprlib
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
from sublinalg._runs.arguments import Argument, seed_from
from sublinalg._runs.report import Report
from sublinalg.hierarchy._factors import Factors
from sublinalg.hierarchy._form import Form, Level
from sublinalg.hierarchy._singularity import SingularError, singular_value_bounds
from sublinalg.linalg._norms import HEADROOM, all_finite
from sublinalg.results._operator import OperatorResult

# The error is spread over many singular values, so it moves one by far less than its norm.
_ERROR_IN_ONE_DIRECTION = 0.25
_NOTABLE_SOLVE_ERROR, _NOTABLE_LOGDET_ERROR = 0.03, 0.5  # a user would read such errors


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
            AccuracyWarning: `solve_error` is above 3%.
        """
        self._require_row_labels(b)
        x = self._solve(b)
        self._require_accuracy("The solution, relatively,", self.solve_error, _NOTABLE_SOLVE_ERROR)
        return x

    def slogdet(self) -> tuple[Any, float]:
        """The determinant's sign, or its phase if complex, and the logarithm of its modulus.

        It raises as `solve` does, and warns if `logdet_error` is above 0.5.
        """
        phase, logarithm = self._factors[0].slogdet()
        self._require_accuracy("The log determinant", self.logdet_error, _NOTABLE_LOGDET_ERROR)
        return (phase if self._dtype.kind == "c" else float(round(phase.real))), logarithm

    @property
    def solve_error(self) -> float:
        """About how far a solution may be from that for the original matrix, relatively.

        It is what compression and rounding may move a singular value by, over the least one. It
        factors the matrix, and leaves out the compression's share if there was no check.
        """
        factors, smallest, _ = self._factors
        rounding = float(np.finfo(self._dtype).eps) * factors.form.norm
        return (self._perturbation + _ERROR_IN_ONE_DIRECTION * rounding) / smallest

    @property
    def logdet_error(self) -> float:
        """Likewise for the log determinant, absolutely, in which all directions' errors add up."""
        return self.solve_error / _ERROR_IN_ONE_DIRECTION

    def sample(self, size: int, rng: Any = None) -> Array:
        """`size` rows, each drawn from N(0, H), in O(n rank) flops. H must be positive definite."""
        count, factors = Argument(int, "").read("size", size), self._factors[0]
        if not factors.is_definite:
            raise InputError(
                "Only a positive definite matrix is a covariance. Add a nugget with .shift(alpha)."
            )
        self._require_accuracy("A variance, relatively,", self.solve_error, _NOTABLE_SOLVE_ERROR)
        is_complex = self._dtype.kind == "c"
        shape = self._form.slots.size, count * (1 + is_complex)
        z = np.random.default_rng(seed_from(rng)).standard_normal(
            shape, np.finfo(self._dtype).dtype
        )
        return factors.coloured(z.view(self._dtype) * (0.5**0.5 if is_complex else 1)).T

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

    def shift(self, alpha: ArrayLike) -> "Hierarchical":
        """`H + alpha I`, for a number or one for each row. It shares the compressed blocks, and its
        report has the error rescaled."""
        form = self._form.shifted(self._numbers(alpha, "alpha", vector=True))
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
        return self._times(x) if np.isscalar(x) else super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self._times(x) if np.isscalar(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> Any:
        return self._times(1 / x) if isinstance(x, numbers.Complex) else super().__truediv__(x)

    def __neg__(self) -> Any:
        return self._times(-1)

    def _times(self, x: Any) -> "Hierarchical":
        form = self._form.times(self._numbers(x, "The factor", vector=False))
        form.validate()
        return self._like(form, self._report._derived())

    def _numbers(self, values: Any, name: str, *, vector: bool) -> Array:
        """In this matrix's precision."""
        n = self.shape[0]
        values = values.item() if isinstance(values, np.ndarray) and values.ndim == 0 else values
        size: Any
        if isinstance(values, numbers.Complex) and not isinstance(values, bool):
            size = abs(values) if isinstance(values, numbers.Rational) else np.abs(complex(values))
        elif vector and np.shape(values) == (n,) and np.asarray(values).dtype.kind in "iufc":
            size = np.abs(values).max()
        else:
            each = f", or one for each of {n} rows" if vector else ""
            raise InputError(f"{name} must be a number{each}, not {reprlib.repr(values)}.")
        dtype = np.result_type(self._dtype, np.complex64 if np.iscomplexobj(values) else np.float32)
        if not size < float(np.finfo(dtype).max) / (HEADROOM * n):
            raise InputError(f"{name} is not finite, or too large for {dtype}. Scale it.")
        return np.array(values, dtype)

    def _adopt(self, form: Form, report: Report) -> None:
        self._form, self._report = form, report
        self._dtype: DType = form.diagonal.dtype
        self._start(self._dtype, (len(form.order), len(form.order)))

    def _like(self, form: Form, report: Report) -> "Hierarchical":
        result = object.__new__(Hierarchical)
        result._adopt(form, report)
        return result

    @functools.cached_property
    def _factors(self) -> tuple[Factors, float, float]:
        """The factorization, and bounds on the smallest and the largest singular value."""
        factors = Factors(self._form)
        return factors, *singular_value_bounds(factors, self._perturbation)

    @property
    def _perturbation(self) -> float:
        """How far compression may have moved a singular value."""
        return _ERROR_IN_ONE_DIRECTION * (self._report.error or 0) * self.norm()

    def _require_accuracy(self, what: str, error: float, notable: float) -> None:
        if self._report.error is None and self._within_tol_of_singular:
            warnings.warn(
                "The result may be far from that for the original matrix: its smallest singular "
                "value is below the error that `tol` allows. Use a smaller `tol`, or a `check`.",
                AccuracyWarning,
                stacklevel=3,
            )
        _, smallest, largest = self._factors
        if smallest > self._perturbation:
            if (
                error > notable
                and self._perturbation > float(np.finfo(self._dtype).eps) * self.norm()
            ):
                warnings.warn(
                    f"{what} may be {error:.2g} off that for the original matrix, whose smallest "
                    "singular value is near the error of compression. Use a smaller `tol`.",
                    AccuracyWarning,
                    stacklevel=3,
                )
            return
        cause = (
            f"its smallest singular value, at most {smallest:.1e}, is below the error of "
            f"compression, {self._perturbation / _ERROR_IN_ONE_DIRECTION:.1e}"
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
        perturbation = _ERROR_IN_ONE_DIRECTION * (self._report.tol or 0) * self.norm()
        return (
            perturbation > 0
            and singular_value_bounds(self._factors[0], perturbation)[0] <= perturbation
        )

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
