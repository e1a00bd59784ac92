"""safetensors files: a JSON header that names the tensors, and their bytes, which are mapped."""

import json
import math
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_files._arrays._choice import chosen
from sublinalg_files._common import damage, matrix_shape, quoted

_LONGEST_HEADER = 2**25  # room for 200,000 tensors
_MOST_DIMENSIONS = 64  # NumPy's limit
_CHUNK_ENTRIES = 2**14  # a few pages, so that sampling skips most of the file
_DTYPES = {
    "BOOL": "?",
    "BF16": "<u2",  # NumPy has no such type
    "C64": "<c8",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)},
}


class _Tensor(NamedTuple):
    start: int
    stop: int
    kind: str
    shape: tuple[int, ...]


def read(path: Path, variable: str | None) -> Matrix:
    with path.open("rb") as file:
        with damage("a safetensors file"):
            tensors = _tensors(file, path.stat().st_size)
        name, reading = chosen({name: one.shape for name, one in tensors.items()}, variable)
        tensor = tensors[name]
        if tensor.kind not in _DTYPES:
            raise InputError(
                f"The tensor {quoted(name)} has the type {quoted(tensor.kind)}, which is not read. "
                "Save it with 16 bits or more, with any scales of its quantization applied."
            )
        dtype = np.dtype(_DTYPES[tensor.kind])
        shape = matrix_shape(tensor.shape, dtype)
        array = np.memmap(file, dtype, "r", file.tell() + tensor.start, shape)
    matrix = _widened(array) if tensor.kind == "BF16" else as_matrix(array)
    return matrix.with_metadata(reading=reading)


def _tensors(file: IO[bytes], file_size: int) -> dict[str, _Tensor]:
    """They cover the rest of the file, with no gap or overlap."""
    length = int.from_bytes(file.read(8), "little")
    if 8 + length > file_size:
        raise ValueError("its header is longer than the file")
    if length > _LONGEST_HEADER:
        raise InputError("Its header takes over 32 MiB. Save the tensor in a file with fewer.")
    header = json.loads(file.read(length).decode(), object_pairs_hook=_distinct)
    if not isinstance(header, dict):
        raise ValueError("its header is no table of tensors")
    header.pop("__metadata__", None)
    tensors, end = {name: _tensor(name, entry) for name, entry in header.items()}, 0
    for tensor in sorted(tensors.values()):
        if tensor.start != end:
            raise ValueError("its tensors overlap or leave a gap")
        end = tensor.stop
    if (held := file_size - 8 - length) != end:
        raise ValueError(f"its header declares {end} bytes of tensors, and {held} are there")
    return tensors


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError("its header has a name twice")
    return table


def _tensor(name: str, entry: Any) -> _Tensor:
    match entry:
        case {"dtype": str(kind), "shape": list(shape), "data_offsets": [start, stop]} if (
            len(shape) <= _MOST_DIMENSIONS
            and all(type(size) is int and 0 <= size < 2**63 for size in (*shape, start, stop))
            and start <= stop
        ):
            if (
                kind in _DTYPES
                and stop - start != math.prod(shape) * np.dtype(_DTYPES[kind]).itemsize
            ):
                raise ValueError(f"the bytes of {quoted(name)} do not match its shape")
            return _Tensor(start, stop, kind, tuple(shape))
    raise ValueError(f"{quoted(name)} has no valid type, shape and offsets")


def _widened(halves: Array) -> Matrix:
    """A bfloat16 is the upper half of a float32."""

    def part(rows: slice, cols: slice) -> tuple[Array, int]:
        stored = np.asarray(halves[rows, cols])
        return np.left_shift(stored, 16, dtype=np.uint32).view(np.float32), stored.nbytes

    m, n = halves.shape
    chunks = max(_CHUNK_ENTRIES // n, 1), min(n, _CHUNK_ENTRIES)
    return Matrix.from_chunks(part, (m, n), dtype=np.float32, chunks=chunks)
