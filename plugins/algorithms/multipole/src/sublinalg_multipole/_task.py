"""`multipole`: trees, skeletons, stored blocks, and the check with its repair."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Unpack, cast

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix, linalg, memory_limit, options, threads
from sublinalg.protocols import Array
from sublinalg.sources import Blocks
from sublinalg.tasks import Argument, Check, TableOptions, Task
from sublinalg_multipole._form import BAND_ENTRIES, Form, arranged
from sublinalg_multipole._nesting import Nesting, Tolerance
from sublinalg_multipole._result import Layout, Multipole
from sublinalg_multipole._rows_check import some_rows
from sublinalg_multipole._skeletons import Pivoted, skeletonizers
from sublinalg_multipole._tree import Pairs, Tree, pairs_of, tree_of

_AIM = 0.45  # of the tolerance; the errors of nested boxes are not quite independent
_REPAIRS = 3  # each builds anew with three times the samples
_SCALE_ROWS = 32  # their median length is good to about a fifth
_MOST_STORED_IF_FUSED = 2**28  # bytes; a fused loop is quicker, but a small file should be whole
_BYTES_A_POINT = 400  # for the trees, the slots and a product with one vector
_BAND_COPIES = 3  # the entries, and a function's temporaries
_TILE_ENTRIES = 2**21  # that a full check reads at a time


def multipole(
    A: object,
    *,
    tol: float = 1e-6,
    points: Any = None,
    col_points: Any = None,
    skeletons: Any = None,
    check: Any = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> Multipole:
    """A matrix of a kernel between points, in a form that multiplies in O(n) work.

    The points are sorted into nested boxes. Each box has a skeleton: a few of its points, whose
    rows give all of its rows at columns that are far away. So boxes that are apart meet through
    their skeletons, and only neighbouring leaves meet in full (an H2 matrix). Skeletons are chosen
    from sampled entries, so the kernel may be anything that is smooth away from the diagonal.
    See Martinsson and Rokhlin (2007).

    Choosing reads some thousands of entries for each point, and so does a product. Where boxes do
    not compress, as with fast oscillation, noise or many dimensions, they are kept whole: the
    result is then right, but a product costs up to m n.

    Args:
        A: Anything `as_matrix` takes whose entries are cheap.
        tol: The relative Frobenius error to reach, which is that of a product with random signs.
            It is held against a typical row, so a few huge entries do not excuse the rest.
        points: A point for each row. A `kernel_matrix` has its own.
        col_points: One for each column, if they are others.
        skeletons: One of the registry `skeletonizers`. The default, "pivoted", is repaired if the
            check objects.
        check: As in `sublinalg.approximate`. The sampled one is "sampled-rows".
        rng: Anything `numpy.random.default_rng` takes.
        memory: A bound on the peak. Blocks are stored while it allows, and otherwise computed in
            each product. By default half of the machine's memory; but a compiled kernel, which is
            quicker to compute than to fetch, is then stored only if it all fits in 256 MiB.
        **reading: The options of `as_matrix`.

    Warns:
        AccuracyWarning: The check saw an error above `tol`.
    """
    goal = {"tol": tol, "points": points, "col_points": col_points, "skeletons": skeletons}
    return cast(
        Multipole, BuildMultipole.run(A, check=check, rng=rng, memory=memory, **goal, **reading)
    )


class BuildMultipole(Task):
    """Compress a kernel between points in the plane or in space, for fast products."""

    result = Multipole
    arguments: ClassVar[Mapping[str, Argument]] = {
        "tol": Argument(
            float, "The relative Frobenius error to reach.", options.number(0, 1), default=1e-6
        ),
        "points": Argument(Matrix, "A point for each row, as a second SOURCE."),
        "col_points": Argument(Matrix, "A point for each column, if they are others."),
    }
    methods, method_key, default_method = skeletonizers, "skeletons", "pivoted"
    sampled_check = "sampled-rows"
    small_blocks = True

    def open(self, A: object) -> Any:
        self._kept = as_matrix(A)  # whose later reads are not this run's
        return super().open(self._kept)

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        if not self.matrix.traits.cheap_entries:
            raise InputError("multipole reads entries, and an operator has none. Give a function.")
        self._points = _points_of(self.matrix, self.beside("points"), self.given["col_points"])
        self._budget = memory_limit() if self.memory is None else self.memory
        self._fixed = _BYTES_A_POINT * max(self.matrix.shape) + self._working_bytes(BAND_ENTRIES)
        if self._budget < 1.5 * self._fixed:
            raise InputError(
                f"So many points need {1.5 * self._fixed / 2**20:,.1f} MiB. Raise `memory`."
            )

    def solve(self, check: Check | None, rng: np.random.Generator) -> Multipole:
        (rows, cols), tol = self._points, self.given["tol"]
        leaf = _leaf_size(rows.shape[1], tol)
        self._is_mirrored = rows is cols and self.matrix.traits.hermitian
        first = tree_of(rows, leaf)
        trees = first, first if rows is cols else tree_of(cols, leaf)
        pairs, norm = pairs_of(*trees, upper=self._is_mirrored), _typical_norm(self.matrix, rng)
        tolerance = Tolerance(
            error=_AIM * tol * norm / math.sqrt(2),
            eps=float(np.finfo(self.matrix.dtype).eps),
            effort=1,
            # The weights of two sides, and a copy when they are joined.
            room=(self._budget - self._fixed) // (2 if self._is_mirrored else 3),
        )
        reads_tiles = check is not None and not check.samples and not self._is_fused()
        self._for_check = self._working_bytes(_TILE_ENTRIES) if reads_tiles else 0
        best = math.inf
        for repairs_left in range(_REPAIRS if isinstance(self.method, Pivoted) else 0, -1, -1):
            result = self._build(trees, pairs, tolerance, norm, rng)
            if (
                check is None
                or (error := check(result).error) <= tol
                or not repairs_left
                or error > 0.9 * best
            ):
                break
            # The check still holds it, and the next one needs its room.
            result._form = attrs.evolve(result._form, stored=np.zeros(0, self.matrix.dtype))
            tighter = max(0.5 * tol / error, 0.2) * tolerance.error
            tolerance = attrs.evolve(tolerance, error=tighter, effort=3 * tolerance.effort)
            best = error
        return result

    def _build(
        self,
        trees: tuple[Tree, Tree],
        pairs: Pairs,
        tolerance: Tolerance,
        norm: float,
        rng: np.random.Generator,
    ) -> Multipole:
        matrix, (nodes, are_far) = self.matrix, (pairs.nodes, pairs.are_far)
        down = Nesting(matrix.block, trees, self.method, tolerance, rng)
        with threads.serial_blas():  # its threads only slow down such small blocks
            if self._is_mirrored:
                across, rows = down, down.basis(nodes[are_far], nodes[::-1][are_far])
                cols = rows
            else:
                across = Nesting(
                    lambda j, i: matrix.block(i, j).conj().T,
                    trees[::-1],
                    self.method,
                    tolerance,
                    rng,
                )
                rows = down.basis(*nodes[:, are_far[0]])
                cols = across.basis(*nodes[::-1, are_far[1]])
        whole = [
            np.column_stack([tree.start, tree.stop])[own]
            for tree, own in zip(trees, nodes, strict=True)
        ]
        sides = zip((down, across), nodes, are_far, whole, strict=True)
        spans = np.hstack(
            [np.where(far[:, None], side.spans[own], points) for side, own, far, points in sides]
        )
        ranks = np.where(are_far.any(axis=0), (spans[:, 1::2] - spans[:, ::2]).min(axis=1), -1)
        form = Form(
            rows, cols, arranged(spans, mirrored=self._is_mirrored), np.zeros(0, matrix.dtype)
        )
        layout = Layout(
            points=self._points[0][: None if self._points[0] is self._points[1] else 0],
            partition=np.column_stack([*whole, ranks]),
            norm=norm,
        )
        taken = self._fixed + Multipole(form, layout, None).nbytes + 4 * layout.partition.nbytes
        layout = attrs.evolve(layout, work=min(layout.work, max(self._budget - taken, 0) // 4))
        room = self._budget - taken - layout.work - self._for_check
        if (
            self.memory is None
            and self._is_fused()
            and form.entries * matrix.dtype.itemsize > _MOST_STORED_IF_FUSED
        ):
            room = 0
        return Multipole(form.storing(matrix, room), layout, matrix)

    def _working_bytes(self, entries: int) -> int:
        matrix = self.matrix
        return _BAND_COPIES * min(entries, math.prod(matrix.shape)) * matrix.dtype.itemsize

    def _is_fused(self) -> bool:
        first = np.zeros(1, np.intp)
        corner = Blocks(first, first, np.array([[0, 1, 0, 1]]))
        return self.matrix.block_product(corner, np.ones((1, 1))) is not None

    def remedy(self, answer: Any, report: Any) -> str:
        if report.error <= linalg.Rounding.UNATTAINABLE * np.finfo(self.matrix.dtype).eps:
            return super().remedy(answer, report)
        return "Entries between distant points may be irregular. Check the points, or raise `tol`."

    def finish(self, answer: Multipole, report: Any) -> Multipole:
        result = answer.with_report(report)
        result._matrix = self._kept
        return result


def _leaf_size(dimension: int, tol: float) -> int:
    """Two or three times the rank that a smooth kernel has at this many digits."""
    digits = max(-math.log10(tol), 3)
    return int(min(max({1: 0, 2: 22 * digits}.get(dimension, 8.5 * digits**2), 100), 1000))


def _typical_norm(matrix: Matrix, rng: np.random.Generator) -> float:
    """The Frobenius norm, if no row were much longer than most."""
    rows = some_rows(matrix.shape[0], _SCALE_ROWS, rng)
    lengths = np.array([linalg.norm(matrix.block([row], slice(None))) for row in rows])
    usual = 1.5 * float(np.median(lengths)) or math.inf
    return min(linalg.norm(lengths) / math.sqrt(len(rows)), usual) * math.sqrt(matrix.shape[0])


def _points_of(matrix: Matrix, rows: Any, cols: Any) -> tuple[Array, Array]:
    """Scaled by a power of two, so that no distance overflows. One array if they are the same."""
    own = matrix.separate_points or (matrix.points, None)
    cols = own[1] if cols is None else cols
    rows = own[0] if rows is None else rows
    if rows is None or (cols is None and matrix.shape[0] != matrix.shape[1]):
        lacking = "points" if rows is None else "col_points"
        raise InputError(
            f"multipole needs to know where the rows and columns lie. Give `{lacking}`."
        )
    first = _checked(rows, matrix.shape[0], "points")
    second = first if cols is None else _checked(cols, matrix.shape[1], "col_points")
    if first.shape[1] != second.shape[1]:
        raise InputError("points and col_points differ in dimension. Give both in one space.")
    exponent = math.frexp(max(np.abs(first).max(), np.abs(second).max()))[1]
    scaled = np.ldexp(first, -exponent)
    return scaled, scaled if np.array_equal(first, second) else np.ldexp(second, -exponent)


def _checked(points: Any, count: int, name: str) -> Array:
    try:
        is_vector = not isinstance(points, Matrix | str) and np.ndim(points) == 1
        array = as_matrix(np.asarray(points)[:, None] if is_vector else points).to_dense()
    except ValueError as error:
        raise InputError(f"In {name}: {str(error).partition(';')[0].rstrip('.')}.") from error
    if len(array) != count:
        raise InputError(f"{name} has {len(array)} rows. Give {count} points, one in each.")
    return np.ascontiguousarray(array, np.result_type(array, float)).view(float)
