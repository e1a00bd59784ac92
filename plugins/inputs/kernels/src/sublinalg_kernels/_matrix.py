"""`kernel_matrix`: a kernel between two sets of points, as a lazy `Matrix`."""

import cmath
import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import attrs
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sublinalg import InputError, Matrix, PluginError, options
from sublinalg.protocols import Array
from sublinalg_kernels import _algebra
from sublinalg_kernels._algebra import FIRST, KernelMatrix, Origin, real_diagonal
from sublinalg_kernels._called import Called, Distance, takes_points
from sublinalg_kernels._compiled import Compiled
from sublinalg_kernels._formula import Term, Turned, nature_of
from sublinalg_kernels._hankel import LEAST_ANGLE
from sublinalg_kernels._kernels import Kernel, coincident, kernels
from sublinalg_kernels._learn import constant, part_of, slopes_of
from sublinalg_kernels._space import Points, Space, velocities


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
    normals: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Matrix:
    """The matrix of `variance * kernel` between the points `x` and `y`, evaluated on demand.

    With r = |x_i - y_j| / length_scale, the kernels are gaussian exp(-r^2 / 2), exponential
    exp(-r), matern32, matern52, multiquadric sqrt(1 + r^2), thin-plate r^2 log r, coulomb 1 / r,
    log, helmholtz exp(1j r) / r, hankel H0(r), and, for points on a line or in the complex plane,
    cauchy length_scale / (x_i - y_j). An entry costs O(dimension), and a product forms no entries.

    Args:
        x: Points as an (m, d) array, or a vector of real or complex numbers or of `datetime64`.
            They are copied. Single-precision points give a single-precision matrix, computed in
            double.
        y: Likewise. Without it `x` meets itself, and the five singular kernels have 0 on the
            diagonal. Elsewhere, coinciding points make them raise `InputError` when read.
        kernel: One of the registry `kernels`; or `f(r)`, applied to an array of scaled distances;
            or `f(X, Y)`, which maps two arrays of scaled points to their block, as scikit-learn's
            kernels do. Their standard ones are compiled. If such an object has `diag(X)`, that
            gives the diagonal without `y`.
        length_scale: The unit of distance, or one for each axis. For dates it is a `timedelta64`.
            For a wavenumber k it is 1 / k, and may be complex.
        nugget: Added to the diagonal: a number, or one for each point. It needs `y=None`.
        variance: A factor for all but the nugget.
        metric: "haversine" is in km on the Earth, for (latitude, longitude) in degrees.
        period: One, or one for each axis with inf for none. A difference t along such an axis
            counts as 2 sin(pi t / period), so that gaussian is scikit-learn's `ExpSineSquared`.
        skip_coincident: Give 0 wherever two points coincide.
        threads: By default all that are available. Use 1 for a function that is not thread safe.
        normals: A vector for each point of the columns. The entry is then the kernel's derivative
            as that point moves along it, which is the double layer. It needs a compiled kernel.
        weights: Of a quadrature, which scale the columns. The nugget is added afterwards.
    """
    points = Points.of(x, y)
    added, own = _nuggets(nugget, points), None if normals is None else points.normals(normals)
    if not callable(kernel) or hasattr(kernel, "profile"):
        kernel = kernels.resolve(kernel)
    length_scale, turn = _in_polar_form(length_scale)
    settings = _Settings(variance, metric, skip_coincident, threads)
    recipe = _Recipe(points, kernel, copy.deepcopy((length_scale, period)), turn, settings, own)
    if weights is None:
        return recipe.matrix(points, added)
    if np.shape(weights) != (len(points.cols),):
        raise InputError(f"Give one of the `weights` for each of the {len(points.cols)} columns.")
    weighted = recipe.matrix(points, None).affine(col_scales=weights)
    if added is None:
        return weighted
    return cast(Matrix, weighted + scipy.sparse.diags_array(added.astype(points.precision)))


def _in_polar_form(length: Any) -> tuple[Any, complex]:
    """Its modulus, and the factor of modulus 1 that a distance takes when divided by it."""
    if not isinstance(length, complex | np.complexfloating):
        return length, 1
    if not LEAST_ANGLE <= -cmath.phase(length) <= math.pi / 2:
        raise InputError(
            f"length_scale={length} is 1 / k for a wave that runs inward or grows fast. "
            "Give k an angle from -45 to 90 degrees."
        )
    modulus = abs(complex(length))
    return modulus, complex(length).conjugate() / (modulus or 1)


@attrs.frozen(eq=False)
class _Recipe:
    """What `kernel_matrix` was given, from which the same kernel is made for other targets."""

    points: Points
    kernel: Any
    lengths: tuple[Any, Any]
    """`length_scale` and `period`."""
    turn: complex
    settings: "_Settings"
    normals: Array | None

    def fields(self, nugget: Array | None, targets: Any, gradient: bool) -> list[KernelMatrix]:
        points = self.points if targets is None else self.points.toward(targets)
        axes = list(np.eye(points.rows.shape[1])) if gradient else []
        slopes = [
            self.matrix(points, None, np.broadcast_to(one, points.rows.shape)) for one in axes
        ]
        return [self.matrix(points, nugget if targets is None else None), *slopes]

    def matrix(
        self, points: Points, nugget: Array | None, moves: Array | None = None
    ) -> KernelMatrix:
        """With `moves`, the derivative as the rows' points move in these directions."""
        space = Space.of(points, self.lengths[0], self.settings.metric, self.lengths[1])
        fields = functools.partial(self.fields, nugget) if moves is None else None
        origin = Origin(points, space.located(), space.on_sphere, fields=fields)
        if hasattr(self.kernel, "profile"):
            plain = _of_profile(self.kernel, self.turn, origin, space, nugget, self.settings)
        elif self.turn == 1:
            plain = _of_function(self.kernel, origin, space, nugget, self.settings)
        else:
            raise InputError("A function gets real distances. Put the wavenumber into it.")
        if self.normals is None and moves is None:
            return plain
        if (entries := plain._entries) is None:
            raise InputError(
                "Gradients and `normals` need a kernel that is compiled, and a function is not. "
                "Give an object whose method `profile(r)` has the formula."
            )
        width = len(entries.rows)
        for side, directions in ((1, self.normals), (0, moves)):
            if directions is not None:
                rates = self._rates(points.cols if side else points.rows, directions, space)
                entries = entries.along(np.tile(rates, (width // len(rates), 1)), side)
        if points.rows is points.cols:
            diagonal = np.zeros(len(points.rows)) if nugget is None else nugget
            entries = attrs.evolve(entries, diagonal=diagonal)
        return KernelMatrix._of_compiled(entries, plain._origin)

    def _rates(self, points: Array, directions: Array, space: Space) -> Array:
        """A row for each coordinate that the formula takes."""
        periods = (
            None if self.lengths[1] is None else self.points.lengths(self.lengths[1], "period")
        )
        moved = velocities(points, directions, self.settings.metric, periods)
        if hasattr(self.kernel, "profile"):
            return attrs.evolve(space, rows=moved, cols=moved).scaled()[0]
        return np.asarray((moved if space.on_sphere else moved / space.lengths).T)


def _of_profile(
    kernel: Any,
    turn: complex,
    origin: Origin,
    space: Space,
    nugget: Array | None,
    settings: "_Settings",
) -> KernelMatrix:
    entries = _compiled(kernel, space, settings)
    if turn != 1:
        turned = attrs.evolve(cast(Term, entries.formula), kernel=Turned(kernel, turn))
        entries = attrs.evolve(entries, formula=turned)
        try:
            nature_of(entries.formula)
        except (PluginError, AttributeError):
            raise InputError(
                f"{kernel!r} takes no complex length_scale. Give a real one."
            ) from None
    entries = entries if settings.variance == 1 else entries.times(settings.variance)
    is_singular = bool(getattr(kernel, "singular", False))
    if space.rows is space.cols and (nugget is not None or is_singular):
        at_zero = 0.0 if is_singular else entries.block(FIRST, FIRST)[0, 0]
        added = np.zeros(len(space.rows)) if nugget is None else nugget
        entries = attrs.evolve(entries, diagonal=real_diagonal(at_zero + added))
    return KernelMatrix._of_compiled(entries, origin)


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
    function: Any, origin: Origin, space: Space, nugget: Array | None, settings: _Settings
) -> KernelMatrix:
    points = origin.points
    of_points, is_own = takes_points(function), space.cols is space.rows
    radius, lengths = (1 / space.lengths[0], 1) if space.on_sphere else (None, space.lengths)
    rows = space.rows / lengths
    cols = rows if is_own else space.cols / lengths
    part = None if settings.skip_coincident else part_of(function, rows, radius)
    if of_points and space.rows is not points.rows and not (radius and part):
        raise InputError(
            "A function of two points has its own metric. Leave out metric and period. Only "
            'scikit-learn\'s kernels of distance, with one length each, take metric="haversine".'
        )
    if of_points:
        origin = attrs.evolve(origin, located=_own_space(function, space).located())
    if part is not None:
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
    is_complex = np.iscomplexobj(entries.values(FIRST, FIRST + len(space.cols) - 1))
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
    own = entries.values(FIRST, FIRST)[0] if entries.own is None else entries.own
    if entries.own is None and not np.isfinite(own).all():
        raise coincident(0, 0)
    added = np.zeros(len(entries.rows)) if entries.nugget is None else entries.nugget
    return np.asarray(entries.variance * own + added)


# The names by which pickles know them.
_Origin, _compiled_diagonal, _of_parts = Origin, _algebra._compiled_diagonal, _algebra._of_parts
