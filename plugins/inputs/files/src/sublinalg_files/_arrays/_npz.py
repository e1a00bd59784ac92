"""NumPy's `.npz` archives, and SciPy's sparse matrices in them. They are loaded."""

import math
import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse

from sublinalg import InputError, Matrix, as_matrix
from sublinalg_files._arrays._choice import chosen
from sublinalg_files._arrays._npy import Header, read_header, require_size
from sublinalg_files._common import (
    damage,
    matrix_shape,
    require_dense_fits,
    require_memory,
    require_sparse_fits,
    sparse_matrix,
)


def read(path: Path, variable: str | None) -> Matrix:
    with path.open("rb") as file, damage("an .npz file"), zipfile.ZipFile(file) as archive:
        headers = {
            name.removesuffix(".npy"): _header(archive, name)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        if headers.keys() >= {"format", "shape", "data"} and headers["format"].dtype.kind in "SU":
            if variable is not None:
                raise InputError("It holds one sparse matrix. Leave out the variable.")
            _require_sparse_fits(archive, headers)
            file.seek(0)
            matrix = sparse_matrix(scipy.sparse.load_npz(file))
            return matrix.with_metadata(bytes_read=path.stat().st_size)
        numeric = {
            name: header.shape for name, header in headers.items() if header.dtype.kind in "biufc"
        }
        note = "It is a saved result, which sublinalg.load reads." if "sublinalg" in headers else ""
        # A scalar is told of as skipped, and is never taken.
        name, reading = chosen(numeric if any(numeric.values()) else {}, variable, note=note)
        shape = matrix_shape(headers[name].shape, headers[name].dtype)
        copies = 1 + (headers[name].fortran_order and reading.shape is not None)
        require_dense_fits(shape, copies * headers[name].dtype.itemsize)
        entry = archive.getinfo(f"{name}.npy")
        require_size(headers[name], entry.file_size)
        with archive.open(entry) as member:  # reading to the end verifies the checksum
            array = np.lib.format.read_array(member, allow_pickle=False)
        matrix = as_matrix(array.reshape(shape))
        return matrix.with_metadata(bytes_read=entry.compress_size, reading=reading)


def _header(archive: zipfile.ZipFile, name: str) -> Header:
    # zipfile expands the other methods without a bound.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("It is not compressed as NumPy does. Use numpy.savez_compressed.")
    with archive.open(name) as member:
        return read_header(member)


def _require_sparse_fits(archive: zipfile.ZipFile, headers: dict[str, Header]) -> None:
    sizes = (abs(math.prod(header.shape)) * header.dtype.itemsize for header in headers.values())
    require_memory(sum(sizes), "arrays of a sparse matrix")
    if len(archive.namelist()) != len(headers) or headers["shape"].shape != (2,):
        raise InputError("It is not a sparse matrix as scipy.sparse.save_npz writes one.")
    with archive.open("shape.npy") as member:
        shape = tuple(map(int, np.lib.format.read_array(member, allow_pickle=False)))
    require_sparse_fits(shape, math.prod(headers["data"].shape))
