"""`multipole`: trees, skeletons, stored blocks, and the check with its repair."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Unpack, cast

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix, linalg, memory_limit, options
from sublinalg.sources import Blocks
from sublinalg.tasks import Argument, Check, TableOptions, Task
from sublinalg_multipole._building import AIM, REPAIRS, Built, built, leaf_size, points_of, repaired
from sublinalg_multipole._choosing import Tolerance
from sublinalg_multipole._form import BAND_ENTRIES
from sublinalg_multipole._result import Layout, Multipole
from sublinalg_multipole._rows_check import some_rows
from sublinalg_multipole._skeletons import Pivoted, skeletonizers
from sublinalg_multipole._tree import pairs_of, tree_of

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
        A: Anything `as_matrix` takes whose entries are cheap. A sparse term is kept exact.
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
        self._smooth, self._correction = self.matrix.split_sparse()
        self._points = points_of(self.matrix, self.beside("points"), self.given["col_points"])
        self._budget = memory_limit() if self.memory is None else self.memory
        self._fixed = _BYTES_A_POINT * max(self.matrix.shape) + self._working_bytes(BAND_ENTRIES)
        if self._budget < 1.5 * self._fixed:
            raise InputError(
                f"So many points need {1.5 * self._fixed / 2**20:,.1f} MiB. Raise `memory`."
            )

    def solve(self, check: Check | None, rng: np.random.Generator) -> Multipole:
        (rows, cols), tol = self._points, self.given["tol"]
        leaf = leaf_size(rows.shape[1], tol)
        self._is_mirrored = rows is cols and self._smooth.traits.hermitian
        first = tree_of(rows, leaf)
        trees = first, first if rows is cols else tree_of(cols, leaf)
        pairs, norm = pairs_of(*trees, upper=self._is_mirrored), _typical_norm(self.matrix, rng)
        tolerance = Tolerance(
            error=AIM * tol * norm,
            eps=float(np.finfo(self.matrix.dtype).eps),
            effort=1,
            # The weights of two sides, and a copy when they are joined.
            room=(self._budget - self._fixed) // (2 if self._is_mirrored else 3),
        )
        reads_tiles = check is not None and not check.samples and not self._is_fused()
        self._for_check = self._working_bytes(_TILE_ENTRIES) if reads_tiles else 0
        for repairs_left in range(REPAIRS if isinstance(self.method, Pivoted) else 0, -1, -1):
            how = [self._smooth.block] * 2, trees, pairs, self.method, tolerance, rng
            found = built(*how, compiled=self._smooth.traits.compiled, mirrored=self._is_mirrored)
            result = self._stored(found, norm)
            if check is None or not repairs_left:
                break
            if (error := check(result).error) <= max(
                tol, linalg.Rounding.UNATTAINABLE * tolerance.eps
            ):
                break
            # The check still holds it, and the next one needs its room.
            result._form = attrs.evolve(result._form, stored=np.zeros(0, self.matrix.dtype))
            tolerance = repaired(tolerance, error / tol)
        return result

    def _stored(self, found: Built, norm: float) -> Multipole:
        matrix = self._smooth
        form = attrs.evolve(
            found.form, stored=np.zeros(0, matrix.dtype), correction=self._correction
        )
        layout = Layout(
            points=self._points[0][: None if self._points[0] is self._points[1] else 0],
            partition=found.partition,
            skeletons=found.skeletons,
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
        return Multipole(form.storing(matrix, room), layout, self.matrix)

    def _working_bytes(self, entries: int) -> int:
        matrix = self.matrix
        return _BAND_COPIES * min(entries, math.prod(matrix.shape)) * matrix.dtype.itemsize

    def _is_fused(self) -> bool:
        first = np.zeros(1, np.intp)
        corner = Blocks(first, first, np.array([[0, 1, 0, 1]]))
        return self._smooth.block_product(corner, np.ones((1, 1))) is not None

    def remedy(self, answer: Any, report: Any) -> str:
        if report.error <= linalg.Rounding.UNATTAINABLE * np.finfo(self.matrix.dtype).eps:
            return super().remedy(answer, report)
        return (
            "The samples missed a few irregular entries between distant points. Give those as a "
            "sparse matrix that is added to the rest, or raise `tol`."
        )

    def finish(self, answer: Multipole, report: Any) -> Multipole:
        result = answer.with_report(report)
        result._matrix = self._kept
        return result


def _typical_norm(matrix: Matrix, rng: np.random.Generator) -> float:
    """The Frobenius norm, if no row were much longer than most."""
    rows = some_rows(matrix.shape[0], _SCALE_ROWS, rng)
    lengths = np.array([linalg.norm(matrix.block([row], slice(None))) for row in rows])
    usual = 1.5 * float(np.median(lengths)) or math.inf
    return min(linalg.norm(lengths) / math.sqrt(len(rows)), usual) * math.sqrt(matrix.shape[0])
