"""MATLAB files before v7.3, loaded by SciPy. Those of v7.3 are HDF5."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import scipy.io
import scipy.sparse

from sublinalg import InputError, Matrix, as_matrix
from sublinalg_files._common import (
    choose,
    damage,
    matrix_shape,
    require_dense_fits,
    require_memory,
    require_sparse_fits,
    sparse_arrays,
    sparse_matrix,
)

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES, _COMPRESSED = 128, 15
_NUMERIC_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_DESCRIPTIVE_ELEMENTS = 3  # flags, dimensions and name
_STEP = 2**20


def read(path: Path, variable: str | None) -> Matrix:
    file: Any
    with path.open("rb") as file, damage("a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # how SciPy reports an unreadable variable
        listed = scipy.io.whosmat(file)
        shapes = {
            name: tuple(map(int, shape))
            for name, shape, kind in listed
            if (kind in NUMERIC_CLASSES or kind == "sparse") and not name.startswith("__")
        }
        nested = any(kind in ("struct", "cell") for _, _, kind in listed)
        note = "Structs and cells are not searched: save the matrix by itself, or with -v7.3."
        name = choose(shapes, variable, note * nested)
        index = [entry[0] for entry in listed].index(name)
        if listed[index][2] in ("sparse", "logical"):  # a logical may be sparse too
            require_sparse_fits(shapes[name], 0)
        else:
            require_dense_fits(shapes[name])
        is_v4 = scipy.io.matlab.matfile_version(file)[0] == 0
        stored = path.stat().st_size if is_v4 else _verified_size(file, index)
        file.seek(0)
        value: Any = scipy.io.loadmat(
            file, variable_names=[name], **sparse_arrays(scipy.io.loadmat)
        )[name]
        matrix_shape(value.shape, value.dtype)
        matrix = sparse_matrix(value) if scipy.sparse.issparse(value) else as_matrix(value)
    return matrix.with_metadata(bytes_read=stored)


class _Variable:
    """The bytes of one variable, expanded a bounded piece at a time."""

    def __init__(self, file: BinaryIO, size: int, compressed: bool) -> None:
        self._file, self._left = file, size
        self._stream = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            packed = b"" if self._stream is None else self._stream.unconsumed_tail
            if not packed:
                wanted = count - len(data) if self._stream is None else _STEP
                packed = self._file.read(min(wanted, self._left))
                self._left -= len(packed)
            more = self._stream.decompress(packed, count - len(data)) if self._stream else packed
            if not (packed or more):
                raise InputError("It is truncated. Write or copy it again.")
            data += more
        return data


def _verified_size(file: BinaryIO, index: int) -> int:
    """The stored bytes of this variable. SciPy trusts its parts' types and sizes, and can crash."""
    file.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    for _ in range(index):
        file.seek(tag.unpack(file.read(8))[1], 1)
    kind, stored = tag.unpack(file.read(8))
    variable = _Variable(file, stored, kind == _COMPRESSED)
    left = tag.unpack(variable.read(8))[1] if kind == _COMPRESSED else stored
    require_memory(2 * left, f"a variable of {left} bytes")
    parts, due = 0, _DESCRIPTIVE_ELEMENTS + 1
    while parts < due:
        kind, size = tag.unpack(variable.read(8))
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size + -size % 8)
        left -= 8 + size
        if left < -7 or (parts >= _DESCRIPTIVE_ELEMENTS and kind not in _NUMERIC_ELEMENTS):
            raise ValueError("a part of the variable has a wrong type or size")
        if parts == 0:
            flags, size = tag.unpack(variable.read(8))[0], 0
            due += 2 * (flags & 0xFF == 5) + bool(flags & 0x800)  # sparse; complex
        parts += 1
        for start in range(0, size if parts < due else 0, _STEP):
            variable.read(min(_STEP, size - start))
    return int(stored)
