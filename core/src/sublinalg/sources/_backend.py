"""Matrices whose entries are held, or computed, on other machines."""

import threading
from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeVar

import attrs
import numpy as np

from sublinalg._base.indexing import Selection, length
from sublinalg._base.types import Array, DType, working_dtype
from sublinalg.drawn._kinds import DrawnMultiplier, weights_of
from sublinalg.linalg import Aim
from sublinalg.sources._chunked import ChunkedSource
from sublinalg.sources._source import Meter, Source, Traits

_Part = TypeVar("_Part")


class LeadingVectors(Protocol):
    """The leading right singular vectors of B, the tall one of a matrix and its transpose."""

    @property
    def vectors(self) -> Array:
        """Orthonormal columns V: as many as were asked for, or a few more."""

    @property
    def method(self) -> str: ...

    def errors(self, values: Array) -> Array:
        """How far each of these singular values of B V may be below that of B."""


@attrs.frozen(kw_only=True)
class Job:
    """A call of `approximate` or `cur` with its default algorithm."""

    rank: int | None
    tol: float | None
    max_rank: int
    """The widest factors allowed at any time."""
    max_gathered: int
    """The highest rank at which both factors are to be brought to this machine."""
    as_cur: bool
    thorough: bool
    """Whether every entry must take part in the check."""
    probes: int = Aim.PROBES
    """The random vectors of such a check."""
    note: Callable[[Selection, Selection], None]
    """To be told of each block that is read, for the report."""
    value_tol: float | None = None
    """The relative error allowed in each singular value, if they are to be the leading ones."""
    sampled_value_tol: float | None = None
    """What replaces it for as long as chunks are skipped."""
    leading: Callable[[int], LeadingVectors] | None = None
    """Finds so many vectors to `value_tol` whatever the spectrum, by `sum_bands` or products."""


@attrs.frozen(kw_only=True)
class Outcome:
    """A job's `LowRank`, its relative Frobenius error, and how that was found."""

    result: Any
    error: float
    check: Literal["full", "sampled"]
    method: str | None = None
    values: Array | None = None
    """The singular values of the result, or of the SVD that a CUR is built from."""
    value_limits: tuple[Array, Array] | None = None
    """How far below and above each the true one may be; a last pair is for the next value."""


class Backend(Protocol):
    """A matrix in chunks on other machines, which work on them and send back what is small.

    Indices are slices without a step, or arrays, and are in range. A non-finite entry raises
    `InputError`. A backend may also have `part(rows, cols)` and `affine(row_scales, col_scales,
    update)`, which give the backend of that view, and `missing_counts()`; see the
    methods of `Matrix`. With `reduce_rows(function, combine, beside, transposed, gaps)` it makes
    every pass of `passes.reduce_rows` on its workers, a row of chunks at a time.
    """

    @property
    def chunks(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The sizes of the chunks along each axis."""

    @property
    def dtype(self) -> DType: ...

    @property
    def bytes_read(self) -> int:
        """The size of all chunks touched so far, repeats included."""

    def has_cluster(self) -> bool:
        """Whether there are other machines now, on which a tall factor could stay."""

    def block(self, rows: Selection, cols: Selection) -> Array: ...

    def entries(self, rows: Array, cols: Array) -> Array:
        """The entries at these pairs of indices."""

    def product(self, x: Any, lines: Selection, adjoint: bool) -> Array:
        """`A[:, lines] @ x` or `A[lines]^H @ x`, for sorted indices and a dense or CSR `x`."""

    def split(self, column: int) -> tuple["Backend", "Backend"]:
        """The other columns, and this one."""

    def fold(
        self, rhs: Any, function: Callable[[Array, Array], _Part], combine: Callable[..., _Part]
    ) -> _Part:
        """`reduce_rows` with one `Matrix` beside the rows. `combine` takes any number of parts."""

    def sum_bands(self, function: Callable[[Array], Array], transposed: bool) -> Array:
        """`reduce_rows` for a sum. If it is left out, the chunks are brought here."""

    def approximate(self, job: Job, rng: np.random.Generator) -> Outcome: ...


class Evaluator(Protocol):
    """What a function-defined matrix's methods of these names give, computed anywhere."""

    def block(self, rows: Selection, cols: Selection, out: Array) -> None: ...

    def blocks(self, rows: Array, cols: Array) -> Array: ...

    def product(self, x: Array, adjoint: bool) -> Array: ...


class _BackendMeter(Meter):
    def __init__(self, backend: Backend) -> None:
        self._backend, self._counted, self._lock = backend, backend.bytes_read, threading.Lock()

    def _take(self) -> int:
        with self._lock:
            before, self._counted = self._counted, self._backend.bytes_read
            return self._counted - before


class BackendSource(ChunkedSource):
    """Only `Matrix.tiles` brings whole chunks here."""

    traits = Traits(remote=True)

    def __init__(self, backend: Backend) -> None:
        down, across = backend.chunks
        super().__init__(
            lambda rows, cols: (backend.block(rows, cols), 0),
            (sum(down), sum(across)),
            working_dtype(backend.dtype),
            backend.chunks,
        )
        self._backend: Backend = backend
        self.meter = _BackendMeter(backend)

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        block[...] = self._backend.block(rows, cols)

    _fill = read

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        sketch = self._backend.product(weights_of(multiplier), lines, adjoint)
        return sketch, self.shape[adjoint] * length(lines)

    def product(self, x: Array, adjoint: bool) -> Array:
        return self._backend.product(x, slice(0, len(x)), adjoint)

    def _at(self, rows: Array, cols: Array) -> Array:
        return self._backend.entries(rows, cols)


class EvaluatedSource(Source):
    _finite = _is_evaluated = True

    def __init__(self, source: Source, evaluator: Evaluator) -> None:
        self.shape, self.dtype, self.traits = source.shape, source.dtype, source.traits
        self.points, self._tile_entries = source.points, source._tile_entries
        self.separate_points = source.separate_points
        self.original, self.evaluator = source, evaluator

    def _unevaluated(self) -> Source:
        return self.original

    def diagonal(self) -> Array | None:
        return self.original.diagonal()

    def split_sparse(self) -> tuple[Source, Any] | None:
        return self.original.split_sparse()

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        self.evaluator.block(rows, cols, block)

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        blocks[...] = self.evaluator.blocks(rows, cols)

    def product(self, x: Array, adjoint: bool) -> Array:
        return self.evaluator.product(x, adjoint)
