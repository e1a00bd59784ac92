"""`Multipole`, the result of `multipole`."""

import copy
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from sublinalg import AccuracyWarning, InputError, Matrix, Report, as_matrix, linalg, options
from sublinalg.protocols import Array
from sublinalg.results import OperatorResult
from sublinalg.storage import keep_old_fields
from sublinalg_multipole._evaluation import Evaluation
from sublinalg_multipole._form import Form, areas
from sublinalg_multipole._rows_check import SampledRows, rows_times, some_rows
from sublinalg_multipole._solve import preconditioner, solved
from sublinalg_vecchia import InverseFactors

_VECTORS = 16  # at a time, at most
_WORK_BYTES, _WORK_ARRAYS = 2**28, 8  # by default; and the arrays of slots that a product holds
_DEFAULT_TOL = 1e-6  # as for `multipole`, where a report has none
_PIXELS = 600  # about the side of a plot
_NOTABLE = 1e-3  # a true residual that is worth a warning at any tolerance


@keep_old_fields()
@attrs.frozen(kw_only=True, eq=False)
class Layout:
    """What the form does not need, but a solve and a plot do."""

    points: Array
    """Of the rows if they are the columns' too, and otherwise none."""
    partition: Array
    """For each block: its rows and columns in the trees' order, and its rank; -1 if near."""
    norm: float
    """An estimate of the Frobenius norm."""
    work: int = _WORK_BYTES
    """The bytes that a product may take."""
    skeletons: Array | None = None
    """For each box of the columns, the slots of its skeleton; -1 if it has none."""


@attrs.frozen
class _Goal:
    tol: float = attrs.field(validator=options.number(0, 1))
    max_steps: int = attrs.field(validator=options.integer(1))


class Multipole(OperatorResult):
    """A matrix in H2 form, as a SciPy `LinearOperator`: `M @ x`, `M.H`, `M.block`, `M.solve`.

    A product takes O(n) work. Blocks that are not stored are computed from the matrix in each one.
    A saved file holds no code, so unless `stored_share` is 1, a loaded result needs `attach`.
    """

    kind: ClassVar[str] = "multipole"
    keeps_sparse_terms: ClassVar[bool] = True
    """Those of a sum, exactly, so that a check need not look for them."""

    def __init__(self, _form: Form, _layout: Layout, _matrix: Matrix | None) -> None:
        self._form, self._layout, self._matrix = _form, _layout, _matrix
        self._report, self._is_adjoint = Report(), False
        self._start(_form.stored.dtype, (_form.rows.size, _form.cols.size))

    _DERIVED = ("_inverse", "_evaluation")

    @property
    def rank(self) -> int:
        """The size of the largest skeleton."""
        return max(
            int(side.shapes[:, 1].max(initial=0)) for side in (self._form.rows, self._form.cols)
        )

    @property
    def stored_share(self) -> float:
        """Of the entries that a product uses."""
        return len(self._form.stored) / self._form.entries if self._form.entries else 1.0

    @property
    def nbytes(self) -> int:
        form = self._form
        return (
            form.stored.nbytes
            + form.spans.nbytes
            + sum(one.nbytes for one in {form.rows, form.cols})
        )

    def attach(self, A: object) -> Self:
        """The same result, computing from `A`: the matrix that it was made from. That is tested."""
        matrix, result = as_matrix(A), copy.copy(self)
        plain = result.H if self._is_adjoint else result
        is_hermitian = matrix.split_sparse()[0].traits.hermitian
        if matrix.shape != plain.shape or (self._form.mirrored and not is_hermitian):
            raise InputError(f"This was not made from {matrix!r}. Give the same matrix.")
        result._matrix = plain._matrix = matrix
        error = SampledRows().estimate(matrix, plain, np.random.default_rng(0)).error
        if not error <= 10 * max(self.report.error or 0, self.report.tol or 0):
            raise InputError(
                f"It is {error:.1e} away from that matrix. Give the one it was made from."
            )
        return result

    def block(self, rows: Any, cols: Any) -> Array:
        """The submatrix at these indices, masks or slices. Its shorter side sets the cost."""
        try:
            down, across = (
                np.arange(size)[indices].reshape(-1) if np.size(indices) else np.zeros(0, int)
                for size, indices in zip(self.shape, (rows, cols), strict=True)
            )
        except IndexError as error:
            raise InputError(f"These are no rows and columns of {self!r}: {error}.") from None
        if len(down) < len(across):
            return self.H.block(across, down).conj().T
        out = np.empty((len(down), len(across)), self.dtype)
        for some in self._batches(len(across)):
            chosen = across[some]
            units = np.zeros((self.shape[1], len(chosen)), np.result_type(self.dtype, float))
            units[chosen, np.arange(len(chosen))] = 1
            wanted = self._form.touching(*(down, chosen)[:: -1 if self._is_adjoint else 1])
            out[:, some] = self._form.product(self._matrix, units, self._is_adjoint, wanted)[down]
        return out

    def evaluate(
        self, charges: Any, targets: Any = None, gradient: bool = False, *, tol: float | None = None
    ) -> Any:
        """The potential of these charges at the rows' points or at `targets`; and its gradient.

        The sources act through the skeletons that they have, so m targets take O(m log n) work.
        Values and gradients are each checked against direct sums at some hundreds of targets.
        Where the skeletons do not serve, it takes smaller boxes, sums directly, or chooses others,
        whichever is the least work.

        Args:
            charges: A vector with a number for each column, or several side by side.
            targets: Points like the kernel's own, anywhere. They get no nugget or sparse term.
            gradient: Whether to return the pair of values and gradients. Those have an axis of
                coordinates after that of the targets. A point's own term has no gradient.
            tol: The relative error of these values, and of these gradients. By default the form's.

        Raises:
            InputError: Targets need a `kernel_matrix`, and gradients one that is compiled.

        Warns:
            AccuracyWarning: `tol` was missed.
        """
        tol = self.report.tol or _DEFAULT_TOL if tol is None else tol
        _Goal(tol, 1)
        if self._is_adjoint:
            raise InputError("An adjoint has no kernel to evaluate. Use the result itself.")
        if self._matrix is None:
            raise InputError("A file holds no kernel. Give the matrix again with attach(A).")
        self._require_col_labels(charges)
        x = self._operand(np.asarray(charges), self.shape[1])
        found = self._evaluation.at(x, targets, tol, gradient=bool(gradient))
        found = found.astype(np.result_type(np.asarray(charges), self.dtype), copy=False)
        found = found[..., 0] if np.ndim(charges) == 1 else found
        return (found[0], found[1:].swapaxes(0, 1)) if gradient else found[0]

    @functools.cached_property
    def _evaluation(self) -> Evaluation:
        assert self._matrix is not None
        own = self.report.tol or _DEFAULT_TOL
        return Evaluation(self._matrix, self._form, self._layout.skeletons, own)

    def solve(self, b: Any, tol: float = 1e-8, *, max_steps: int = 500) -> Array:
        """The x with `norm(M x - b) <= tol norm(b)`, for a vector or for each column.

        It iterates by conjugate gradients or GMRES, with a product a step. The preconditioner is
        a sparse inverse factor from about 100 neighbours, which is made once, and takes 1.5
        to 3 kB a point beside the budget. GMRES holds 100 vectors.

        Warns:
            AccuracyWarning: `tol` was missed in `max_steps`. Or the matrix is so ill conditioned
                that the residual with its exact entries has under half the digits of the form.
        """
        _Goal(tol, max_steps)
        if self.shape[0] != self.shape[1]:
            raise InputError(f"Only a square matrix is solved. For {self!r}, use sublinalg.lstsq.")
        self._require_row_labels(b)
        sides = self._operand(np.asarray(b), self.shape[0])
        inverse, definite = self._inverse
        apply = functools.partial(inverse.solve, adjoint=self._is_adjoint) if inverse else None

        def product(v: Array) -> Array:
            return self._product(v.reshape(-1, 1), self._is_adjoint)[:, 0]

        x, errors = np.empty_like(sides), np.zeros(sides.shape[1])
        for j, side in enumerate(sides.T):
            x[:, j], errors[j] = solved(product, apply, side, tol, max_steps, definite=definite)
        if (doubt := self._doubt(sides, x, errors.max(initial=0), tol)) is not None:
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
        return x.reshape(np.shape(b))

    def _doubt(self, b: Array, x: Array, error: float, tol: float) -> str | None:
        if error > tol:
            remedy = "attach(A) allows a preconditioner" if self._matrix is None else "add a nugget"
            return (
                f"The solve stopped at a relative residual of {error:.1e}, above tol={tol:g}. "
                f"Raise `max_steps` or `tol`; or {remedy}."
            )
        n, lengths = self.shape[0], np.maximum(linalg.column_norms(b), np.finfo(float).tiny)
        missed = (
            (self.report.error or 0) * self._layout.norm / math.sqrt(n) * linalg.column_norms(x)
        )
        if self._matrix is not None and not self._is_adjoint and x.size:
            rows = some_rows(n, SampledRows().rows, np.random.default_rng(0))
            residual = rows_times(self._matrix, rows, x) - b[rows]
            missed = linalg.column_norms(residual) * math.sqrt(n / len(rows))
        if (true := (missed / lengths).max(initial=0)) > max(
            10 * tol, min(math.sqrt(self.report.tol or 0), _NOTABLE)
        ):
            return (
                f"With the exact entries the relative residual is about {true:.1e}: the solution "
                "magnifies the error of the form. Give multipole a lower `tol`, or add a nugget."
            )
        return None

    @functools.cached_property
    def _inverse(self) -> tuple[InverseFactors | None, bool]:
        if self._matrix is None or not len(self._layout.points):
            return None, False
        return preconditioner(self._matrix, self._layout.points)

    def summary(self) -> dict[str, Any]:
        share = self._form.entries / math.prod(self.shape)
        found = {"product_share": share, "stored_share": self.stored_share, "nbytes": self.nbytes}
        return super().summary() | found

    def charts(self) -> list[dict[str, Any]]:
        """The partition: each far block by its rank, and the near ones dark."""
        table, shape = self._layout.partition, (self._form.rows.size, self._form.cols.size)
        sides = np.minimum(shape, _PIXELS)
        corners = np.rint(table[:, :4] * np.repeat(sides / shape, 2)).astype(np.intp)
        image = np.full(sides, np.nan)
        for (top, bottom, left, right), rank in zip(
            *(one[areas(corners) > 0] for one in (corners, table[:, 4])), strict=True
        ):
            image[top:bottom, left:right] = rank if rank >= 0 else np.nan
        image = np.fmax(image, image.T) if self._form.mirrored else image
        near = areas(table[table[:, 4] < 0, :4]).sum() / areas(table[:, :4]).sum()
        return [
            {
                "title": "Partition",
                "detail": f"near blocks, in black, hold {near:.1%} of the entries",
                "image": image.T if self._is_adjoint else image,
                "extent": self.shape,
                "scale": "rank of a far block",
                "xlabel": "column, in the tree's order",
                "ylabel": "row",
            }
        ]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        form, layout = self._form, self._layout
        header = {
            "shape": [form.rows.size, form.cols.size],
            "adjoint": self._is_adjoint,
            "norm": layout.norm,
        }
        arrays = form.to_saved() | {"points": layout.points, "partition": layout.partition}
        return header, arrays | (
            {} if layout.skeletons is None else {"skeletons": layout.skeletons}
        )

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> "Multipole":
        m, n = map(int, header["shape"])
        points = arrays["points"].astype(float)
        partition = arrays["partition"].astype(np.intp, casting="same_kind")
        if points.ndim != 2 or len(points) not in (0, m) or partition.shape[1:] != (5,):
            raise ValueError("its points or its partition do not suit it")
        form, skeletons = Form.from_saved((m, n), arrays), arrays.get("skeletons")
        if skeletons is not None and not (
            (skeletons.shape[1:], skeletons.dtype.kind) == ((2,), "i")
            and (np.diff(skeletons, prepend=-1, append=len(form.cols.indices)) >= 0).all()
        ):
            raise ValueError("its boxes do not suit its skeletons")
        norm = float(header["norm"])
        layout = Layout(points=points, partition=partition, norm=norm, skeletons=skeletons)
        result = cls(form, layout, None)
        return (result.H if header["adjoint"] else result).with_report(report)

    def _adjoint(self) -> "Multipole":
        result = self.with_report(attrs.evolve(self.report, task=None))
        result._is_adjoint = not self._is_adjoint
        result._start(self.dtype, self.shape[::-1])
        return result

    def _transpose(self) -> Any:
        return super()._transpose() if self.dtype.kind == "c" else self._adjoint()  # type: ignore[misc]

    def _operand(self, x: Array, size: int) -> Array:
        if x.ndim not in (1, 2) or len(x) != size or x.dtype.kind not in "biufc":
            raise InputError(
                f"The operand is {x.dtype} of shape {x.shape}. Give {size} rows of numbers."
            )
        if not np.isfinite(x).all():
            raise InputError("The operand holds inf or NaN. Replace those entries.")
        return x.reshape(size, -1).astype(np.result_type(x, self.dtype, float), copy=False)

    def _batches(self, count: int) -> list[slice]:
        slots = max(len(self._form.rows.indices), len(self._form.cols.indices))
        step = min(max(self._layout.work // (8 * _WORK_ARRAYS * slots), 1), _VECTORS)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _product(self, x: Array, adjoint: bool) -> Array:
        out = np.empty(
            (self._form.cols.size if adjoint else self._form.rows.size, x.shape[1]), x.dtype
        )
        for some in self._batches(x.shape[1]):
            out[:, some] = self._form.product(self._matrix, x[:, some], adjoint)
        return out

    def _matmat(self, x: Array) -> Array:
        product = self._product(self._operand(np.asarray(x), self.shape[1]), self._is_adjoint)
        return product.astype(np.result_type(x, self.dtype), copy=False)

    def _rmatmat(self, x: Array) -> Array:
        return self._adjoint()._matmat(x)
