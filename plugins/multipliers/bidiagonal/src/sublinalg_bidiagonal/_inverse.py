"""The inverse of a bidiagonal matrix, applied by a banded solve."""

import numbers
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.linalg import get_lapack_funcs

from sublinalg import InputError, drawn, options
from sublinalg.protocols import Array, DrawnMultiplier


def _nonzero(instance: object, field: "attrs.Attribute[Any]", value: Any) -> None:
    options.number()(instance, field, value)
    if value == 0:
        raise InputError(f"{field.name} must not be zero. Give a positive or negative number.")


def _as_tuple(values: Any) -> tuple[float, ...]:
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"scales must be a list of numbers, such as [1, 2, 4], not {values!r}.")
    return tuple(values)


@attrs.frozen(kw_only=True)
class InverseBidiagonal:
    """Columns of the inverse of a bidiagonal matrix, applied by a banded solve.

    The matrix is P S T^-1, where T has a constant main diagonal and one other diagonal, S is a
    random diagonal matrix, and P is a random permutation.

    - `offset`: where the other diagonal is: -k is the k-th below the main one, k the k-th above.
    - `diagonal`: the value on the main diagonal.
    - `off_diagonal`: the value on the other, or "random" for random signs. It may not exceed
      `diagonal` in size, or the inverse would grow exponentially.
    - `scales`: the nonzero values from which the entries of S are drawn uniformly.
    - `permuted`: whether P is there.
    - `columns`: "random" or "leftmost".

    Reads all n columns, at O(n) flops a row whatever the offset. When both diagonals have size 1
    the condition number is about 4 n / (pi k), so it distorts a least-squares problem more than an
    orthogonal multiplier does. With a large `diagonal` it only samples columns, in effect, and two
    terms of a `sum` can cancel if their `scales` have both signs. See Pan et al., Section 8.6.
    """

    sublinear: ClassVar[bool] = False

    offset: int = attrs.field(default=-1)
    diagonal: float = attrs.field(default=1, validator=_nonzero)
    off_diagonal: float | str = attrs.field(default="random")
    scales: tuple[float, ...] = attrs.field(
        default=(1,), converter=_as_tuple, validator=attrs.validators.deep_iterable(_nonzero)
    )
    permuted: bool = attrs.field(default=True, validator=options.boolean())
    columns: str = attrs.field(default="random", validator=options.choice(["leftmost", "random"]))

    @offset.validator
    def _check_offset(self, _: object, value: object) -> None:
        if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value == 0:
            raise InputError(
                f"offset must be a nonzero integer, negative below the diagonal, not {value!r}."
            )

    @off_diagonal.validator
    def _check_off_diagonal(self, field: "attrs.Attribute[Any]", value: Any) -> None:
        if isinstance(value, str) and value != "random":
            raise InputError(f"off_diagonal must be a number or 'random', not {value!r}.")
        size = 1 if isinstance(value, str) else value
        options.number()(self, field, size)
        if abs(size) > abs(self.diagonal):
            raise InputError(
                f"off_diagonal {value!r} is larger than diagonal {self.diagonal!r}, so the inverse "
                "would grow exponentially. Make it no larger in size."
            )

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size, count = shape
        drawn.require_memory(shape, size * drawn.ENTRY_BYTES)
        real = np.finfo(dtype).dtype
        # Grouped by residue, T has its other diagonal next to the main one, with gaps.
        residues = np.arange(size) % min(abs(self.offset), size)
        order = np.argsort(residues, kind="stable")
        random = isinstance(self.off_diagonal, str)
        values = rng.choice([-1, 1], size - 1) if random else float(self.off_diagonal)
        band = np.zeros((2, size), real, order="F")
        band[1, :-1] = np.where(np.diff(residues[order]) == 0, values / self.diagonal, 0)
        scales = (rng.choice(self.scales, size) / self.diagonal).astype(real)
        rows = rng.permutation(size) if self.permuted else order
        inverse = _Inverse(band, self.offset < 0, scales, rows)
        cols = np.arange(count)
        if self.columns == "random":
            cols = np.sort(rng.choice(size, count, replace=False))
        return drawn.from_transform(
            size,
            real,
            from_right=inverse.from_right,
            from_left=inverse.from_left,
            cols=np.argsort(order)[cols],
        )


@attrs.frozen(eq=False)
class _Inverse:
    """Has row i of diag(scales) T^-1 at `rows[i]`. T is the unit lower `band` or its transpose."""

    band: Array
    lower: bool
    scales: Array
    rows: Array

    def from_right(self, x: Array) -> Array:
        return self._solve((x.take(self.rows, axis=1) * self.scales).T, transpose=self.lower).T

    def from_left(self, x: Array) -> Array:
        solved = self._solve(x, transpose=not self.lower)
        solved *= self.scales[:, None]
        result = np.empty_like(solved)
        result[self.rows] = solved
        return result

    def _solve(self, x: Array, transpose: bool) -> Array:
        tbtrs: Any = get_lapack_funcs("tbtrs", (self.band, x))
        if x.size == 0:
            return np.zeros(x.shape, tbtrs.dtype)
        solved: Array = tbtrs(self.band, x, uplo="L", trans="T" if transpose else "N", diag="U")[0]
        return solved
