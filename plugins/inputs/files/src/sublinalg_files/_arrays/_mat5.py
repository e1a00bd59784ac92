"""The structure of a MATLAB file of v5 to v7: where its numeric arrays are, also within structs.

SciPy would load a struct whole, to any depth and size, and it can crash on a wrong type or size.
So an array is found and verified here, and SciPy gets that array alone.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from sublinalg import InputError
from sublinalg_files._arrays._choice import require_shallow
from sublinalg_files._common import require_memory

LONE_NAME = "A"
_HEADER_BYTES = 128  # fixed by the format
_MATRIX, _COMPRESSED = 14, 15  # types of element
_NUMERIC_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 5, 15, 17  # classes of array
_COMPLEX = 0x800  # the format's flag
_STEP = 2**20  # bytes to expand at a time, so that a false size allocates nothing
_LONGEST_DESCRIPTION = 2**24  # bytes: the names of a struct's fields are one element
_BYTES_PER_ITEM = 512  # of the list that is made of them


class Item(NamedTuple):
    """A numeric array, or a container that is not searched."""

    name: str
    flags: int
    shape: tuple[int, ...]
    place: int
    """Where the variable that holds it starts in the file."""
    start: int
    """Where its numbers start in that variable, once that is expanded."""
    stop: int

    @property
    def is_numeric(self) -> bool:
        return _SPARSE <= self.flags & 0xFF <= _LAST_NUMERIC

    @property
    def is_sparse(self) -> bool:
        return self.flags & 0xFF == _SPARSE

    @property
    def is_complex(self) -> bool:
        return bool(self.flags & _COMPLEX)


class _Variable:
    """The bytes of one variable, expanded a bounded piece at a time."""

    def __init__(self, file: BinaryIO, place: int) -> None:
        file.seek(_HEADER_BYTES - 2)
        self.order = "<" if file.read(2) == b"IM" else ">"
        file.seek(place)
        kind, self.stored = struct.unpack(f"{self.order}II", file.read(8))
        self._file, self._left, self.place, self.at = file, self.stored, place, 0
        self._stream = zlib.decompressobj() if kind == _COMPRESSED else None
        kind, size = self.numbers("II") if self._stream else (kind, self.stored)
        if kind != _MATRIX:
            raise ValueError("a variable has a wrong type")
        self.stop: int = self.at + size

    def read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            packed = b"" if self._stream is None else self._stream.unconsumed_tail
            if not packed:
                wanted = count - len(data) if self._stream is None else 2**16
                packed = self._file.read(min(wanted, self._left))
                self._left -= len(packed)
            more = self._stream.decompress(packed, count - len(data)) if self._stream else packed
            if not (packed or more):
                raise InputError("It is truncated. Write or copy it again.")
            data += more
        self.at += count
        return data

    def pieces(self, stop: int) -> Iterator[bytes]:
        while self.at < stop:
            yield self.read(min(_STEP, stop - self.at))

    def skip_to(self, stop: int) -> None:
        if stop < self.at or stop > self.stop:
            raise ValueError("a part of a variable has a wrong type or size")
        if self._stream is None:
            self._file.seek(stop - self.at, io.SEEK_CUR)
            self._left, self.at = self._left - (stop - self.at), stop
        for _ in self.pieces(stop):
            pass

    def require_checksum(self) -> None:
        """zlib compares it on reaching the end of the stream."""
        if self._stream is not None:
            self.skip_to(self.stop)
            rest = self._stream.unconsumed_tail + self._file.read(min(self._left, _STEP))
            if len(self._stream.decompress(rest, _STEP)) >= 8:  # less is padding
                raise ValueError("a variable is longer than it declares")

    def numbers(self, codes: str) -> tuple[int, ...]:
        return struct.unpack(self.order + codes, self.read(struct.calcsize(self.order + codes)))

    def element(self) -> bytes:
        """The contents of a short one."""
        (kind,) = self.numbers("I")
        if kind >> 16:  # up to four bytes share the eight of their tag
            return self.read(4)[: kind >> 16]
        (size,) = self.numbers("I")
        if size > _LONGEST_DESCRIPTION:
            raise ValueError("a part of a variable has a wrong type or size")
        return self.read(size + -size % 8)[:size]

    def integers(self) -> tuple[int, ...]:
        data = self.element()
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)


def items(file: BinaryIO, within: str | None = None) -> list[Item]:
    """All of them, or those `within` the variable of this name."""
    found: list[Item] = []
    place, size = _HEADER_BYTES, file.seek(0, io.SEEK_END)
    while place < size:
        variable = _Variable(file, place)
        for item in _walk(variable, variable.stop, (), within):
            found.append(item)
            require_memory(len(found) * _BYTES_PER_ITEM, f"over {len(found)} arrays")
        place += 8 + variable.stored
    return found


def _walk(
    variable: _Variable, stop: int, path: tuple[str, ...], within: str | None = None
) -> Iterator[Item]:
    if variable.at == stop:  # how an empty field may be written
        return
    flags = variable.integers()[0]
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else variable.integers()
    own = variable.element().decode("latin-1")
    if not path and (not own or own.startswith("__") or within not in (None, own)):
        return  # one without a name holds the state of objects
    if min(shape, default=0) < 0:
        raise ValueError("an array has a negative size")
    path = path or (own,)
    item = Item("/".join(path), flags, shape, variable.place, variable.at, stop)
    if kind == _STRUCT and math.prod(shape) == 1:
        require_shallow(len(path))
        (width,), names = variable.integers(), variable.element()
        end = variable.at
        for start in range(0, len(names), max(width, 1)):
            variable.skip_to(end)
            element, size = variable.numbers("II")
            if element != _MATRIX or (end := variable.at + size) > stop:
                raise ValueError("a field of a struct has a wrong type or size")
            field = names[start : start + width].partition(b"\0")[0].decode(errors="replace")
            yield from _walk(variable, end, (*path, field))
    elif item.is_numeric or (kind in (_CELL, _STRUCT, _OBJECT, _OPAQUE) and 0 not in shape):
        yield item


def verified_size(file: BinaryIO, item: Item) -> int:
    """The stored bytes of the variable that holds this array, whose parts fit where they are."""
    require_memory(2 * (item.stop - item.start), f"a variable of {item.stop - item.start} bytes")
    variable, end = _Variable(file, item.place), item.start
    for _ in range(1 + 2 * item.is_sparse + item.is_complex):
        variable.skip_to(end)
        kind, size = variable.numbers("II")
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)
        if variable.at + size > item.stop or kind not in _NUMERIC_ELEMENTS:
            raise ValueError("a part of the variable has a wrong type or size")
        end = variable.at + size + -size % 8
    return int(variable.stored)


def alone(file: BinaryIO, item: Item) -> io.BytesIO:
    """A MATLAB file of only this array, under `LONE_NAME`."""
    variable = _Variable(file, item.place)
    order, sizes = variable.order, 4 * len(item.shape)
    description = b"".join(
        (
            struct.pack(f"{order}IIiI", 6, 8, item.flags, 0),
            struct.pack(f"{order}II{len(item.shape)}i{sizes % 8}x", 5, sizes, *item.shape),
            struct.pack(f"{order}II8s", 1, len(LONE_NAME), LONE_NAME.encode()),
        )
    )
    copy = io.BytesIO()
    copy.write(b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49))
    copy.write(struct.pack(f"{order}II", _MATRIX, len(description) + item.stop - item.start))
    copy.write(description)
    variable.skip_to(item.start)
    copy.writelines(variable.pieces(item.stop))
    variable.require_checksum()
    copy.seek(0)
    return copy
