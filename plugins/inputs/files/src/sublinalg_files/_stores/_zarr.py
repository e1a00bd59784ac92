"""Zarr stores in a folder, of format 2 or 3, read on demand; and arrays that are open."""

import base64
import contextlib
import functools
import json
import os
import posixpath
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_files._common import DEEPEST, damage, library, quoted, require_dense_fits
from sublinalg_files._stores._named_arrays import chosen, matrix_at, matrix_of, named
from sublinalg_files._stores._stored import Box, Stored, flattened
from sublinalg_files._stores._tree import Node, Tree

_WHAT = "a Zarr store"
_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
_AXES = "_ARRAY_DIMENSIONS"  # where xarray names the axes in format 2
_LARGEST_METADATA = 2**24  # bytes; it is parsed whole, so a huge one could fill the memory
# A store names its own codecs, and one of them unpickles. These only give numbers or text.
_SAFE_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("bytes", "endian", "sharding_indexed", "transpose"),
    *("vlen-bytes", "vlen-utf8"),
}


def read(path: Path, variable: str | None) -> Matrix:
    zarr = library("zarr", "zarr", least=(3,))
    with damage(_WHAT):
        tree = _tree(zarr, path)
        if tree.nodes[""].shape is not None and variable is not None:
            raise InputError("It holds one array, which has no name. Leave out the variable.")
        return matrix_at(tree, chosen(tree, variable))


def stored(array: Any) -> Stored:
    """An array that the caller has opened, with codecs of the caller's choice."""
    if hasattr(array, "metadata") and "pickle" in _codecs_of(array.metadata.to_dict()):
        raise _unsafe("pickle")
    return _stored(array, f"The array {quoted(array.path)}")


def of_array(array: Any) -> Matrix:
    """A `zarr.Array`, read as it is by its path. Only one in a folder gets labels."""
    zarr, own = library("zarr", "zarr"), stored(array)
    folder = _folder(array)
    has_axes = getattr(getattr(array, "metadata", None), "dimension_names", None)
    if folder and array.path and (has_axes or {_AXES, "encoding-type"} & set(own.attributes)):
        with damage(_WHAT):
            tree = _tree(zarr, Path(array.store.root))
            if array.path in tree.nodes:
                return matrix_of(own, tree, array.path)
    return named(flattened(own.decoded()), array.path)


def _tree(zarr: Any, root: Path) -> Tree:
    found = dict(_members(root, ""))

    def open_array(name: str) -> Stored:
        for codec in _codecs_of(found[name]):
            if codec not in _SAFE_CODECS:
                raise _unsafe(codec)
        version = 3 if (root / name / "zarr.json").is_file() else 2
        store = zarr.storage.LocalStore((root / name).absolute(), read_only=True)
        with damage(_WHAT):
            return _stored(zarr.open_array(store, mode="r", zarr_format=version), repr(str(root)))

    return Tree({name: _node(name, found) for name in found}, open_array)


def _is_array(metadata: dict[str, Any]) -> bool:
    return metadata.get("node_type") == "array"


def _axes(metadata: dict[str, Any]) -> list[Any]:
    names = metadata.get("dimension_names") or metadata["attributes"].get(_AXES)
    return names if isinstance(names, list) and _is_array(metadata) else []


def _node(name: str, found: dict[str, dict[str, Any]]) -> Node:
    metadata = found[name]
    if not _is_array(metadata):
        return Node(attributes=metadata["attributes"])

    def coordinates(axis: object) -> str | None:
        """They are named after the axis, in this group or in one above it."""
        folder = name
        while folder and isinstance(axis, str):
            folder = posixpath.dirname(folder)
            if (path := posixpath.join(folder, axis)) in found and _axes(found[path]) == [axis]:
                return path
        return None

    return Node(
        attributes=metadata["attributes"],
        shape=tuple(metadata["shape"]),
        is_numeric=_is_numeric(metadata),
        axes=tuple(map(coordinates, _axes(metadata))),
        dimensions=tuple(_axes(metadata)),
    )


def _unsafe(codec: str) -> InputError:
    return InputError(
        f"It asks for the codec {quoted(codec)}, which is not known to be safe. "
        "Write it again with a plain compressor, such as zstd."
    )


def _folder(array: Any) -> Path | None:
    root = getattr(array.store, "root", None)
    return root / array.path if isinstance(root, Path) else None


def _stored(array: Any, subject: str) -> Stored:
    require_dense_fits(array.chunks, array.dtype.itemsize)
    if folder := _folder(array):
        with os.scandir(folder) as files:
            if all(file.name in _METADATA for file in files):  # no chunk was ever written
                require_dense_fits(array.shape, array.dtype.itemsize)
    is_counted, fetched = hasattr(array, "store_path"), [0]  # zarr 2 has other stores
    source = _counted(array, fetched) if is_counted else array

    def read(box: Box) -> tuple[Array, int]:
        before = fetched[0]
        with damage(_WHAT, subject):
            values = source[box]
        return values, fetched[0] - before if is_counted else values.nbytes

    return Stored(
        shape=array.shape,
        dtype=array.dtype,
        read=read,
        chunks=array.chunks,
        attributes=_attributes(array),
    )


def _attributes(array: Any) -> dict[str, Any]:
    """With xarray's mark of a missing entry as the number `_FillValue`.

    In format 2 it is the array's fill value, which in an array without named axes is only what an
    absent chunk holds. In format 3 it is an attribute, and a real number is in base 64.
    """
    attributes = dict(array.attrs)
    mark = attributes.get("_FillValue")
    if isinstance(mark, list) and array.dtype.kind == "c":
        attributes["_FillValue"] = complex(*map(_from_base64, mark))
    elif mark is not None:
        attributes["_FillValue"] = _from_base64(mark)
    is_second = getattr(getattr(array, "metadata", None), "zarr_format", 2) == 2
    # Beside an attribute, a fill value of 0 is no more than the library's default.
    if is_second and _AXES in attributes and (mark is None or array.fill_value):
        marks = attributes.get("_FillValue"), array.fill_value
        attributes["_FillValue"] = [np.asarray(one).tolist() for one in marks if one is not None]
    return attributes


def _from_base64(mark: Any) -> Any:
    if isinstance(mark, str) and mark.endswith("="):
        with contextlib.suppress(ValueError, struct.error):
            return struct.unpack("<d", base64.b64decode(mark))[0]
    return mark


def _counted(array: Any, fetched: list[int]) -> Any:
    """The same array, in a store that adds the bytes it reads to `fetched[0]`."""
    zarr = library("zarr", "zarr")
    store = _counting_store(zarr)(array.store)
    store.fetched = fetched
    return zarr.Array(zarr.AsyncArray(array.metadata, zarr.storage.StorePath(store, array.path)))


@functools.cache
def _counting_store(zarr: Any) -> Any:
    class CountingStore(zarr.storage.WrapperStore):  # type: ignore[misc]
        fetched: list[int]

        async def get(self, *arguments: Any, **keywords: Any) -> Any:
            data = await super().get(*arguments, **keywords)
            self.fetched[0] += 0 if data is None else len(data)
            return data

        async def get_ranges(self, *arguments: Any, **keywords: Any) -> Any:
            """By which later versions read within a shard."""
            async for group in super().get_ranges(*arguments, **keywords):
                self.fetched[0] += sum(len(data) for _, data in group if data is not None)
                yield group

    return CountingStore


def _members(folder: Path, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The metadata of arrays and groups, as plain JSON: the library would build their codecs."""
    files = [folder / file for file in ("zarr.json", ".zarray", ".zgroup")]
    file = next(filter(Path.is_file, files), None)
    if file is None:
        return
    metadata = _json(file, name)
    if file.name != "zarr.json":
        metadata["node_type"] = "array" if file.name == ".zarray" else "group"
        beside = folder / ".zattrs"
        metadata["attributes"] = _json(beside, name) if beside.is_file() else None
    metadata["attributes"] = metadata.get("attributes") or {}
    yield name, metadata
    for child in () if _is_array(metadata) else sorted(folder.iterdir()):
        if child.is_dir() and not child.is_symlink():
            yield from _members(child, f"{name}/{child.name}".lstrip("/"))


def _json(file: Path, name: str) -> Any:
    if file.stat().st_size > _LARGEST_METADATA or name.count("/") >= DEEPEST:
        raise InputError(
            "It has over 16 MiB of metadata or 32 levels. Name the array's own folder."
        )
    return json.loads(file.read_bytes())


def _is_numeric(metadata: dict[str, Any]) -> bool:
    spelled = metadata.get("data_type", metadata.get("dtype"))
    try:
        return (
            isinstance(spelled, str)
            and np.dtype(spelled).kind in "biufc"
            and metadata["shape"] != []
        )
    except TypeError:
        return False


def _codecs_of(metadata: dict[str, Any]) -> list[str]:
    settings = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
    return [codec.removeprefix("numcodecs.") for codec in _codecs(settings)]


def _codecs(settings: object) -> Iterator[str]:
    """Every codec that is named, however deeply."""
    if isinstance(settings, list | tuple):
        for item in settings:
            yield from [item] if isinstance(item, str) else _codecs(item)
    elif isinstance(settings, dict):
        yield from (str(settings[key]) for key in ("id", "name") if key in settings)
        for item in settings.values():
            yield from _codecs(item)
