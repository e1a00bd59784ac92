"""Potentials and gradients of given charges, by the least work that passes a check.

A form's skeletons were fitted to the kernel at the rows' points. They mostly hold for its gradient
there too, and for other targets that keep further from each box. That makes a treecode (Barnes and
Hut), whose work grows with that distance. Failing that, direct sums or new skeletons do.
"""

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import AccuracyWarning, Matrix, linalg, memory_limit
from sublinalg.protocols import Array
from sublinalg_multipole._basis import Basis
from sublinalg_multipole._building import AIM, REPAIRS, built, leaf_size, points_of, repaired
from sublinalg_multipole._choosing import Tolerance
from sublinalg_multipole._form import Form, areas, arranged
from sublinalg_multipole._rows_check import SampledRows, rows_times, some_rows
from sublinalg_multipole._skeletons import Pivoted
from sublinalg_multipole._tree import Tree, pairs_of, tree_of

_SEPARATIONS = 1, 1.5, 2, 3, 4, 6, 8  # diameters of a box; the set-up has 0.5
_LEAST_LEAF, _LARGEST_LEAF = 64, 1024  # targets; they fill the vector lanes, and stay in cache
# What a set-up costs for each point, in entries of a product: if those are compiled, and if not.
_SET_UP = {True: 20_000, False: 2_000}
_SUMS_AIM = 1 / 3  # of that of a set-up, since the errors of charges of one sign add up
_DEVIATIONS = 2  # of the sampled targets' scatter, by which an error must be below the goal


class Evaluation:
    """It keeps what it has made for the latest targets, since charges often change alone."""

    def __init__(self, matrix: Matrix, form: Form, skeletons: Array | None, tol: float) -> None:
        self.matrix, self.form, self.skeletons, self.tol = matrix, form, skeletons, tol
        self._latest: tuple[Any, bool, _Targets] | None = None

    def at(self, x: Array, targets: Any, tol: float, *, gradient: bool) -> Array:
        """The values and then each derivative, for each target and each vector."""
        latest = self._latest
        is_same = latest is not None and latest[1] == gradient and _are_equal(latest[0], targets)
        if latest is None or not is_same:
            needs_kernel = gradient or targets is not None
            fields = (
                self.matrix.fields(targets, gradient=gradient) if needs_kernel else [self.matrix]
            )
            kept = None if targets is None else np.array(targets)
            latest = self._latest = kept, gradient, _Targets(self, fields, is_own=targets is None)
        found, error = latest[2].sums(x, tol)
        if error > tol:
            warnings.warn(
                f"The check saw a relative error of {error:.1e}, above tol={tol:g}. New "
                "skeletons did no better, as where sums cancel to their rounding. Raise `tol`.",
                AccuracyWarning,
                stacklevel=3,
            )
        return found


def _are_equal(kept: Array | None, targets: Any) -> bool:
    if kept is None or targets is None:
        return kept is targets
    return not np.ma.is_masked(targets) and bool(np.array_equal(kept, targets))


class _Targets:
    def __init__(self, source: Evaluation, fields: Sequence[Matrix], *, is_own: bool) -> None:
        smooth, self._correction = fields[0].split_sparse()
        self._source, self._fields, self._is_own = source, [smooth, *fields[1:]], is_own
        self._has_points = smooth.points is not None or smooth.separate_points is not None
        self._forms: list[Form] = []  # one for each field, that passed last time
        if is_own:
            own = attrs.evolve(source.form, correction=None)
            self._forms = [own, *[own.for_another()] * (len(fields) - 1)]

    def sums(self, x: Array, tol: float) -> tuple[Array, float]:
        """With their relative error; that of the worst vector, in its values or its gradients."""
        (m, n), rng = self._fields[0].shape, np.random.default_rng(0)
        added = 0 if self._correction is None else self._correction @ x
        if m > 2 * SampledRows().rows:
            sample = _Sample(self._fields, *self._sampled, x, added)
            set_up = _SET_UP[self._fields[0].traits.compiled] * (m + n)
            best: tuple[Array, float] | None = None
            for forms in self._candidates(sample, tol, min(set_up, m * n // 2), rng):
                pairs = zip(forms, self._fields, strict=True)
                found = np.array([form.product(field, x, False) for form, field in pairs])
                found[0] += added
                error = sample.error(found[:, sample.rows], found)
                best = best if best is not None and best[1] < error else (found, error)
                if error <= tol:
                    self._forms = forms
                    return best
            if best is not None and self._refits(set_up):
                return best
        found = np.array([field.matmat(x) for field in self._fields])
        found[0] += added
        return found, 0.0

    def _refits(self, cost: int) -> bool:
        return self._has_points and cost < math.prod(self._fields[0].shape) // 2

    def _candidates(
        self, sample: "_Sample", tol: float, most: int, rng: np.random.Generator
    ) -> Iterator[list[Form]]:
        """Forms for the fields, the cheapest first. A treecode may use `most` entries."""
        if self._forms:
            yield self._forms
        for spans in self._treecodes(most):
            if sample.error(sample.by_treecode(self._source.form.cols, spans)) <= tol:
                yield [_treecode(self._trees[0].order, self._source.form.cols, spans)] * len(
                    self._fields
                )
        if not self._refits(most):
            return
        eps = max(float(np.finfo(field.dtype).eps) for field in self._fields)
        tolerance = Tolerance(
            error=_SUMS_AIM * AIM * tol, eps=eps, effort=1, room=memory_limit() // 3
        )
        before = math.inf
        for _ in range(1 + REPAIRS):
            yield [self._refitted(sample, tolerance, tol, rng)] * len(self._fields)
            if sample.latest > before / 2:  # rounding is what remains
                return
            tolerance, before = repaired(tolerance, sample.latest / tol), sample.latest

    def _treecodes(self, most: int) -> Iterator[Array]:
        """Their blocks, between places in the targets' tree and slots of the columns."""
        skeletons, cols, before = self._source.skeletons, self._source.form.cols, 0
        if skeletons is None or not self._has_points:
            return
        targets, sources = self._trees
        order = cols.indices[: cols.size]
        if len(skeletons) != len(sources.start) or not np.array_equal(sources.order, order):
            return  # the form was made for other points than the kernel's
        for separation in _SEPARATIONS:
            gaps = np.where(skeletons[:, 0] < 0, np.inf, separation * sources.diameter)
            pairs = pairs_of(targets, sources, upper=False, gaps=gaps)
            (down, across), is_far = pairs.nodes, pairs.are_far[1][:, None]
            slots = np.where(is_far, skeletons[across], sources.spans[across])
            spans = np.hstack([targets.spans[down], slots])
            if (entries := int(areas(spans).sum())) > most:
                return
            if entries != before:
                yield spans
            before = entries

    def _refitted(
        self, sample: "_Sample", tolerance: Tolerance, tol: float, rng: np.random.Generator
    ) -> Form:
        """Each far point is shown in all the fields, so that one fit serves them all."""
        points, terms = (
            points_of(self._fields[0]),
            list(zip(self._fields, sample.scales(), strict=True)),
        )
        trees = tuple(tree_of(one, leaf_size(one.shape[1], tol)) for one in points)

        def stacked(axis: int, rows: Array, cols: Array) -> Array:
            return np.concatenate([field.block(rows, cols) * scale for field, scale in terms], axis)

        reads = [functools.partial(stacked, axis) for axis in (1, 0)]
        pairs = pairs_of(trees[0], trees[1], upper=False)
        how = reads, (trees[0], trees[1]), pairs, Pivoted(), tolerance, rng
        return built(*how, compiled=self._fields[0].traits.compiled).form

    @functools.cached_property
    def _trees(self) -> tuple[Tree, Tree]:
        targets, sources = points_of(self._fields[0])
        leaf = int(np.clip(_LEAST_LEAF * len(targets) // len(sources), _LEAST_LEAF, _LARGEST_LEAF))
        return tree_of(targets, leaf), tree_of(
            sources, leaf_size(sources.shape[1], self._source.tol)
        )

    @functools.cached_property
    def _sampled(self) -> tuple[Array, Array, Array]:
        """Some targets: their places in the tree, their rows, and how many each stands for.

        Half are spread evenly over the targets. For the others each box halves its share between
        its children, so that a few targets far from the rest are not passed by.
        """
        m, count, rng = self._fields[0].shape[0], SampledRows().rows, np.random.default_rng(0)
        if not self._has_points:
            rows = some_rows(m, count, rng)
            return rows, rows, np.full(len(rows), m / len(rows))
        tree = self._trees[0]
        shares, level = np.ones(len(tree.start)), np.zeros(1, np.intp)
        while len(parents := level[tree.child[level] > 0]):
            level = (tree.child[parents, None] + [0, 1]).ravel()
            shares[level] = np.repeat(shares[parents] / 2, 2)
        leaves = np.flatnonzero(tree.child == 0)
        leaves = leaves[np.argsort(tree.start[leaves])]
        sizes = (tree.stop - tree.start)[leaves]
        chances = np.minimum(count / 2 * (1 / m + np.repeat(shares[leaves] / sizes, sizes)), 1)
        ends = np.cumsum(chances)
        places = np.searchsorted(ends, np.arange(rng.random(), ends[-1]), "right")
        return places, tree.order[places], 1 / chances[places]


def _treecode(order: Array, cols: Basis, spans: Array) -> Form:
    return Form(Basis.without_skeletons(order), cols, arranged(spans, mirrored=False), np.zeros(0))


class _Sample:
    """Direct sums at some of the targets."""

    def __init__(
        self,
        fields: Sequence[Matrix],
        places: Array,
        rows: Array,
        counts: Array,
        x: Array,
        added: Any,
    ) -> None:
        self._fields, self._places, self.rows, self._x = fields, places, rows, x
        self._roots, self._added = np.sqrt(counts)[:, None], added[rows] if np.ndim(added) else 0
        self._exact = np.array([rows_times(field, rows, x) for field in fields])
        self._exact[0] += self._added
        self._groups = [slice(0, 1), slice(1, None)][: len(fields)]
        self.latest = math.inf
        """The error that it saw last."""

    def by_treecode(self, cols: Basis, spans: Array) -> Array:
        own = np.hstack([np.searchsorted(self._places, spans[:, :2]), spans[:, 2:]])
        form = _treecode(np.arange(len(self.rows)), cols, own)
        found = np.array(
            [form.product(one.part(self.rows), self._x, False) for one in self._fields]
        )
        found[0] += self._added
        return found

    def error(self, found: Array, whole: Array | None = None) -> float:
        """Relative to the `whole` result, if given, since a few targets may hold most of it."""
        errors, missed = [], (found - self._exact) * self._roots
        for group, sizes in zip(self._groups, self._sizes(whole), strict=True):
            with np.errstate(all="ignore"):
                squares = np.nan_to_num((np.abs(missed[group] / sizes) ** 2).sum(axis=0))
                scatter = math.sqrt(len(squares)) * squares.std(axis=0)
                errors.append(
                    np.nan_to_num(squares.sum(axis=0) + _DEVIATIONS * scatter, nan=np.inf)
                )
        self.latest = math.sqrt(np.max(errors, initial=0))
        return self.latest

    def scales(self) -> Array:
        """For each field, the factor that makes its Frobenius error the relative one of a sum."""
        typical = linalg.column_norms(self._x) / math.sqrt(len(self._x))
        each = [
            (typical[sizes > 0] / sizes[sizes > 0]).max(initial=0) for sizes in self._sizes(None)
        ]
        return np.array([each[0], *each[1:] * (len(self._fields) - 1)])

    def _sizes(self, whole: Array | None) -> list[Array]:
        values = self._exact * self._roots if whole is None else whole
        return [linalg.column_norms(np.concatenate(values[group])) for group in self._groups]
