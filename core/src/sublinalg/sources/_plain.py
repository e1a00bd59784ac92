"""The source for an array, a sparse matrix or an operator, which need no plugin."""

from typing import Any

import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sublinalg._base.errors import InputError
from sublinalg._base.types import numeric_array
from sublinalg.sources._array import ArraySource
from sublinalg.sources._mapped import MappedSource, map_of
from sublinalg.sources._operator import OperatorSource
from sublinalg.sources._source import Source
from sublinalg.sources._sparse import SparseSource


def is_operator(data: object) -> bool:
    return isinstance(data, LinearOperator) or (hasattr(data, "matvec") and hasattr(data, "shape"))


def source_of(data: Any) -> Source:
    if scipy.sparse.issparse(data):
        _check_shape(getattr(data, "shape", ()))
        return SparseSource(data)
    if is_operator(data):
        _check_shape(data.shape)
        return OperatorSource(aslinearoperator(data))
    array = numeric_array(data, "The matrix")
    _check_shape(array.shape)
    mapping = map_of(array)
    return ArraySource(array) if mapping is None else MappedSource(array, mapping)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise InputError(
            f"A matrix has 2 dimensions, but this has shape {shape}. "
            "Reshape it; a vector becomes a row with .reshape(1, -1)."
        )
    if 0 in shape:
        raise InputError(f"The matrix is empty, with shape {shape}. Give it a row and a column.")
