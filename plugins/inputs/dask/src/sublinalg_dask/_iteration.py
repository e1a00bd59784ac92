"""The default low-rank method for a grid: A ~ Y V^H, with V here and the tall Y on the workers.

V starts from a sketch of a few bands. One pass then gives Y = A V and, from Gaussian probes
orthogonal to V, the error over every entry. Where that falls short of a `tol`, subspace iteration
goes on at two passes a round. Where it falls short of a `value_tol`, the job finds V. Without the
need for a full check, Y is first fitted to a few columns of chunks, and tested on a fresh chunk of
every band.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

import sublinalg as sla
from sublinalg import linalg
from sublinalg.linalg import Aim, Rounding
from sublinalg.protocols import Array
from sublinalg_adaptive.stopping import Schedule, suffices
from sublinalg_checks.close_calls import shortfall
from sublinalg_dask import _passes
from sublinalg_dask._grid import Grid
from sublinalg_dask._plan import Plan, inline
from sublinalg_dask._tall import Tall, quotient_scale

_FIRST_WIDTH = 96  # each round waits for the cluster, so the first is wide enough for most
_OVERSAMPLING = 16  # beyond the rank; the usual 10, up to a size that BLAS likes
_SPARE_TERMS = 4  # past the last that the sketch finds needed, as it may be a little off
# A sketch takes both end bands and one between at least; and otherwise adds 3% to a pass.
_LEAST_BANDS, _MOST_BANDS, _BAND_SHARE = 3, 64, 1 / 32
_MOST_COLUMN_SHARE = 1 / 4  # beyond that, a pass over all costs at most four times as much
_CLOSER_SAMPLES = 4  # at a close call; they halve the uncertainty
_GROWTH = 2  # of the width in a round; the workers' memory grows with it


def _gaussian(seed: tuple[int, int], shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """A band's own draw, so that it does not matter which worker makes it."""
    draw = np.random.default_rng(seed).standard_normal(shape, np.finfo(dtype).dtype)
    return np.asarray(draw, dtype)


def _beside(*parts: Array) -> Array:
    return np.hstack(parts)


class Iteration:
    """An approximation under way of a grid that is at least as tall as it is wide."""

    image: Tall
    """Y, and then the products with the probes."""
    triangle: Array
    values: Array

    def __init__(self, grid: Grid, job: sla.remote.Job, rng: np.random.Generator) -> None:
        self.grid, self.job, self.rng = grid, job, rng
        self.eps = float(np.finfo(grid.dtype).eps)
        self.basis: Array = np.zeros((grid.shape[1], 0), grid.dtype)
        self.error = self.bound = math.inf
        """The absolute error of Y V^H: its estimate, and an upper one."""
        self.bands: Sequence[int] = range(grid.count(0))
        self.columns: list[int] | None = None
        """The columns of chunks that Y was fitted to, while the others are skipped."""
        self.method = "projection"
        self._leading: sla.remote.LeadingVectors | None = None

    @property
    def width(self) -> int:
        return int(self.basis.shape[1])

    @property
    def norm(self) -> float:
        return math.hypot(linalg.norm(self.values), self.error)

    def advance(self, tol: float | None) -> None:
        """Go on until `tol` and the job's rank and `value_tol` are served, or cannot be."""
        job = self.job
        if tol is not None or job.value_tol is None:
            self._to_tolerance(tol)
        elif self._start(None) or job.sampled_value_tol is not None:
            self._project(None if job.thorough else self._spanning_columns())
        if job.value_tol is None or job.leading is None or self._values_suffice(tol):
            return
        rank = (
            job.rank or 1 if tol is None else self._schedule(tol).padded(self.kept(tol, self.bound))
        )
        self._leading = job.leading(min(rank, job.max_rank))
        self.basis, self.method = self._leading.vectors, self._leading.method
        self._project(None)

    def value_limits(self, rank: int) -> tuple[Array, Array]:
        """As in `sublinalg.remote.Outcome`. A projection's error counts only in squares."""
        values = np.append(self.values.astype(float), 0)[: rank + 1]
        below = np.full(rank + 1, 0.0 if self.columns is None else self.bound)
        above = linalg.value_ceilings(values, below, self.bound) - values
        if self._leading is not None:
            own = self._leading.errors(self.values)[: rank + 1]
            above[: len(own)] = np.minimum(above[: len(own)], own)
        above[rank] += values[rank]
        return below, above

    def _values_suffice(self, tol: float | None) -> bool:
        job = self.job
        if not hasattr(self, "image"):
            return False
        if self.columns is not None and job.sampled_value_tol is not None:
            return True  # it is to stay with the sample; the task warns if that is too little
        rank = self.kept(tol, self.bound)
        allowed = np.append((job.value_tol or 0) * self.values[:rank], 0)
        allowed = np.maximum(allowed, Rounding.LEAST * self.eps * self.norm)
        met = self.value_limits(rank)[1] <= allowed
        return bool(met[: rank if tol else job.rank].all()) and (
            tol is not None or self.bound <= self._needed(None)
        )

    def _to_tolerance(self, tol: float | None) -> None:
        if self.width == 0:
            self._start(tol)
            self._project(None if self.job.thorough else self._spanning_columns())
        if self.columns is not None:
            if self.bound <= self._needed(tol):
                return
            self.stop_skipping()
        schedule, previous_error = self._schedule(tol), math.inf
        while not self._suffices(tol, previous_error):
            if (wanted := schedule.next_width(self.width, self.values, self.bound)) is None:
                return
            previous_error, self.method = self.error, "subspace-iteration"
            self._improve(max(wanted, self.width))
            self._project(None)

    def stop_skipping(self) -> None:
        if self.columns is not None:
            self._project(None)

    def kept(self, tol: float | None, error: float) -> int:
        """The rank to return if Y V^H has this error."""
        return self._aim(tol).kept(self.values, error, orthogonal=self.columns is None)

    def relative_error(self, rank: int) -> float:
        """Of the leading `rank` terms. A projection's error is orthogonal to what is cut."""
        tol, seen = self.job.tol, self._relative(rank, self.error)
        if tol and self._relative(rank, self._likely[0]) <= tol < self._relative(
            rank, self._likely[1]
        ):
            self._look_closer()
            return self._relative(rank, self.error)
        return seen

    def _look_closer(self) -> None:
        """The error of Y V^H from every chunk, or from more samples if chunks are skipped."""
        columns, is_sampled = range(self.grid.count(1)), self.columns is not None
        errors = [
            self.misfit(self.image, self._right, columns, sample=is_sampled)
            for _ in range(_CLOSER_SAMPLES if is_sampled else 1)
        ]
        self.error = linalg.upper_estimate(np.array(errors)) if is_sampled else errors[0]

    @property
    def _right(self) -> Array:
        """V^H, and zeros for the products with the probes."""
        zeros = np.zeros((self.job.probes, len(self.basis)), self.grid.dtype)
        return np.vstack([self.basis.conj().T, zeros])

    def _relative(self, rank: int, own: float) -> float:
        tail = linalg.norm(self.values[rank:])
        error = math.hypot(own, tail) if self.columns is None else own + tail
        rounding = self.eps * math.sqrt(4 + rank)  # of the rotations that follow the pass
        norm = math.hypot(linalg.norm(self.values), own)
        return math.hypot(error / norm, rounding) if norm else 0.0

    def svd(self, rank: int) -> tuple[Tall, Array, Array]:
        return self.image.svd(self.triangle, self.basis.conj().T, rank)

    def misfit(self, left: Tall, right: Array, columns: Sequence[int], *, sample: bool) -> float:
        """The error of `left @ right` in these columns of chunks, from all or from a sample.

        The sample has a chunk of every band and of every column.
        """
        bands = self.grid.count(0)
        if sample:
            count = max(bands, len(columns))
            orders = self.rng.permutation(bands), self.rng.permutation(columns)
            down, across = (np.resize(order, count).tolist() for order in orders)
            chunks = dict.fromkeys(zip(down, across, strict=True), bands * len(columns) / count)
            for band, column in chunks:
                self.note(self.grid.span(0, band), self.grid.span(1, column))
        else:
            chunks = {(band, column): 1.0 for band in range(bands) for column in columns}
            self.note(slice(0, self.grid.shape[0]), self.grid.indices(1, columns))
        return _passes.misfit(self.grid, left.bands, right, chunks)

    def note(self, rows: Array | slice, cols: Array | slice) -> None:
        self.job.note(*((cols, rows) if self.grid.flipped else (rows, cols)))

    def _start(self, tol: float | None) -> bool:
        """V from a sketch of a few bands, widened until its spectrum has fallen far enough.

        Returns whether one projection onto it is likely to give the values to `value_tol`.
        """
        n, job = self.grid.shape[1], self.job
        most = min(2 * job.rank + _OVERSAMPLING if job.rank else n, job.max_rank)
        size = most if tol is None else min(_FIRST_WIDTH, most)
        sketch = self.basis
        if most == n <= _OVERSAMPLING:
            self.basis = np.eye(n, dtype=self.grid.dtype)
            return True
        while self.width == 0:
            sketch = np.hstack([sketch, self._sketch(size - sketch.shape[1], size)])
            u, values, _ = linalg.product_svd(sketch, np.eye(size, dtype=sketch.dtype))
            norm = linalg.norm(values)
            rough, fine = (
                linalg.truncation_rank(
                    values, max(share * (tol or 0), Rounding.LEAST * self.eps) * norm
                )
                for share in (Aim.SHARE_OF_TOL, Aim.SHARE_OF_TOL / 8)
            )
            if rough + _OVERSAMPLING <= size or size == most:
                width = min(
                    fine + _SPARE_TERMS, self._schedule(tol).padded(min(rough, job.rank or rough))
                )
                self.basis = u[:, :width]
            size = min(2 * size, most)
        last = values[min(job.rank or 1, self.width) - 1]
        enough = max(math.sqrt(job.value_tol or 1) * last, Rounding.USUAL * self.eps * norm)
        return bool(self.width < len(values) and linalg.norm(values[self.width :]) <= enough)

    def _sketch(self, width: int, total_width: int) -> Array:
        grid, heights = self.grid, self.grid.sizes(0)
        count = min(max(int(_BAND_SHARE * len(heights)), _LEAST_BANDS), _MOST_BANDS)
        count = max(count, math.ceil(4 * total_width / heights.mean()))
        bands, weights = linalg.stratified_sample(len(heights), count, self.rng)
        self.bands = bands.tolist()
        for band in self.bands:
            self.note(grid.span(0, band), slice(0, grid.shape[1]))
        plan = Plan("sketching a few bands")
        sketch = _passes.adjoint_product(plan, grid, self._gaussians(self.bands, width))
        linalg.require_representable(linalg.norm(sketch), sketch)
        sketch *= math.sqrt(weights.mean())
        return sketch

    def _gaussians(self, bands: Sequence[int], width: int) -> dict[int, Any]:
        seed, heights, dtype = int(self.rng.integers(2**63)), self.grid.sizes(0), self.grid.dtype
        return {i: inline(_gaussian, (seed, i), (int(heights[i]), width), dtype) for i in bands}

    def _spanning_columns(self) -> list[int] | None:
        """A few columns of chunks that determine a row in V's span stably, if there are such."""
        grid, n = self.grid, self.grid.shape[1]
        chosen: list[int] = []
        gram = np.zeros((self.width, self.width), np.result_type(grid.dtype, float))
        weakest = np.eye(self.width)
        while True:
            # The chunk that sees most of the directions that are seen least so far.
            sizes = linalg.column_norms(linalg.multiply(self.basis, weakest).T) ** 2
            scores = np.add.reduceat(sizes, grid.edges[1][:-1]) / grid.sizes(1)
            scores[chosen] = -1
            chosen.append(int(scores.argmax()))
            count = int(grid.sizes(1)[chosen].sum())
            if count > _MOST_COLUMN_SHARE * n:
                return None
            part = self.basis[grid.span(1, chosen[-1])]
            gram += linalg.adjoint_multiply(part, part)
            squares, vectors = scipy.linalg.eigh(gram)
            weak = squares < count / n / 16
            if count >= 2 * self.width and not weak.any():
                return sorted(chosen)
            weakest = vectors[:, : max(int(weak.sum()), 1)]

    def _project(self, columns: list[int] | None) -> None:
        """Y by least squares from these columns of chunks, or from all; and its error."""
        grid, (m, n), width = self.grid, self.grid.shape, self.width
        cols = slice(0, n) if columns is None else grid.indices(1, columns)
        seen = solver = self.basis[cols]
        if columns is not None:
            u, values, vh = linalg.svd(seen)
            solver = linalg.multiply(u / values, vh)
        shape = len(seen), self.job.probes
        probes = _gaussian((int(self.rng.integers(2**63)), 0), shape, grid.dtype)
        linalg.subtract_product(probes, solver, linalg.adjoint_multiply(seen, probes))
        plan = Plan("projecting")
        bands = _passes.band_products(plan, grid, np.hstack([solver, probes]), cols)
        self.note(slice(0, m), cols)
        vars(self).pop("image", None)  # frees the workers' memory for the next
        self.image, self.triangle = Tall.factored(plan, bands, grid.sizes(0))
        self.values = linalg.singular_values(self.triangle[:width, :width])
        lengths = linalg.column_norms(self.triangle[:, width:])
        self.error = linalg.norm(lengths) / math.sqrt(len(lengths))
        self.bound = linalg.upper_estimate(lengths)
        self.columns = columns
        if columns is not None:
            others = sorted(set(range(grid.count(1))) - set(columns))
            fresh = self.misfit(self.image, self._right, others, sample=True)
            self.error = math.hypot(self.error, fresh)
            self.bound = math.hypot(self.bound, Aim.SAMPLE_MARGIN * fresh)
        factor = math.sqrt(1 + shortfall(self.triangle[:, width:]))
        self._likely = (
            self.error / min(factor, 2),
            self.error * factor if columns is None else self.bound,
        )
        """Between these, the true error is all but sure to be."""
        relative = self.error / self.norm if self.norm else None
        sla.hooks.notify(sla.hooks.Progress(stage="projecting", rank=width, error=relative))

    def _improve(self, width: int) -> None:
        """A new V from A^H Q, where Q spans Y, the probed residual and any random columns."""
        grid, plan = self.grid, Plan("subspace iteration")
        _, values, wh = linalg.svd(self.triangle)
        known, self._leading = linalg.significant(values), None
        small = wh[:known].conj().T / (values[:known] * quotient_scale(values))
        bands = range(grid.count(0))
        drawn = self._gaussians(bands, max(width - known, 0))
        rotated = self.image.rotated(plan, small)
        weights = {i: inline(_beside, rotated[i], drawn[i]) for i in bands}
        self.note(*(slice(0, size) for size in grid.shape))
        product = _passes.adjoint_product(plan, grid, weights)
        if known > width:
            product = linalg.svd(product)[0][:, :width]
        self.basis = linalg.tall_qr(product)[0]

    def _schedule(self, tol: float | None) -> Schedule:
        return Schedule(self._aim(tol), _OVERSAMPLING, _GROWTH, passes=2)

    def _aim(self, tol: float | None) -> Aim:
        return Aim(rank=self.job.rank, tol=tol, max_rank=self.job.max_rank, eps=self.eps)

    def _needed(self, tol: float | None) -> float:
        rounding = 0.0 if tol else Rounding.USUAL * self.eps * self.norm
        return max(self._aim(tol).needed(self.norm, self.values), rounding)

    def _suffices(self, tol: float | None, previous_error: float) -> bool:
        stalled = 0.5 * previous_error < self.error <= Rounding.STALLED * self.eps * self.norm
        is_whole = self.width == self.grid.shape[1]
        return stalled or is_whole or suffices(self._aim(tol), self.values, self.bound)
