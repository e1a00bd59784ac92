"""The arrays of other libraries: those that offer DLPack, and those of pydata's `sparse`."""

import contextlib
import math
import sys
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array, Reading

# Their objects have labels, gaps or chunks, of which DLPack would tell nothing.
_READ_OTHERWISE = {"dask", "numpy", "pandas", "polars", "pyarrow", "scipy", "xarray"}
_HOST_MEMORY = {1, 3, 11}  # DLPack's codes: the CPU's, and that pinned for CUDA or ROCm
_DEVICES = {2: "CUDA", 4: "OpenCL", 7: "Vulkan", 8: "Metal", 10: "ROCm", 13: "CUDA", 14: "oneAPI"}
_REFUSALS = (AttributeError, BufferError, RuntimeError, TypeError, ValueError)


def matrix_of(source: object) -> Matrix | None:
    """None for any other object. A vector is a column."""
    if isinstance(source, getattr(sys.modules.get("sparse"), "SparseArray", ())):
        return _from_sparse(source)
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if not hasattr(type(source), "__dlpack__") or libraries & _READ_OTHERWISE:
        return None
    array = _from_dlpack(source)
    return as_matrix(array[:, None] if array.ndim == 1 else array)


def _from_dlpack(source: Any) -> Array:
    # PyTorch exports no tensor that records gradients, nor a sign that it has yet to apply.
    for step in ("detach", "resolve_conj", "resolve_neg"):
        source = getattr(source, step)() if hasattr(source, step) else source
    try:
        device = source.__dlpack_device__()[0] if hasattr(source, "__dlpack_device__") else 1
        if device in _HOST_MEMORY:
            return np.from_dlpack(source)
        fault = (
            f"The array is on a {_DEVICES.get(device, 'foreign')} device, and only the CPU's "
            "memory is read. Copy it there, for example with .cpu() or .get()."
        )
    except _REFUSALS as error:
        if str(getattr(source, "dtype", "")) == "torch.bfloat16":  # NumPy has no such type
            return _from_dlpack(source.float())
        fault = (
            f"NumPy cannot take the array through DLPack ({str(error)[:200]}). Convert it to a "
            "dense array of float32 or float64, or to a SciPy sparse matrix."
        )
    if hasattr(source, "__array__"):  # JAX gives bfloat16 so, and copies from a device by itself
        with contextlib.suppress(*_REFUSALS):
            return np.asarray(source)
    raise InputError(fault)


def _from_sparse(source: Any) -> Matrix:
    import scipy.sparse

    shape = tuple(map(int, source.shape))
    if not shape or 0 in shape or source.dtype.kind not in "biufc":
        raise InputError(
            f"The sparse array has shape {shape} and dtype {source.dtype}. Give it a row and a "
            "column of numbers."
        )
    if source.fill_value != 0 and source.nnz < math.prod(shape):
        raise InputError(
            f"The entries that the sparse array leaves out are {source.fill_value}, not 0. "
            "Pass its .todense(), or build it with fill_value=0."
        )
    axes = getattr(source, "compressed_axes", None) if len(shape) == 2 else None
    stored = source if axes else source.asformat("coo")
    # SciPy's sparse matrices have no half precision.
    data = stored.data.astype(np.float32) if source.dtype == np.float16 else stored.data
    if axes:
        form: Any = scipy.sparse.csc_array if axes[0] else scipy.sparse.csr_array
        return as_matrix(form((data, stored.indices, stored.indptr), shape))
    rows, *others = stored.coords
    cols = np.ravel_multi_index(others, shape[1:]) if others else np.zeros_like(rows)
    listed = scipy.sparse.coo_array((data, (rows, cols)), (shape[0], math.prod(shape[1:])))
    return as_matrix(listed).with_metadata(reading=Reading(shape=shape) if shape[2:] else None)
