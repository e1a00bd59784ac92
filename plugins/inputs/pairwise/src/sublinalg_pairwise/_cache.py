"""The file of computed entries: a line of JSON, then records that are only ever appended.

A record is a mark, a count, a CRC-32, the keys and the values, all little-endian. One that a kill
tore is skipped and the next is found by its mark, so nothing is ever rewritten.
"""

import hashlib
import json
import numbers
import os
import struct
import zlib
from collections.abc import Iterator, Mapping, Set
from pathlib import Path, PurePath
from typing import Any

import joblib
import numpy as np

from sublinalg import InputError, storage
from sublinalg.protocols import Array

_FORMAT, _VERSION = "sublinalg cache", 1
_MARK, _HEAD = b"\x89sla\r\n\x1a\n", struct.Struct("<8sQI")
_LONGEST_HEADER = 4096  # bytes; ours has about 300


def digest(item: Any) -> str:
    """A hash of an object's contents, which for plain data no version of a library changes."""
    if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biufc" and item.ndim:
        return _hashed(f"{item.dtype.str}{item.shape}".encode() + item.tobytes())
    if isinstance(item, np.ndarray | np.generic):
        return digest(item.tolist())
    if item is None or isinstance(item, str | bytes | numbers.Number | PurePath):
        return _hashed(ascii(item).encode())
    if isinstance(item, Mapping | Set):
        members = item.items() if isinstance(item, Mapping) else item
        return _hashed(repr(sorted(map(digest, members))).encode())
    if isinstance(item, list | tuple):
        return _hashed("".join(map(digest, item)).encode())
    try:
        return str(joblib.hash(item, "sha1"))
    except Exception as error:
        raise InputError(
            f"A cache must recognize its items, and a {type(item).__name__} cannot be hashed. "
            "Give names or numbers as the items, and look the objects up in the function."
        ) from error


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Cache:
    """`identity` says which matrix it belongs to. `layout` is the dtype and width of a value."""

    def __init__(self, path: Any, identity: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"cache must be the path of a file, not {path!r}.")
        self.path, self._identity = Path(path).expanduser().resolve(), identity
        self.layout: tuple[np.dtype[Any], int] | None = None
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise InputError(f"cache={str(path)!r} must name a file in a folder that exists.")
        if self.path.exists() and self.path.stat().st_size:
            self.layout = self._checked_header()

    def start(self, dtype: np.dtype[Any], width: int) -> None:
        """Write the header, unless it is there."""
        if self.layout is None:
            self.layout = dtype, width
            own = {"format": _FORMAT, "format_version": _VERSION, "dtype": dtype.name}
            with storage.replacing(self.path) as file:
                file.write(json.dumps(own | {"width": width} | self._identity).encode() + b"\n")
        if self.layout != (dtype, width):
            raise self.refusal("holds entries of another type")

    def records(self) -> Iterator[tuple[Array, Array]]:
        assert self.layout is not None
        (dtype, width), data = self.layout, self.path.read_bytes()
        start = data.find(_MARK)
        while 0 <= start <= len(data) - _HEAD.size:
            _, count, checksum = _HEAD.unpack_from(data, start)
            size = count * (8 + width * dtype.itemsize)
            body = memoryview(data)[start + _HEAD.size :][: min(size, len(data))]
            is_whole = len(body) == size and zlib.crc32(body) == checksum
            if is_whole:
                values = np.frombuffer(body[8 * count :], dtype.newbyteorder("<"))
                yield np.frombuffer(body, "<i8", count), values.reshape(count, width)
            start = data.find(_MARK, start + (_HEAD.size + size if is_whole else 1))

    def append(self, keys: Array, values: Array) -> None:
        body = (
            keys.astype("<i8").tobytes() + values.astype(values.dtype.newbyteorder("<")).tobytes()
        )
        try:
            with self.path.open("r+b"), self.path.open("ab") as file:  # never without its header
                file.write(_HEAD.pack(_MARK, len(keys), zlib.crc32(body)) + body)
        except OSError as error:
            raise self.refusal(f"cannot be written ({error.strerror})") from error

    def refusal(self, fault: str) -> InputError:
        return InputError(f"The cache {str(self.path)!r} {fault}. Name another file.")

    def _checked_header(self) -> tuple[np.dtype[Any], int]:
        try:
            with self.path.open("rb") as file:
                header = json.loads(file.readline(_LONGEST_HEADER))
        except OSError as error:
            raise self.refusal(f"cannot be read ({error.strerror})") from error
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise self.refusal("is some other kind of file")
        if (version := header.get("format_version")) != _VERSION:
            raise self.refusal(f"has format version {version}, and this release reads {_VERSION}")
        for key, value in self._identity.items():
            if header.get(key) != value:
                raise self.refusal(f"belongs to another matrix: it differs in its {key}")
        dtype, width = header.get("dtype"), header.get("width")
        is_float = dtype in ("float32", "float64", "complex64", "complex128")
        if not (is_float and isinstance(width, int) and 0 < width < 2**40):
            raise self.refusal("has a damaged header")
        return np.dtype(dtype), width
