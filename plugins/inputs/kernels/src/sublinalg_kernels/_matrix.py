"""`kernel_matrix`: a kernel between two sets of points, as a lazy `Matrix`."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from sublinalg import InputError, Matrix, options
from sublinalg.protocols import Array
from sublinalg_kernels._called import Called, Distance, takes_points
from sublinalg_kernels._compiled import Compiled
from sublinalg_kernels._formula import Term, nature_of
from sublinalg_kernels._kernels import Kernel, kernels
from sublinalg_kernels._learn import constant, part_of, slopes_of
from sublinalg_kernels._space import Points, Space

_BLOCK_ENTRIES = 2**21  # enough tiles to repay starting the threads
_MOST_TERMS = 64  # the time to compile grows with them
_FIRST = np.zeros(1, np.intp)


def kernel_matrix(
    x: ArrayLike,
    y: ArrayLike | None = None,
    kernel: str | Mapping[str, Any] | Kernel | Callable[..., Any] = "gaussian",
    length_scale: Any = 1.0,
    nugget: ArrayLike = 0.0,
    *,
    variance: float = 1.0,
    metric: str = "euclidean",
    period: Any = None,
    skip_coincident: bool = False,
    threads: int | None = None,
) -> "KernelMatrix":
    """The matrix of `variance * kernel` between the points `x` and `y`, evaluated on demand.

    With r = |x_i - y_j| / length_scale, the kernels are gaussian exp(-r^2 / 2), exponential
    exp(-r), matern32, matern52, multiquadric sqrt(1 + r^2), thin-plate r^2 log r, coulomb 1 / r,
    log, helmholtz exp(1j r) / r, and, for points on a line or in the complex plane, cauchy
    length_scale / (x_i - y_j). An entry costs O(dimension), and a product forms no entries.

    Args:
        x: Points as an (m, d) array, or a vector of real or complex numbers or of `datetime64`.
            They are copied. Single-precision points give a single-precision matrix, computed in
            double.
        y: Likewise. Without it `x` meets itself, and the four singular kernels have 0 on the
            diagonal. Elsewhere, coinciding points make them raise `InputError` when read.
        kernel: One of the registry `kernels`; or `f(r)`, applied to an array of scaled distances;
            or `f(X, Y)`, which maps two arrays of scaled points to their block, as scikit-learn's
            kernels do. Their standard ones are compiled. If such an object has `diag(X)`, that
            gives the diagonal without `y`.
        length_scale: The unit of distance, or one for each axis. For dates it is a `timedelta64`.
        nugget: Added to the diagonal: a number, or one for each point. It needs `y=None`.
        variance: A factor for all but the nugget.
        metric: "haversine" is in km on the Earth, for (latitude, longitude) in degrees.
        period: One, or one for each axis with inf for none. A difference t along such an axis
            counts as 2 sin(pi t / period), so that gaussian is scikit-learn's `ExpSineSquared`.
        skip_coincident: Give 0 wherever two points coincide.
        threads: By default all that are available. Use 1 for a function that is not thread safe.
    """
    settings = _Settings(variance, metric, skip_coincident, threads)
    points = Points.of(x, y)
    space = Space.of(points, length_scale, metric, period)
    added = _nuggets(nugget, points)
    if callable(kernel) and not hasattr(kernel, "profile"):
        return _of_function(kernel, points, space, added, settings)
    own = kernels.resolve(kernel)
    entries = _compiled(own, space, settings)
    entries = entries if variance == 1 else entries.times(variance)
    is_singular = bool(getattr(own, "singular", False))
    if y is None and (added is not None or is_singular):
        at_zero = 0.0 if is_singular else entries.block(_FIRST, _FIRST)[0, 0]
        entries = attrs.evolve(
            entries,
            diagonal=_real(at_zero + (np.zeros(len(space.rows)) if added is None else added)),
        )
    return KernelMatrix._of_compiled(entries, _Origin(points, space.located(), space.on_sphere))


@attrs.frozen
class _Settings:
    variance: float = attrs.field(validator=options.number())
    metric: str = attrs.field(validator=options.choice(("euclidean", "haversine")))
    skip_coincident: bool = attrs.field(validator=options.boolean())
    threads: int | None = attrs.field(validator=attrs.validators.optional(options.integer(1)))


@attrs.frozen
class _Nugget:
    nugget: float = attrs.field(validator=options.number())


def _nuggets(nugget: Any, points: Points) -> Array | None:
    count = len(points.rows)
    if np.ndim(nugget) == 0:
        values = np.broadcast_to(float(_Nugget(nugget).nugget), count)
    else:
        values = np.array(nugget)
        if (
            values.shape != (count,)
            or values.dtype.kind not in "iuf"
            or not np.isfinite(values).all()
        ):
            raise InputError(
                f"nugget must be one finite number, or one for each of {count} points."
            )
    if not values.any():
        return None
    if points.cols is not points.rows:
        raise InputError("A nugget lies on the diagonal of x against itself. Leave out y.")
    return values.astype(float)


def _real(diagonal: Array) -> Array:
    if diagonal.imag.any():
        raise InputError("The kernel is complex at r = 0, and so takes no nugget. Leave it out.")
    return np.ascontiguousarray(diagonal.real, float)


def _compiled(kernel: Any, space: Space, settings: _Settings) -> Compiled:
    rows, cols, scales = space.scaled()
    at_zero = 0.0 if settings.skip_coincident else getattr(kernel, "at_zero", None)
    return Compiled(
        formula=Term(kernel, len(rows), len(scales) == 1, space.on_sphere, at_zero),
        numbers=scales,
        rows=rows,
        cols=cols,
        diagonal=None,
        is_singular=getattr(kernel, "singular", False) and at_zero is None,
        threads=settings.threads,
    )


def _of_function(
    function: Any, points: Points, space: Space, nugget: Array | None, settings: _Settings
) -> "KernelMatrix":
    of_points, is_own = takes_points(function), space.cols is space.rows
    if of_points and space.rows is not points.rows:
        raise InputError(
            "A function of two points has its own metric. Leave out metric and period."
        )
    located = (_own_space(function, space) if of_points else space).located()
    origin = _Origin(points, located, space.on_sphere)
    rows = space.rows / space.lengths
    cols = rows if is_own else space.cols / space.lengths
    if not settings.skip_coincident and (part := part_of(function, rows)) is not None:
        part = part if settings.variance == 1 else constant(settings.variance) * part
        compiled = part.compiled(rows, cols, 0 if nugget is None else nugget, settings.threads)
        return KernelMatrix._of_compiled(compiled, origin)
    plain = attrs.evolve(settings, threads=1)
    entries = Called(
        function=function,
        distances=None if of_points else _compiled(Distance(), space, plain),
        rows=rows,
        cols=cols,
        variance=settings.variance,
        skips_coincident=settings.skip_coincident,
        threads=settings.threads,
        nugget=nugget,
    )
    is_complex = np.iscomplexobj(entries.values(_FIRST, _FIRST + len(space.cols) - 1))
    dtype = np.result_type(points.precision, np.complex64 if is_complex else np.float32)
    has_diagonal = of_points and is_own and hasattr(function, "diag")
    own = np.asarray(function.diag(entries.rows)) if has_diagonal else None
    entries = attrs.evolve(entries, dtype=dtype, own=own)
    is_known = is_own and (has_diagonal or not of_points)
    return KernelMatrix._of_blocks(
        entries.block,
        origin,
        dtype=dtype,
        diagonal=functools.partial(_called_diagonal, entries) if is_known else None,
        hermitian=is_known and not is_complex,
    )


def _own_space(function: Any, space: Space) -> Space:
    """With the lengths by axis, or the period, of one of scikit-learn's kernels."""
    parameters = function.get_params() if hasattr(function, "get_params") else {}
    lengths, periods = (
        [value for name, value in parameters.items() if name.endswith(ending)]
        for ending in ("length_scale", "periodicity")
    )
    if len(lengths) == len(periods) == space.rows.shape[1] == 1 and np.all(periods[0] > 0):
        return space.wrapped(space.lengths * periods[0])
    lengths = [one for one in lengths if np.shape(one) == space.rows.shape[1:]]
    return attrs.evolve(space, lengths=space.lengths * np.min(lengths, 0)) if lengths else space


def derivative_blocks(kernel: Any, x: Array) -> list[Callable[[Array, Array], Array]] | None:
    """For each of `kernel.theta`, `block(rows, cols)` of the derivative of `kernel(x)` by it.

    None unless it is one of scikit-learn's standard kernels, or their sums and products.
    """
    if part_of(kernel, x) is None:
        return None
    return [one.compiled(x, x, 0, None).block for one in slopes_of(kernel, x)]


def _called_diagonal(entries: Called) -> Array:
    own = entries.values(_FIRST, _FIRST)[0] if entries.own is None else entries.own
    added = np.zeros(len(entries.rows)) if entries.nugget is None else entries.nugget
    return np.asarray(entries.variance * own + added)


def _compiled_diagonal(entries: Compiled) -> Array:
    if entries.diagonal is not None:
        return entries.diagonal
    return np.full(entries.rows.shape[1], entries.block(_FIRST, _FIRST)[0, 0])


@attrs.frozen(eq=False)
class _Origin:
    points: Points
    located: tuple[Array, Array]
    on_sphere: bool
    terms: int = 1

    def joined(self, other: "_Origin") -> "_Origin":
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
        return _Origin(points, located, self.on_sphere or other.on_sphere, terms)


class KernelMatrix(Matrix):
    """A `Matrix` of a kernel. `2 * K`, `K1 + K2`, `K1 - K2` and `K1 * K2` work entry by entry.

    They are kernels on the same points again, and compiled into one loop if their parts are.
    """

    _origin: _Origin
    _entries: Compiled | None = None

    @classmethod
    def _of_blocks(cls, block: Any, origin: _Origin, **more: Any) -> "KernelMatrix":
        rows, cols = origin.located
        is_square = rows is cols or np.array_equal(rows, cols)
        matrix = cls.from_function(
            block,
            (len(rows), len(cols)),
            max_block=_BLOCK_ENTRIES,
            points=rows,
            col_points=None if is_square else cols,
            **more,
        )
        matrix._origin = origin
        return matrix

    @classmethod
    def _of_compiled(cls, entries: Compiled, origin: _Origin) -> "KernelMatrix":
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

    __array_ufunc__ = None  # so that a NumPy number leaves `number * K` to us

    def __mul__(self, other: "float | KernelMatrix") -> "KernelMatrix":
        if not isinstance(other, numbers.Real):
            return self._combined(np.multiply, other)
        factor, origin = float(_Settings(other, "euclidean", False, None).variance), self._origin
        origin = origin.joined(attrs.evolve(origin, terms=1))
        if self._entries is not None:
            return self._of_compiled(self._entries.times(factor), origin)
        return self._mapped(functools.partial(np.multiply, factor), [self], origin)

    __rmul__ = __mul__

    def __add__(self, other: "KernelMatrix") -> "KernelMatrix":
        return self._combined(np.add, other)

    def __sub__(self, other: "KernelMatrix") -> "KernelMatrix":
        return self._combined(np.subtract, other)

    def _combined(self, operation: np.ufunc, other: object) -> "KernelMatrix":
        if not isinstance(other, KernelMatrix):
            return NotImplemented  # type: ignore[no-any-return]
        origin, ours, theirs = self._origin.joined(other._origin), self._entries, other._entries
        if ours is None or theirs is None:
            return self._mapped(operation, [self, other], origin)
        diagonal = None
        if ours.diagonal is not None or theirs.diagonal is not None:
            diagonal = _real(operation(_compiled_diagonal(ours), _compiled_diagonal(theirs)))
        return self._of_compiled(ours.combined(operation, theirs, diagonal), origin)

    def _mapped(
        self, operation: Any, parts: list["KernelMatrix"], origin: _Origin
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
