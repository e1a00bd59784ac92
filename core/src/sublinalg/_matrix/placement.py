"""Joining a `Matrix` to the machines that hold or compute its entries."""

from collections.abc import Callable

from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection, length
from sublinalg._matrix.matrix import Matrix
from sublinalg._plugins import hooks
from sublinalg.sources._backend import Backend, BackendSource, EvaluatedSource, Evaluator


@hooks.declare
class _Specifications:
    @hooks.hookspec(firstresult=True)
    def sublinalg_evaluator(self) -> Callable[[Matrix], Evaluator] | None:
        """Before a task reads a function: what `remote.with_evaluator` takes, or None to pass."""


def from_backend(backend: Backend) -> Matrix:
    """The matrix that `backend` holds. Its `access` is "distributed"."""
    return Matrix(BackendSource(backend))


def backend_of(matrix: Matrix) -> Backend | None:
    """What `from_backend` made this matrix from, if it did."""
    backend: Backend | None = matrix._source._backend
    return backend


def detached(matrix: Matrix) -> Matrix:
    """A function-defined matrix with a count of its own, and no evaluator: fit to be pickled."""
    if not matrix.traits.computed:
        raise InputError(f"{matrix!r} is not defined by a function. Use Matrix.from_function.")
    matrix.dtype  # noqa: B018 (settles it, so that every copy agrees)
    return Matrix(matrix._source._unevaluated())


def with_evaluator(matrix: Matrix, make: Callable[[Matrix], Evaluator]) -> Matrix:
    """A function-defined matrix whose entries come from `make(detached(matrix))`."""
    view = matrix._for_run(record=False)
    _attach(view, make)
    return view


def _attach(view: Matrix, make: Callable[[Matrix], Evaluator]) -> None:
    plain = detached(view)
    view._source = EvaluatedSource(plain._source, make(plain))


def for_task(matrix: Matrix, *, record: bool = True) -> Matrix:
    """The view that a task reads, with a function's entries left to any plugin that offers."""
    view = matrix._for_run(record=record, log=True)
    if view.traits.computed and not (view._source._is_evaluated or view.ledger):
        make = hooks.call("sublinalg_evaluator")
        if make is not None:
            _attach(view, make)
    return view


def note_read(matrix: Matrix, rows: Selection, cols: Selection) -> None:
    """Count a block that a backend has read by itself."""
    shape = length(rows), length(cols)
    matrix._count(shape[0] * shape[1])
    if shape == matrix.shape:
        matrix._note_pass()
    else:
        matrix._note_block(rows, cols)
