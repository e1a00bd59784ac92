"""`load`: reading a saved result."""

import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import attrs

from sublinalg._base import archive
from sublinalg._base.errors import InputError, PluginError
from sublinalg.results._result import results

# All that zipfile, NumPy's header parser, json and the constructors raise on damaged data.
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class _UnknownKindError(InputError):
    pass


def _kind(kind: str, name: str) -> object:
    try:
        return results.get(kind[:100])
    except InputError as error:
        raise _UnknownKindError(f"{name} needs a plugin that is not installed. {error}") from None


def load(path: str | os.PathLike[str]) -> Any:
    """Read what a result's `save` wrote, with its report. Nothing is unpickled or evaluated."""
    name = repr(os.fspath(path))
    try:
        header, arrays = archive.read(Path(path).expanduser())
        kind: Any = _kind(header["kind"], name)
        # A later release may add fields without changing what the others mean.
        known = attrs.fields_dict(kind.report_type).keys() & header["report"].keys()
        report = kind.report_type(**{key: header["report"][key] for key in known})
        return kind.from_saved(header, arrays, report)
    except archive.NewerFormatError as error:
        raise InputError(
            f"{name} has format version {error.args[0]!r}, and this release reads up to "
            f"{archive.FORMAT_VERSION}. Upgrade sublinalg."
        ) from None
    except (PluginError, _UnknownKindError):
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror or error}. Check the path."
        ) from error
    except _DAMAGE as error:
        cause = error.args[0] if error.args else type(error).__name__
        raise InputError(
            f"{name} is damaged or is no saved result ({cause}). "
            "load reads what .save() wrote; open a matrix with as_matrix."
        ) from error
