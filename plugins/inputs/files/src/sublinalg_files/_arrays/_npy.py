"""NumPy's `.npy` files, memory-mapped."""

import io
import math
import tokenize
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Reading
from sublinalg_files._common import matrix_shape, require_memory

_LONGEST_HEADER = 2**14  # NumPy would read up to 4 GiB before it applies its own limit


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    size: int


def read_header(file: IO[bytes]) -> Header:
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    try:
        major, _ = np.lib.format.read_magic(head)
        if major == 1:
            return Header(*np.lib.format.read_array_header_1_0(head), head.tell())
        if major in (2, 3):  # 3 differs only in the encoding of field names
            return Header(*np.lib.format.read_array_header_2_0(head), head.tell())
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        raise InputError(
            "It has no valid .npy header. Write it with numpy.save, and copy it as binary data."
        ) from error
    raise InputError(f"It has the unknown .npy version {major}. Write it again with numpy.save.")


def require_size(header: Header, file_size: int) -> None:
    entries, held = math.prod(header.shape), file_size - header.size
    declared = entries * header.dtype.itemsize
    if held < declared:
        raise InputError(
            f"It is truncated: the header declares {entries} entries, and "
            f"{held // header.dtype.itemsize} are there. Write or copy it again."
        )
    if held > declared:
        raise InputError(
            f"It has {held - declared} bytes more than its header declares, so it is damaged or "
            "holds several arrays. Save the matrix to a file of its own."
        )


def read(path: Path) -> Matrix:
    with path.open("rb") as file:
        header = read_header(file)
        shape = matrix_shape(header.shape, header.dtype)
        require_size(header, path.stat().st_size)
        order: Any = "F" if header.fortran_order else "C"
        matrix = as_matrix(np.memmap(file, header.dtype, "r", header.size, shape, order))
    if len(header.shape) <= 2:
        return matrix
    rest = [size for size in header.shape[1:] if size > 1]
    if header.fortran_order and len(rest) > 1:  # the map has the right columns, in another order
        require_memory(16 * shape[1], f"{shape[1]} columns in Fortran order")
        matrix = matrix.part(cols=np.arange(shape[1]).reshape(rest, order="F").ravel())
    return matrix.with_metadata(reading=Reading(shape=header.shape))
