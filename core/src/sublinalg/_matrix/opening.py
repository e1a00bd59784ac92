"""`as_matrix`: from whatever the caller has to a `Matrix`."""

import os
import warnings
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.types import numeric_array
from sublinalg._matrix.matrix import Matrix
from sublinalg._plugins import hooks
from sublinalg._plugins.hints import first_party, install_hint
from sublinalg._plugins.registry import Registry
from sublinalg.sources._array import ArraySource
from sublinalg.sources._mapped import MappedSource, map_of
from sublinalg.sources._operator import OperatorSource
from sublinalg.sources._source import Source
from sublinalg.sources._sparse import SparseSource

HEAD_BYTES = 2**13  # signatures stand at the start, or after a user's block of up to 4 KiB


class InputGenerator(Protocol):
    """A family of test matrices."""

    def generate(self, rng: Any = None) -> Matrix:
        """One member, lazily if possible. `rng` is anything `numpy.random.default_rng` takes."""


class Format(Protocol):
    """A file format. One that recognizes a file comes before one that only has its suffix.

    Every format is asked about every path, so its module should import its library late. One that
    lives in folders has `markers`, the names of files of which such a folder holds one.
    """

    @property
    def suffixes(self) -> tuple[str, ...]:
        """The endings of its files' names, in lower case and with the dot. The longest counts."""

    def recognizes(self, head: bytes) -> bool:
        """Whether a file that starts with these bytes, 8 KiB at most, is surely of this format."""

    def open(self, path: Path, variable: str | None) -> Matrix:
        """The matrix in the file, or the one of this name; `InputError` for a damaged file."""


inputs: Registry[InputGenerator] = Registry("inputs", "generate")
formats: Registry[Format] = Registry("formats", "open", described=False)


@hooks.declare
class _Specifications:
    @hooks.hookspec(firstresult=True)
    @hooks.hookimpl(trylast=True)
    def sublinalg_open_matrix(self, source: object, variable: str | None) -> Matrix | None:
        """Open a `pathlib.Path` or a foreign array, or return None to leave it to others.

        `variable` names one of a file's arrays. A plugin whose files hold one may leave it out.
        The registered formats answer last.
        """
        if not isinstance(source, Path):
            return None
        try:
            found = _format_of(source)
            return None if found is None else found.open(source, variable)
        except OSError as error:
            raise InputError(
                f"Cannot read {str(source)!r}: {error.strerror or error}. Check its permissions."
            ) from error
        except InputError as error:
            raise InputError(f"Cannot use {str(source)!r}. {error}") from error


def _format_of(path: Path) -> Format | None:
    head, claims = b"", []
    if is_file := path.is_file():
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    for name in formats.names():
        try:
            one = formats.create(name)
        except PluginError as error:
            warnings.warn(f"{error} Continuing without it.", RuntimeWarning, stacklevel=2)
            continue
        marks = (path / marker for marker in getattr(one, "markers", ()))
        sure = one.recognizes(head) if is_file else any(map(Path.is_file, marks))
        ending = max((len(s) for s in one.suffixes if path.name.lower().endswith(s)), default=0)
        if sure or ending:
            claims.append(((bool(sure), ending), name, one))
    best = [claim for claim in claims if claim[0] == max(strength for strength, *_ in claims)]
    if len(best) > 1:
        rivals = " and ".join(repr(name) for _, name, _ in best)
        raise InputError(f"The formats {rivals} both claim it. Rename it, or uninstall one.")
    if best and not (is_file or path.is_dir()):
        raise InputError("It is not a regular file. Name a file.")
    return best[0][2] if best else None


def as_matrix(source: object, *, variable: str | None = None) -> Matrix:
    """Wrap an array, nested list, memory map, sparse matrix, SciPy operator, data frame or file.

    Arrays are neither copied nor written to. Integers and booleans are read as float64, float16
    as float32, and long doubles as doubles. Plugins add file formats and foreign arrays.
    `variable` names the array to take from a file that holds several.
    """
    if variable is not None and not isinstance(variable, str):
        raise InputError(f"variable must be the name of an array, not {variable!r}.")
    if isinstance(source, str | os.PathLike):
        return _open_path(Path(source), variable)
    if variable is not None:
        raise InputError("variable names an array in a file, and this is no path. Leave it out.")
    if isinstance(source, Matrix):
        return source
    if isinstance(source, Source):
        return Matrix.from_source(source)
    if not isinstance(source, np.ndarray | list | tuple) and (opened := ask_plugins(source)):
        return opened
    return _wrap(source)


def _wrap(source: Any) -> Matrix:
    if scipy.sparse.issparse(source):
        _check_shape(getattr(source, "shape", ()))
        return Matrix(SparseSource(source))
    if isinstance(source, LinearOperator) or (
        hasattr(source, "matvec") and hasattr(source, "shape")
    ):
        _check_shape(source.shape)
        return Matrix(OperatorSource(aslinearoperator(source)))
    if hasattr(source, "generate"):
        raise InputError("This is a family of inputs. Call its .generate() to get a matrix.")
    if callable(source):
        raise InputError("A function needs a shape. Use Matrix.from_function(block, shape=(m, n)).")
    array = numeric_array(source, "The matrix")
    _check_shape(array.shape)
    mapping = map_of(array)
    return Matrix(ArraySource(array) if mapping is None else MappedSource(array, mapping))


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise InputError(
            f"A matrix has 2 dimensions, but this has shape {shape}. "
            "Reshape it; a vector becomes a row with .reshape(1, -1)."
        )
    if 0 in shape:
        raise InputError(f"The matrix is empty, with shape {shape}. Give it a row and a column.")


def ask_plugins(source: object, variable: str | None = None) -> Matrix | None:
    opened = hooks.call("sublinalg_open_matrix", source=source, variable=variable)
    if opened is not None and not isinstance(opened, Matrix):
        raise PluginError(f"A plugin that opens matrices returned a {type(opened).__name__}.")
    return opened


def _open_path(path: Path, variable: str | None) -> Matrix:
    try:
        path = path.expanduser()
        path.stat()
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot open {str(path)!r}: {cause}. Check the path.") from error
    if opened := ask_plugins(path, variable):
        return opened
    remedy = "Save the matrix with numpy.save, or name it by its format, such as .csv for text."
    if absent := sorted(first_party()["sublinalg.formats"].keys() - formats.names()):
        hint = install_hint("sublinalg.formats", absent[0])
        remedy = f"The reader of {', '.join(absent)} is absent. {hint}"
    raise InputError(f"No installed plugin reads {str(path)!r}. {remedy}")
