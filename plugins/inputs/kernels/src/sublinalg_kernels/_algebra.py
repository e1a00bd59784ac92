"""`KernelMatrix`, whose sums, products and multiples are kernels again."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np

from sublinalg import InputError, Matrix, options
from sublinalg.protocols import Array
from sublinalg.storage import keep_old_fields
from sublinalg_kernels._compiled import Compiled
from sublinalg_kernels._formula import nature_of
from sublinalg_kernels._space import Points

_BLOCK_ENTRIES = 2**21  # enough tiles to repay starting the threads
_MOST_TERMS = 64  # the time to compile grows with them
FIRST = np.zeros(1, np.intp)
Fields: TypeAlias = Callable[[Any, bool], list[Any]]


@attrs.frozen
class _Factor:
    variance: float = attrs.field(validator=options.number())


def real_diagonal(diagonal: Array) -> Array:
    if diagonal.imag.any():
        raise InputError("The kernel is complex at r = 0, and so takes no nugget. Leave it out.")
    return np.ascontiguousarray(diagonal.real, float)


def _compiled_diagonal(entries: Compiled) -> Array:
    if entries.diagonal is not None:
        return entries.diagonal
    return np.full(entries.rows.shape[1], entries.block(FIRST, FIRST)[0, 0])


@keep_old_fields()
@attrs.frozen(eq=False)
class Origin:
    points: Points
    located: tuple[Array, Array]
    on_sphere: bool
    terms: int = 1
    fields: Fields | None = None

    def joined(self, other: "Origin", operation: np.ufunc) -> "Origin":
        if not self.points.are(other.points):
            raise InputError("Kernels are combined entry by entry. Give both the same x and y.")
        if (terms := self.terms + other.terms) > _MOST_TERMS:
            raise InputError(
                f"A kernel has at most {_MOST_TERMS} terms and factors. Use a function."
            )
        located = self.points.rows, self.points.cols
        if self.on_sphere or other.on_sphere or np.array_equal(self.located[0], other.located[0]):
            located = (other if other.on_sphere else self).located
        precision = np.result_type(self.points.precision, other.points.precision)
        points = attrs.evolve(self.points, precision=precision)
        both = self.fields and other.fields
        fields = both and functools.partial(_joined_fields, operation, self.fields, other.fields)
        return Origin(points, located, self.on_sphere or other.on_sphere, terms, fields)


def _joined_fields(operation: Any, first: Any, second: Any, *request: Any) -> list[Any]:
    (f, *df), (g, *dg) = first(*request), second(*request)
    if operation is np.multiply:
        return [f * g, *(du * g + f * dv for du, dv in zip(df, dg, strict=True))]
    return [u._combined(operation, v) for u, v in zip((f, *df), (g, *dg), strict=True)]


def _scaled_fields(factor: float, fields: Fields, *request: Any) -> list[Any]:
    return [factor * one for one in fields(*request)]


class KernelMatrix(Matrix):
    """A `Matrix` of a kernel. `2 * K`, `K1 + K2`, `K1 - K2` and `K1 * K2` work entry by entry.

    They are kernels on the same points again, and compiled into one loop if their parts are.
    """

    _origin: Origin
    _entries: Compiled | None = None

    @classmethod
    def _of_blocks(cls, block: Any, origin: Origin, **more: Any) -> "KernelMatrix":
        rows, cols = origin.located
        is_square = rows is cols or np.array_equal(rows, cols)
        matrix = cls.from_function(
            block,
            (len(rows), len(cols)),
            max_block=_BLOCK_ENTRIES,
            points=rows,
            col_points=None if is_square else cols,
            fields=origin.fields,
            **more,
        )
        matrix._origin = origin
        return matrix

    @classmethod
    def _of_compiled(cls, entries: Compiled, origin: Origin) -> "KernelMatrix":
        is_own, (is_complex, is_symmetric) = (
            entries.rows is entries.cols,
            nature_of(entries.formula),
        )
        matrix = cls._of_blocks(
            entries.block,
            origin,
            dtype=np.result_type(
                origin.points.precision, np.complex64 if is_complex else np.float32
            ),
            diagonal=functools.partial(_compiled_diagonal, entries) if is_own else None,
            blocks=entries.blocks,
            product=entries.product,
            compiled=True,
            hermitian=is_own and is_symmetric and not is_complex,
        )
        matrix._entries = entries
        return matrix

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, KernelMatrix):
            return self._combined(np.multiply, other)
        if not isinstance(other, numbers.Real):
            return super().__mul__(other)
        factor, origin = float(_Factor(other).variance), self._origin  # type: ignore[arg-type]
        fields = origin.fields and functools.partial(_scaled_fields, factor, origin.fields)
        origin = origin.joined(attrs.evolve(origin, terms=1), np.multiply)
        origin = attrs.evolve(origin, fields=fields)
        if self._entries is not None:
            return self._of_compiled(self._entries.times(factor), origin)
        return self._mapped(functools.partial(np.multiply, factor), [self], origin)

    def __add__(self, other: Any) -> Any:
        return self._combined(np.add, other) if self._meets(other) else super().__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self._combined(np.subtract, other) if self._meets(other) else super().__sub__(other)

    def _meets(self, other: object) -> bool:
        return isinstance(other, KernelMatrix) and self._origin.points.are(other._origin.points)

    def _combined(self, operation: np.ufunc, other: "KernelMatrix") -> "KernelMatrix":
        origin = self._origin.joined(other._origin, operation)
        ours, theirs = self._entries, other._entries
        if ours is None or theirs is None:
            return self._mapped(operation, [self, other], origin)
        diagonal = None
        if ours.diagonal is not None or theirs.diagonal is not None:
            diagonal = real_diagonal(
                operation(_compiled_diagonal(ours), _compiled_diagonal(theirs))
            )
        return self._of_compiled(ours.combined(operation, theirs, diagonal), origin)

    def _mapped(
        self, operation: Any, parts: list["KernelMatrix"], origin: Origin
    ) -> "KernelMatrix":
        is_hermitian = all(part.traits.hermitian for part in parts)
        return self._of_blocks(
            functools.partial(_of_parts, operation, parts, "block"),
            origin,
            dtype=np.result_type(*(part.dtype for part in parts)),
            diagonal=functools.partial(_of_parts, operation, parts, "diagonal")
            if is_hermitian
            else None,
            hermitian=is_hermitian,
        )


def _of_parts(operation: Any, parts: list[KernelMatrix], method: str, *arguments: Array) -> Array:
    return np.asarray(operation(*(getattr(part, method)(*arguments) for part in parts)))
