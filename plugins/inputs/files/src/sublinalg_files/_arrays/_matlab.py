"""MATLAB files before v7.3, loaded by SciPy. Those of v7.3 are HDF5."""

import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import scipy.io
import scipy.sparse

from sublinalg import Matrix, as_matrix
from sublinalg.protocols import Reading
from sublinalg_files._arrays import _mat5
from sublinalg_files._arrays._choice import chosen
from sublinalg_files._common import (
    damage,
    matrix_shape,
    require_dense_fits,
    require_sparse_fits,
    sparse_arrays,
    sparse_matrix,
)

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read(path: Path, variable: str | None) -> Matrix:
    file: Any
    with path.open("rb") as file, damage("a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # how SciPy reports an unreadable variable
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            (value, reading), stored = _from_v4(file, variable), path.stat().st_size
        else:
            value, reading, stored = _from_v5(file, variable)
        shape = matrix_shape(value.shape, value.dtype)
        is_sparse = scipy.sparse.issparse(value)
        matrix = sparse_matrix(value) if is_sparse else as_matrix(value.reshape(shape))
    return matrix.with_metadata(bytes_read=stored, reading=reading)


def _from_v4(file: Any, variable: str | None) -> tuple[Any, Reading]:
    listed = [entry for entry in scipy.io.whosmat(file) if entry[2] != "char"]
    shapes = {name: tuple(map(int, shape)) for name, shape, _ in listed}
    name, reading = chosen(shapes, variable)
    if any(entry[0] == name and entry[2] == "sparse" for entry in listed):
        require_sparse_fits(shapes[name], 0)
    else:
        require_dense_fits(shapes[name])
    return _loaded(file, name), reading


def _from_v5(file: BinaryIO, variable: str | None) -> tuple[Any, Reading, int]:
    found = []
    if variable is not None:  # other structs need not be expanded
        found = _mat5.items(file, re.split("[/.]", variable.strip("/"))[0])
    if not any(item.is_numeric for item in found):
        found = _mat5.items(file)
    arrays = {item.name: item for item in reversed(found) if item.is_numeric}  # as SciPy: the first
    name, reading = chosen(
        {item.name: arrays[item.name].shape for item in found if item.is_numeric},
        variable,
        closed=[item.name for item in found if not item.is_numeric],
        has_structs=True,
    )
    item = arrays[name]
    if item.is_sparse:
        require_sparse_fits(item.shape, 0)
    else:  # more dimensions take a copy in C order
        require_dense_fits(item.shape, 8 * (1 + item.is_complex) * (1 + (len(item.shape) > 2)))
    stored = _mat5.verified_size(file, item)
    return _loaded(_mat5.alone(file, item), _mat5.LONE_NAME), reading, stored


def _loaded(file: Any, name: str) -> Any:
    file.seek(0)
    return scipy.io.loadmat(file, variable_names=[name], **sparse_arrays(scipy.io.loadmat))[name]
