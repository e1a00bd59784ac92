"""`as_matrix`: from whatever the caller has to a `Matrix`."""

import functools
import os
import warnings
from pathlib import Path
from typing import Any, Literal, Protocol, cast

import numpy as np
import scipy.sparse

from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.types import numeric_array, with_nan
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.reading import ColumnList, Reading, ReadOptions, ValueList
from sublinalg._matrix.selection import selected
from sublinalg._plugins import hooks
from sublinalg._plugins.hints import first_party, install_hint
from sublinalg._plugins.registry import Registry
from sublinalg.sources._plain import is_operator, source_of
from sublinalg.sources._source import Source

HEAD_BYTES = 2**13  # signatures stand at the start, or after a user's block of up to 4 KiB
_PLAIN = ReadOptions()


class InputGenerator(Protocol):
    """A family of test matrices."""

    def generate(self, rng: Any = None) -> Matrix:
        """One member, lazily if possible. `rng` is anything `numpy.random.default_rng` takes."""


class Format(Protocol):
    """A file format. One that recognizes a file comes before one that only has its suffix.

    Every format is asked about every path, so its module should import its library late. One that
    lives in folders has `markers`, patterns for files of which such a folder holds one.
    One that reads tables has `open_table(path, variable, options)` too, which is then preferred,
    and may have `open_tables(paths, variable, options)` to join several files.
    One that has `may_be(head)` is tried on the files that it may be, and that no format claims.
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
    def sublinalg_open_matrix(
        self, source: object, variable: str | None, options: ReadOptions
    ) -> Matrix | None:
        """Open a `pathlib.Path` or a foreign array, or return None to leave it to others.

        `variable` names one of a file's arrays. A plugin whose files hold one may leave it out.
        Only a reader of tables needs `options`; see `Reading.is_table`. The formats answer last.
        """
        if not isinstance(source, Path):
            return None
        try:
            found: Any = _format_of(source)
            if hasattr(found, "open_table"):
                return cast(Matrix, found.open_table(source, variable, options))
            return None if found is None else cast(Matrix, found.open(source, variable))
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
        marks = (file for marker in getattr(one, "markers", ()) for file in path.glob(marker))
        sure = one.recognizes(head) if is_file else any(map(Path.is_file, marks))
        ending = max((len(s) for s in one.suffixes if path.name.lower().endswith(s)), default=0)
        if sure or ending or (is_file and hasattr(one, "may_be") and one.may_be(head)):
            claims.append(((bool(sure), ending), name, one))
    best = [claim for claim in claims if claim[0] == max(strength for strength, *_ in claims)]
    if len(best) > 1:
        rivals = " and ".join(repr(name) for _, name, _ in best)
        raise InputError(f"The formats {rivals} both claim it. Rename it, or uninstall one.")
    if best and not (is_file or path.is_dir()):
        raise InputError("It is not a regular file. Name a file.")
    return best[0][2] if best else None


def as_matrix(
    source: object,
    *,
    variable: str | None = None,
    header: bool | Literal["auto"] = "auto",
    row_labels: bool | Literal["auto"] = "auto",
    columns: ColumnList = None,
    drop: ColumnList = None,
    categorical: ColumnList = None,
    missing: Literal["refuse", "drop", "keep"] = "refuse",
    missing_values: ValueList = None,
    skip_lines: int = 0,
    comment: str | None = None,
    encoding: str | None = None,
) -> Matrix:
    """Wrap an array, nested list, memory map, sparse matrix, SciPy operator, table or file.

    Arrays are neither copied nor written to. Integers and booleans are read as float64, float16
    and bfloat16 as float32, and long doubles as doubles. One of more than two dimensions is read as
    its first axis by the rest, and one with a time axis as that by the rest. Plugins add file
    formats and foreign arrays. `Matrix.reading` says what was guessed and what was left out.

    Args:
        source: The matrix, or a path; or a list of paths of tables, whose rows are joined.
        variable: The array or sheet to take from a file or an open store that holds several.
        header: Whether the first row of a text table or sheet names its columns.
        row_labels: Whether a table's first column names its rows.
        columns: The columns to take, in this order, by name or by index from 0. An index does
            not count the column of row labels.
        drop: Likewise, the columns to leave out.
        categorical: Likewise, a table's columns of categories. Each becomes a column of zeros and
            ones for each of its values, labelled "name=value", and the matrix is sparse.
        missing: Whether to "refuse" a missing entry, "drop" its row, or "keep" it as NaN.
        missing_values: Numbers and words that stand for a missing entry, besides NA and its
            likes. An empty list says that no number does, and that NA may name a category.
        skip_lines: How many lines to pass over at the top of a text table or sheet.
        comment: What starts a line that is to be passed over, besides "#".
        encoding: That of a text table, if it is no Unicode: "cp1252", say.

    Warns:
        InputWarning: A table could be read in two ways, and the likelier was taken.
    """
    chosen: dict[str, Any] = {"columns": columns, "drop": drop, "categorical": categorical}
    chosen |= {"skip_lines": skip_lines, "comment": comment, "encoding": encoding}
    chosen |= {"missing_values": missing_values}
    options = ReadOptions(header=header, row_labels=row_labels, missing=missing, **chosen)
    return opened(source, variable, options)


def opened(
    source: object, variable: str | None = None, options: ReadOptions | None = None
) -> Matrix:
    """`as_matrix`, with the further options that only a task gives."""
    options = options or _PLAIN
    if options.missing == "estimate":
        raise InputError('Only pca and approximate take missing="estimate". Give missing="drop".')
    if variable is not None and not isinstance(variable, str):
        raise InputError(f"variable must be the name of an array, not {variable!r}.")
    if isinstance(source, str | os.PathLike):
        matrix: Matrix | None = _open_path(_existing(source), variable, options)
    elif is_path_list(source):
        matrix = _open_paths(list(map(_existing, cast(Any, source))), variable, options)
    elif variable is not None:
        matrix = ask_plugins(source, variable, options)
        if matrix is None or matrix.reading.variable is None:  # its plugin took no notice
            raise InputError("variable names one of several arrays, and this is one. Leave it out.")
    elif isinstance(source, Matrix | Source):
        return selected(
            source if isinstance(source, Matrix) else Matrix.from_source(source), options
        )
    else:
        matrix = (
            None
            if isinstance(source, np.ndarray | list | tuple)
            else ask_plugins(source, None, options)
        )
    matrix = matrix or _wrap(source if options.missing == "refuse" else with_nan(source))
    return matrix if matrix.reading.is_table else selected(matrix, options)


def _wrap(source: Any) -> Matrix:
    if scipy.sparse.issparse(source) or is_operator(source):
        return Matrix(source_of(source))
    if hasattr(source, "generate"):
        raise InputError("This is a family of inputs. Call its .generate() to get a matrix.")
    if callable(source):
        raise InputError("A function needs a shape. Use Matrix.from_function(block, shape=(m, n)).")
    array = numeric_array(source, "The matrix")
    if array.ndim <= 2 or not array.size:
        return Matrix(source_of(array))
    flat = array.reshape(len(array), -1)  # a copy, unless the later axes are in C order
    return Matrix(source_of(flat)).with_metadata(reading=Reading(shape=array.shape))


def ask_plugins(source: object, variable: str | None, options: ReadOptions) -> Matrix | None:
    found = hooks.call("sublinalg_open_matrix", source=source, variable=variable, options=options)
    if found is not None and not isinstance(found, Matrix):
        raise PluginError(f"A plugin that opens matrices returned a {type(found).__name__}.")
    return found


def is_path_list(source: object) -> bool:
    if not (isinstance(source, list | tuple) and source):
        return False
    return all(isinstance(one, str | os.PathLike) for one in source)


def _existing(name: str | os.PathLike[str]) -> Path:
    path = Path(name)
    try:
        path = path.expanduser()
        path.stat()
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot open {str(path)!r}: {cause}. Check the path.") from error
    return path


def _open_paths(paths: list[Path], variable: str | None, options: ReadOptions) -> Matrix:
    if len(paths) == 1:
        return _open_path(paths[0], variable, options)
    try:
        found: list[Any] = list(map(_format_of, paths))
        if len(set(map(type, found))) > 1 or not hasattr(found[0], "open_tables"):
            raise InputError(
                "Only tables of one format are joined: text, Parquet or workbooks. Name such "
                "files, or join the arrays yourself."
            )
        matrix = found[0].open_tables(paths, variable, options)
    except OSError as error:
        raise InputError(f"Cannot read a file: {error}. Check its permissions.") from error
    return _with_origin(matrix, paths, variable, options)


def _with_origin(
    matrix: Matrix, paths: list[Path], variable: str | None, options: ReadOptions
) -> Matrix:
    """What is read on demand is pickled as its paths."""
    source = matrix._source
    if source.meter is not None and not source.traits.remote:
        absolute = [path.absolute() for path in paths]
        source._reopen = functools.partial(_reopened, absolute, variable, options, matrix.shape)
    return matrix


def _reopened(
    paths: list[Path], variable: str | None, options: ReadOptions, shape: tuple[int, int]
) -> Source:
    matrix = _open_paths(list(map(_existing, paths)), variable, options)
    if matrix.shape != shape:
        raise InputError(f"{str(paths[0])!r} has changed since it was pickled. Open it again.")
    return matrix._source


def _open_path(path: Path, variable: str | None, options: ReadOptions) -> Matrix:
    if found := ask_plugins(path, variable, options):
        return _with_origin(found, [path], variable, options)
    remedy = "Save the matrix with numpy.save, or name it by its format, such as .csv for text."
    if absent := sorted(first_party()["sublinalg.formats"].keys() - formats.names()):
        hint = install_hint("sublinalg.formats", absent[0])
        remedy = f"The reader of {', '.join(absent)} is absent. {hint}"
    raise InputError(f"No installed plugin reads {str(path)!r}. {remedy}")
