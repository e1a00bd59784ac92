"""HDF5 files, MATLAB's v7.3 among them. Dense arrays are read on demand.

A file can name other files as the place of its data. None of those is ever opened.
"""

import contextlib
import functools
import itertools
import math
import posixpath
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_files._common import (
    choose,
    damage,
    gap_marks,
    library,
    matrix_shape,
    quoted,
    require_dense_fits,
    require_no_gap,
    require_sparse_fits,
    require_unpacked,
    sparse_matrix,
)
from sublinalg_files._matlab import NUMERIC_CLASSES

_WHAT = "an HDF5 file"
_PLAIN_PANEL = 2**16  # entries, for a contiguous array that cannot be mapped


def read(path: Path, variable: str | None) -> Matrix:
    h5py = library("h5py", "hdf5")
    with damage(_WHAT), contextlib.ExitStack() as stack:
        # The matrix keeps its latest chunks itself. With no cache at all, HDF5 would read a narrow
        # chunk a row at a time, 30 times more slowly.
        file = stack.enter_context(h5py.File(path, "r", rdcc_nbytes=2**20))
        objects, external = _contents(h5py, file)
        shapes = {name: shape for name, item in objects.items() if (shape := _shape(h5py, item))}
        note = (
            f"{quoted(external[0])} is a link to another file: name that one." if external else ""
        )
        name = choose(shapes, variable, note)
        item = objects[name]
        if isinstance(item, h5py.Group):
            parts = {part: objects.get(f"{name}/{part}") for part in ("data", "ir", "jc")}
            return _sparse(shapes[name], parts)
        dataset = _Dataset(item, path)
        if (mapped := dataset.mapped(h5py)) is not None:
            return as_matrix(mapped)
        matrix = dataset.chunked()
        stack.pop_all()  # the file closes when the matrix is gone
        return matrix


def _contents(h5py: Any, file: Any) -> tuple[dict[str, Any], list[str]]:
    """The objects that lie in the file itself, and the names of its links to other files."""
    links: dict[bytes, int] = {}
    file.id.links.visit(lambda name, info: links.update({name: info.type}), info=True)
    objects, external, aliases = {}, [], {}
    for raw, kind in links.items():
        name = raw.decode(errors="replace")
        if kind == h5py.h5l.TYPE_SOFT:  # resolved here, since its target may lead outside
            target = file.id.links.get_val(raw).decode(errors="replace")
            aliases[name] = posixpath.normpath(posixpath.join("/", posixpath.dirname(name), target))
        elif kind != h5py.h5l.TYPE_HARD:
            external.append(name)
        elif not name.startswith(("#refs#", "#subsystem#")):
            objects[name] = file[raw]
    for name, target in aliases.items():
        if isinstance(item := objects.get(target.lstrip("/")), h5py.Dataset):
            objects[name] = item
    return objects, external


def _matlab_class(item: Any) -> str | None:
    kind = item.attrs.get("MATLAB_class")
    return kind.decode() if isinstance(kind, bytes) else kind


def _numeric_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """MATLAB stores a complex number as a record."""
    if dtype.names == ("real", "imag") and dtype["real"].kind in "iuf":
        return np.dtype(np.complex64 if dtype["real"] == np.float32 else np.complex128)
    return dtype


def _numbers(values: Array) -> Array:
    if values.dtype.names is None:
        return values
    numbers = np.empty(values.shape, _numeric_dtype(values.dtype))
    numbers.real, numbers.imag = values["real"], values["imag"]
    return numbers


def _shape(h5py: Any, item: Any) -> tuple[int, ...] | None:
    """The shape of a numeric array, and None for anything else."""
    kind = _matlab_class(item)
    if kind not in (None, *NUMERIC_CLASSES) or "MATLAB_empty" in item.attrs:
        return None
    if isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
        if not isinstance(item.get("jc", getlink=True), h5py.HardLink):
            return None
        return int(np.ravel(item.attrs["MATLAB_sparse"])[0]), item["jc"].size - 1
    if not isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.parent.attrs:
        return None
    if _numeric_dtype(item.dtype).kind not in "biufc":
        return None
    if item.is_virtual:  # asking for its shape could open its sources
        return item.id.get_create_plist().get_virtual_vspace(0).shape or None
    return (item.shape[::-1] if kind else item.shape) if item.shape else None


def _require_own_data(dataset: Any) -> None:
    if dataset.is_virtual or dataset.external:
        raise InputError(
            f"The array {quoted(dataset.name)} keeps its entries in other files, which are not "
            "opened. If you trust it, copy the entries into one file, or read them with h5py."
        )


def _sparse(shape: tuple[int, ...], parts: dict[str, Any]) -> Matrix:
    stored = {name: part for name, part in parts.items() if part is not None}
    for part in stored.values():
        _require_own_data(part)
        require_dense_fits(part.chunks or (1,), part.dtype.itemsize)
        require_dense_fits(part.shape, part.dtype.itemsize)
    require_sparse_fits(shape, stored["data"].size if "data" in stored else 0)
    # A matrix of zeros has neither values nor row indices.
    data, rows, starts = (np.zeros(0) if p is None else np.ravel(p[()]) for p in parts.values())
    compressed = _numbers(data), rows.astype(np.int64), starts.astype(np.int64)
    matrix = sparse_matrix(scipy.sparse.csc_array(compressed, (shape[0], shape[1])))
    size = sum(part.id.get_storage_size() for part in stored.values())
    return matrix.with_metadata(bytes_read=size)


class _Dataset:
    """A dense array. MATLAB stores the transpose."""

    def __init__(self, dataset: Any, path: Path) -> None:
        _require_own_data(dataset)
        require_unpacked(dataset.attrs)
        self._dataset, self._path, self._gap_marks = dataset, path, gap_marks(dataset.attrs)
        self._dtype = _numeric_dtype(dataset.dtype)
        self._shape = matrix_shape(dataset.shape, self._dtype)
        self._transposed = _matlab_class(dataset) is not None
        if dataset.id.get_storage_size() == 0:  # nothing but the header was ever written
            require_dense_fits(self._shape, self._dtype.itemsize)

    def mapped(self, h5py: Any) -> Array | None:
        """The array as a memory map, if its entries lie in one piece and need no conversion."""
        dataset = self._dataset
        if dataset.chunks or self._gap_marks or self._dtype != dataset.dtype:
            return None
        if dataset.id.get_storage_size() != dataset.nbytes or dataset.id.get_offset() is None:
            return None
        if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype, logical=True):
            return None
        array = np.memmap(self._path, self._dtype, "r", dataset.id.get_offset(), self._shape)
        return array.T if self._transposed else array

    def chunked(self) -> Matrix:
        width = min(self._shape[1], _PLAIN_PANEL)
        chunks = (
            (*self._dataset.chunks, 1) if self._dataset.chunks else (_PLAIN_PANEL // width, width)
        )
        require_dense_fits(chunks[:2], self._dtype.itemsize)
        self._require_filters()
        (m, n), (height, width) = (
            pair[:: -1 if self._transposed else 1] for pair in (self._shape, chunks[:2])
        )
        return Matrix.from_chunks(self._read, (m, n), dtype=self._dtype, chunks=(height, width))

    def _require_filters(self) -> None:
        settings = self._dataset.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not library("h5py", "hdf5").h5z.filter_avail(code):
                raise InputError(
                    f"It is compressed by the HDF5 filter {code}, which is not installed. Import "
                    "hdf5plugin first, or write it again with gzip compression."
                )

    def _read(self, rows: slice, cols: slice) -> tuple[Array, int]:
        spans = ((cols, rows) if self._transposed else (rows, cols))[: self._dataset.ndim]
        with damage(_WHAT, repr(str(self._path))):
            values = self._dataset[spans]
            size = self._stored_bytes(spans) if self._dataset.chunks else values.nbytes
        tile = _numbers(values).reshape(len(values), -1)
        tile = tile.T if self._transposed else tile
        require_no_gap(tile, self._gap_marks, rows, cols, self._path)
        return tile, size

    def _stored_bytes(self, spans: tuple[slice, ...]) -> int:
        steps = self._dataset.chunks
        corners = [
            range(span.start, span.stop, step) for span, step in zip(spans, steps, strict=True)
        ]
        if self._sizes is None:
            return math.prod((*map(len, corners), *steps, int(self._dataset.dtype.itemsize)))
        return sum(map(self._sizes.get, itertools.product(*corners), itertools.repeat(0)))

    @functools.cached_property
    def _sizes(self) -> dict[tuple[int, ...], int] | None:
        """Each written chunk's stored size by its corner; None if all are there, uncompressed."""
        dataset = self._dataset
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        padded = math.prod(size + -size % step for size, step in sides) * dataset.dtype.itemsize
        if dataset.id.get_storage_size() == padded:
            return None
        sizes: dict[tuple[int, ...], int] = {}
        dataset.id.chunk_iter(lambda chunk: sizes.update({chunk.chunk_offset: chunk.size}))
        return sizes
