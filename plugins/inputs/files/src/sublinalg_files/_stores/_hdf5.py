"""HDF5 files, among them netCDF-4, AnnData's and MATLAB's v7.3. Arrays are read on demand.

A file can name other files as the place of its data. None of those is ever opened.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import posixpath
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_files._arrays._matlab import NUMERIC_CLASSES
from sublinalg_files._common import (
    damage,
    library,
    quoted,
    require_dense_fits,
    require_sparse_fits,
    sparse_matrix,
)
from sublinalg_files._stores._cf import DEFAULT_FILLS, text
from sublinalg_files._stores._named_arrays import chosen, matrix_at, matrix_of, named
from sublinalg_files._stores._stored import Box, Stored, flattened, plain_chunks
from sublinalg_files._stores._tree import Node, Tree

_WHAT = "an HDF5 file"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_RENAMED = "_nc4_non_coord_"  # netCDF's prefix for a variable that has the name of a dimension


def read(path: Path, variable: str | None) -> Matrix:
    h5py = library("h5py", "hdf5")
    with damage(_WHAT), contextlib.ExitStack() as stack:
        # The matrix keeps its latest chunks itself. With no cache at all, HDF5 would read a narrow
        # chunk a row at a time, 30 times more slowly.
        file = stack.enter_context(h5py.File(path, "r", rdcc_nbytes=2**20))
        objects, external = _contents(h5py, file)
        tree = _tree(h5py, file, objects, path)
        note = (
            f"{quoted(external[0])} is a link to another file: name that one." if external else ""
        )
        name = chosen(tree, variable, note)
        if (shape := tree.nodes[name].shape) and isinstance(objects.get(name), h5py.Group):
            parts = {part: objects.get(f"{name}/{part}") for part in ("data", "ir", "jc")}
            return named(_sparse(shape, parts), name)
        matrix = matrix_at(tree, name)
        if matrix.access == "chunked":
            stack.pop_all()  # the file closes when the matrix is gone
        return matrix


def stored(dataset: Any) -> Stored:
    """A dataset that the caller has opened, and so trusts: its data may lie in other files."""
    if not dataset.id.valid:
        raise InputError("The file of the dataset is closed. Keep it open while in use.")
    return _Dataset(dataset, f"the dataset {quoted(dataset.name)}").stored()


def of_dataset(dataset: Any) -> Matrix:
    """An `h5py.Dataset`, read as it is by its path."""
    h5py, array = library("h5py", "hdf5"), stored(dataset)
    name, file = (dataset.name or "").lstrip("/"), dataset.file
    if "DIMENSION_LIST" in dataset.attrs or "encoding-type" in dataset.attrs:  # it may have labels
        with damage(_WHAT):
            tree = _tree(h5py, file, _contents(h5py, file)[0], None)
            if name in tree.nodes and not dataset.is_virtual:
                return matrix_of(array, tree, name)
    return named(flattened(array.decoded()), name)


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
    """The shape of an array, also of MATLAB's sparse one; None for a group."""
    if isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
        if not isinstance(item.get("jc", getlink=True), h5py.HardLink):
            return None
        return int(np.ravel(item.attrs["MATLAB_sparse"])[0]), item["jc"].size - 1
    if not isinstance(item, h5py.Dataset):
        return None
    if item.is_virtual:  # asking for its shape could open its sources
        return tuple(item.id.get_create_plist().get_virtual_vspace(0).shape or ())
    return tuple(item.shape or ())[:: -1 if _matlab_class(item) else 1]


def _is_numeric(h5py: Any, item: Any) -> bool:
    if _matlab_class(item) not in (None, *NUMERIC_CLASSES) or "MATLAB_empty" in item.attrs:
        return False
    if not isinstance(item, h5py.Dataset):
        return "MATLAB_sparse" in item.attrs
    return "MATLAB_sparse" not in item.parent.attrs and _numeric_dtype(item.dtype).kind in "biufc"


def _is_netcdf(dataset: Any) -> bool:
    """Old versions of netCDF sign neither file nor variable, but they do set their fill value."""
    if "_NCProperties" in dataset.file.attrs or "_nc3_strict" in dataset.file.attrs:
        return True
    if "_Netcdf4Coordinates" in dataset.attrs or "_Netcdf4Dimid" in dataset.attrs:
        return True
    default = DEFAULT_FILLS.get(dataset.dtype.str[1:])
    return bool(default and "DIMENSION_LIST" in dataset.attrs and dataset.fillvalue == default)


def _scales(file: Any, item: Any, names: dict[Any, str]) -> tuple[str | None, ...]:
    """The names of the dimension scales of its axes, which are netCDF's coordinates."""
    if text(item.attrs, "CLASS") == "DIMENSION_SCALE":
        return (names.get(item.id),) if item.is_virtual or item.ndim == 1 else ()
    try:
        lists = item.attrs.get("DIMENSION_LIST", ())
        return tuple(names.get(file[one[0]].id) if len(one) else None for one in lists)
    except (KeyError, ValueError, TypeError, OSError):  # copied from a file, without its scales
        return ()


def _tree(h5py: Any, file: Any, objects: dict[str, Any], path: Path | None) -> Tree:
    bare = {
        n for n, item in objects.items() if text(item.attrs, "NAME").startswith(_BARE_DIMENSION)
    }
    # A dimension without coordinates gets a path at which no variable of its name can stand.
    names = {
        item.id: f"{name}/" if name in bare else name for name, item in reversed(objects.items())
    }
    nodes, items = {"": Node(attributes=file.attrs)}, {}
    for name, item in objects.items():
        if name in bare:
            continue
        if posixpath.basename(name).startswith(_RENAMED):
            name = name.replace(_RENAMED, "")
        items[name], shape = item, _shape(h5py, item)
        attributes = item.attrs or {}  # asking h5py for an absent one is slow
        axes = _scales(file, item, names) if attributes and isinstance(item, h5py.Dataset) else ()
        nodes[name] = Node(
            attributes=attributes, shape=shape, is_numeric=_is_numeric(h5py, item), axes=axes
        )

    def open_array(name: str) -> Stored:
        _require_own_data(items[name])
        dataset = _Dataset(items[name], repr(str(path or file.filename)))
        return dataset.stored(None if path is None else dataset.mapped(h5py, path))

    return Tree(_at_full_length(nodes, items), open_array)


def _at_full_length(nodes: dict[str, Node], items: dict[str, Any]) -> dict[str, Node]:
    """In netCDF, an unlimited dimension is as long as its longest variable; others have gaps."""
    sides = {
        name: list(zip(node.axes, node.shape, strict=True))
        for name, node in nodes.items()
        if node.shape and len(node.axes) == len(node.shape)
    }
    lengths: dict[str | None, int] = {}
    for axis, size in itertools.chain.from_iterable(sides.values()):
        lengths[axis] = max(size, lengths.get(axis, 0)) if axis else 0
    longer = {}
    for name, pairs in sides.items():
        shape = tuple(max(size, lengths[axis]) for axis, size in pairs)
        if (
            shape != nodes[name].shape
            and all(size for _, size in pairs)
            and _is_netcdf(items[name])
        ):
            longer[name] = dataclasses.replace(nodes[name], shape=shape)
    return nodes | longer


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
    """A dense array. MATLAB stores it with its axes in reverse."""

    def __init__(self, dataset: Any, subject: str) -> None:
        self._dataset, self._subject = dataset, subject
        self._shape, self._dtype = tuple(dataset.shape or ()), _numeric_dtype(dataset.dtype)
        self._transposed = _matlab_class(dataset) is not None
        if dataset.id.get_storage_size() == 0 and not dataset.is_virtual:  # only a header
            require_dense_fits(self._shape, self._dtype.itemsize)
        require_dense_fits(dataset.chunks or (1,), self._dtype.itemsize)
        self._require_filters()

    def stored(self, mapped: Array | None = None) -> Stored:
        order = -1 if self._transposed else 1
        return Stored(
            shape=self._shape[::order],
            dtype=self._dtype,
            read=self._read,
            chunks=(self._dataset.chunks or plain_chunks(self._shape))[::order],
            attributes=self._dataset.attrs,
            is_netcdf=_is_netcdf(self._dataset),
            mapped=mapped,
        )

    def mapped(self, h5py: Any, path: Path) -> Array | None:
        """The array as a memory map, if its entries lie in one piece and need no conversion."""
        dataset = self._dataset
        if dataset.chunks or self._dtype != dataset.dtype or self._dtype.kind not in "biufc":
            return None
        if self._transposed and dataset.ndim > 2:  # its columns are not evenly spaced
            return None
        if dataset.id.get_storage_size() != dataset.nbytes or dataset.id.get_offset() is None:
            return None
        if not dataset.size or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype, True):
            return None
        array = np.memmap(path, self._dtype, "r", dataset.id.get_offset(), self._shape)
        return array.T if self._transposed else array

    def _require_filters(self) -> None:
        settings = self._dataset.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not library("h5py", "hdf5").h5z.filter_avail(code):
                raise InputError(
                    f"It is compressed by the HDF5 filter {code}, which is not installed. Import "
                    "hdf5plugin first, or write it again with gzip compression."
                )

    def _read(self, box: Box) -> tuple[Array, int]:
        if not self._dataset.id.valid:
            raise InputError(f"The file of {self._subject} is closed. Keep it open while in use.")
        box = box[::-1] if self._transposed else box
        with damage(_WHAT, self._subject[0].upper() + self._subject[1:]):
            values = self._dataset[box]
            size = (
                self._stored_bytes(box) if self._dataset.chunks and values.size else values.nbytes
            )
        return _numbers(values).T if self._transposed else _numbers(values), size

    def _stored_bytes(self, box: Box) -> int:
        steps = self._dataset.chunks
        corners = [
            range(span.start - span.start % step, span.stop, step)
            for span, step in zip(box, steps, strict=True)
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
