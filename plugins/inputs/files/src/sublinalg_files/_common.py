"""What every reader needs: optional libraries, size limits and the choice of an array."""

import contextlib
import importlib
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix, as_matrix, memory_limit

LISTED = 30  # names in a message
DEEPEST = 32  # levels of groups, structs or folders
_SPARSE_BYTES_PER_LINE, _SPARSE_BYTES_PER_ENTRY = 16, 48  # with the copies that loading makes


def sparse_arrays(reader: Callable[..., Any]) -> dict[str, Any]:
    """The option that newer SciPy wants for one of its readers, and older SciPy lacks."""
    return {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}


def library(module: str, extra: str, least: tuple[int, ...] = ()) -> Any:
    """The module, if its version is at `least` that."""
    try:
        found = importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading it needs {module.partition('.')[0]}, which comes with the extra {extra!r}: "
            f"run `pip install '.[{extra}]'` in a checkout of sublinalg."
        ) from error
    if least and tuple(map(int, re.findall(r"\d+", found.__version__)[:3])) < least:
        raise InputError(
            f"Reading it needs {module} {'.'.join(map(str, least))} or later, and this is "
            f"{found.__version__}: upgrade {module}, with `pip install --upgrade {module}`."
        )
    return found


@contextlib.contextmanager
def damage(what: str, subject: str = "It") -> Iterator[None]:
    """Turn whatever a format's library raises, which none of them lists, into `InputError`."""
    try:
        yield
    except (InputError, MemoryError, DeprecationWarning, FutureWarning):  # none is the file's fault
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise InputError(
            f"{subject} is damaged or is not {what} ({cause}). Write or copy it again."
        ) from error


def quoted(text: object) -> str:
    """Text from a file, short and with its control characters spelled out."""
    whole = str(text)
    return repr(whole if len(whole) <= 60 else f"{whole[:57]}...")


def require_no_variable(variable: str | None) -> None:
    if variable is not None:
        raise InputError("It holds one matrix, which has no name. Leave out the variable.")


def require_memory(size: int, declared: str) -> None:
    if size > memory_limit():
        raise InputError(
            f"It declares {declared}, which would take {size / 2**30:.3g} GiB, more than half of "
            "this machine's memory. If that is right, store it as a dense .npy, HDF5 or Zarr "
            "array, which is read in parts."
        )


def require_dense_fits(shape: tuple[int, ...], itemsize: int = 8) -> None:
    require_memory(math.prod(shape) * itemsize, f"{' x '.join(map(str, shape))} entries")


def require_sparse_fits(shape: tuple[int, ...], entries: int) -> None:
    size = _SPARSE_BYTES_PER_LINE * sum(shape) + _SPARSE_BYTES_PER_ENTRY * entries
    require_memory(size, f"a sparse {' x '.join(map(str, shape))} matrix of {entries} entries")


def matrix_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, int]:
    """The shape of a numeric array as a matrix: its first axis by the rest."""
    if dtype.kind not in "biufc":
        raise InputError(f"It holds {quoted(dtype)}, not numbers. Save a numeric array.")
    if not shape or min(shape) < 1:
        raise InputError(f"It holds an array of shape {shape}. Save a nonempty matrix.")
    return int(shape[0]), int(math.prod(shape[1:]))


def sparse_matrix(sparse: Any) -> Matrix:
    """SciPy trusts the indices of its compressed forms, and would read out of bounds."""
    if hasattr(sparse, "check_format"):
        sparse.check_format(full_check=True)
        if (np.diff(sparse.indptr) < 0).any():  # skipped by SciPy if the last pointer is 0
            raise ValueError("its index pointers decrease")
    return as_matrix(sparse)


def choose(shapes: Mapping[str, tuple[int, ...]], variable: str | None, others: str = "") -> str:
    """The name of the array to read, of the numeric ones that have these shapes."""
    if variable is None and len(shapes) == 1:
        return next(iter(shapes))
    for name in () if variable is None else (variable, variable.strip("/")):
        if name in shapes:
            return name
    if not shapes:
        raise InputError(f"It holds no numeric array. {others or 'Save the matrix in it.'}")
    names = [
        f"{quoted(name)} ({' x '.join(map(str, shapes[name]))})" for name in sorted(shapes)[:LISTED]
    ]
    listing = ", ".join(names) + (
        f" and {len(shapes) - LISTED} more" if len(shapes) > LISTED else ""
    )
    if variable is None:
        fault = (
            f"It holds {len(shapes)} arrays: {listing}. Name one, as in variable={min(shapes)!r}."
        )
    else:
        fault = f"It has no numeric array {quoted(variable)}. Name one of these: {listing}."
    raise InputError(f"{fault} {others}".rstrip())
