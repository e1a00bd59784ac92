"""`pairwise` and `remembered`."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_pairwise._account import Batches
from sublinalg_pairwise._cache import Cache, digest
from sublinalg_pairwise._calls import Calls, checked_workers, failure, listed, portable
from sublinalg_pairwise._entries import Entries
from sublinalg_pairwise.metrics import as_rows, finite_block, named_metric

_CHEAP = 2**24  # entries of a named metric, as for the default check of any function
_BLOCK = 2**14  # entries of a block function, which are kept before it is asked for more


def pairwise(
    items: Any,
    function: Callable[[Any, Any], Any] | str,
    *,
    others: Any = None,
    symmetric: bool = True,
    diagonal: float | None = None,
    budget: float | None = None,
    cache: Any = None,
    workers: int = 1,
) -> Matrix:
    """The matrix of `function(a, b)` for all pairs of objects, of which none is computed twice.

    Entries are computed when a task asks for them, and take 16 bytes each from then on. Its
    `evaluations` counts them, a cache's included. The default methods and checks plan in entries.
    The only repeats are spot checks: 6 pairs are swapped to test a symmetry, or 6 of a cache's
    are computed again to test that the function is the same. Use it from one thread at a time.

    Args:
        items: A sequence of any objects, which must not change. The rows of an array or a data
            frame, or the values of a mapping, whose index or keys become labels.
        function: Gives a real number. Or the name of a metric of `scipy.spatial.distance.cdist`,
            which without a budget counts as cheap up to 2**24 entries.
        others: The objects of the columns, if those are others.
        symmetric: Whether the order of two `items` makes no difference.
        diagonal: The value of `function(a, a)`, if that is a known constant.
        budget: The most evaluations for all tasks together, or below 1 a share of the distinct
            pairs. A default method keeps to it; any other reading beyond it is refused.
        cache: A file that gets the entries as they are computed, and gives them to a later run.
            A kill loses about 0.2 s of work for each worker, and the calls that were under way.
        workers: The number of joblib's processes, or -1 for all; see `joblib.parallel_config`.
            A named metric needs none.

    Raises:
        InputError: When it is read, if the function raises or gives no finite number; the message
            names the pair, and what was computed stays. At once, if the cache is another matrix's.
    """
    (down, row_labels), workers = listed(items, "items"), checked_workers(workers)
    across, col_labels = (down, row_labels) if others is None else listed(others, "others")
    if not isinstance(symmetric, bool | np.bool_):
        raise InputError(f"symmetric must be True or False, not {symmetric!r}.")
    is_number = isinstance(diagonal, numbers.Real) and math.isfinite(diagonal)
    if diagonal is not None and (others is not None or not is_number):
        raise InputError("diagonal must be a finite number, and cannot go with `others`.")
    hermitian, shape = bool(symmetric) and others is None, (len(down), len(across))
    if isinstance(function, str):
        x = as_rows(down)
        y = x if others is None else as_rows(across, x.shape[1])
        metric = named_metric(function, x if others is None else np.vstack([x, y]))
        compute = functools.partial(_by_blocks, functools.partial(finite_block, metric, x, y))
        measure: Any = functools.partial(_metric_against, metric, y)
    elif callable(function):
        compute = functools.partial(
            _by_pairs, Calls(function, portable(_number), workers), down, across
        )
        measure = functools.partial(_function_against, function, across, workers)
    else:
        raise InputError(f"function must take two items, or name a metric; {function!r} does not.")
    diagonal = None if diagonal is None else float(diagonal)
    if cache is not None:
        identity = {"items": digest([down, others is None or across]), "diagonal": diagonal}
        cache = Cache(cache, {"kind": "pairwise", "symmetry": hermitian} | identity)
    source = Entries(
        compute, shape, float, hermitian=hermitian, diagonal=diagonal, budget=budget, cache=cache
    )
    source.measure = measure
    source.is_cheap = isinstance(function, str) and budget is None and math.prod(shape) <= _CHEAP
    return Matrix.from_source(source).with_metadata(row_labels=row_labels, col_labels=col_labels)


def remembered(A: object, *, budget: float | None = None, cache: Any = None) -> Matrix:
    """`A`, such as a `Matrix.from_function`, as a costly matrix; see `pairwise`.

    Its function is asked only for blocks of new entries, and if `A` is declared Hermitian, for
    only one of an entry and its mirror image. A cache knows `A` by its shape and 6 of its entries.
    """
    matrix = as_matrix(A)
    if not matrix.traits.cheap_entries:
        raise InputError("An operator has no entries to remember. Use Matrix.from_function.")
    hermitian, before = matrix.traits.hermitian, matrix.entries_read
    dtype, probes = matrix.dtype, matrix.entries_read - before  # one, if it had to learn it
    if cache is not None:
        cache = Cache(cache, {"kind": "blocks", "shape": [*matrix.shape], "symmetry": hermitian})
    source = Entries(
        functools.partial(_by_blocks, matrix.block),
        matrix.shape,
        dtype,
        hermitian=hermitian,
        diagonal=None,
        budget=budget,
        cache=cache,
    )
    source.account.spot_checks += probes
    source.points, source.separate_points = matrix.points, matrix.separate_points
    labels = {"row_labels": matrix.row_labels, "col_labels": matrix.col_labels}
    return Matrix.from_source(source).with_metadata(**labels)  # type: ignore[arg-type]


def _number(value: Any) -> float:
    if type(value) is not float:
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind in "cSU" or value is None:
            raise ValueError(f"it returned {value!r:.60}, not a real number")
        value = float(array.item())
    if not math.isfinite(value):
        raise ValueError(f"it returned {value}")
    return float(value)


def _by_pairs(
    calls: Calls, down: list[Any], across: list[Any], rows: Array, cols: Array, places: Array
) -> Batches:
    def arguments(some: Array) -> list[Any]:
        pairs = zip(rows[some].tolist(), cols[some].tolist(), strict=True)
        return [(down[i], across[j]) for i, j in pairs]

    return calls(places, arguments, lambda place: f"the pair ({rows[place]}, {cols[place]})")


def _by_blocks(block: Any, rows: Array, cols: Array, places: Array) -> Batches:
    """Columns that want the same rows share a call."""
    places = places[np.lexsort((rows[places], cols[places]))]
    groups: dict[bytes, list[Array]] = {}
    for column in np.split(places, np.flatnonzero(np.diff(cols[places])) + 1):
        groups.setdefault(rows[column].tobytes(), []).append(column)
    for columns in groups.values():
        step = max(_BLOCK // len(columns[0]), 1)
        for start in range(0, len(columns), step):
            some = np.array(columns[start : start + step])
            down, across = rows[some[0]], cols[some[:, 0]]
            try:
                entries = block(down, across)
            except InputError:
                raise
            except Exception as fault:
                raise failure(f"the block from entry ({down[0]}, {across[0]})", fault) from fault
            yield some.ravel(), entries.T.reshape(-1, 1)


def _metric_against(metric: Any, y: Array, items: Any, cols: Array) -> Array:
    x = as_rows(items, y.shape[1])
    return finite_block(metric, x, y, np.arange(len(x)), cols)


def _function_against(function: Any, known: list[Any], workers: int, items: Any, cols: Any) -> Any:
    return pairwise(items, function, others=[known[j] for j in cols], workers=workers).to_dense()
