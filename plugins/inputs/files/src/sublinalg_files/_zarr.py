"""Zarr stores in a folder, of format 2 or 3, read on demand."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix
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
    require_unpacked,
)

_WHAT = "a Zarr store"
_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
_LARGEST_METADATA, _DEEPEST = 2**24, 32
# A store names its own codecs, and one of them unpickles. These only turn bytes into numbers.
_SAFE_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("bytes", "endian", "sharding_indexed", "transpose"),
}


def read(path: Path, variable: str | None) -> Matrix:
    zarr = library("zarr", "zarr", least=(3,))
    with damage(_WHAT):
        arrays = dict(_arrays(path, ""))
        if "" in arrays and variable is not None:
            raise InputError("It holds one array, which has no name. Leave out the variable.")
        shapes = {name: tuple(meta["shape"]) for name, meta in arrays.items() if _is_numeric(meta)}
        name = choose(shapes, variable)
        metadata = arrays[name]
        for codec in _codecs([metadata.get(key) for key in ("codecs", "filters", "compressor")]):
            if codec.removeprefix("numcodecs.") not in _SAFE_CODECS:
                raise InputError(
                    f"It asks for the codec {quoted(codec)}, which is not known to be safe. "
                    "Write it again with a plain compressor, such as zstd."
                )
        fetched = [0]
        version = 3 if (path / name / "zarr.json").is_file() else 2
        array = zarr.open_array(_store(zarr, path / name, fetched), mode="r", zarr_format=version)
        shape = matrix_shape(array.shape, array.dtype)
        require_unpacked(array.attrs)
        marks = gap_marks(array.attrs)
        height, width = (*array.chunks, 1)[:2]
        require_dense_fits((height, width), array.dtype.itemsize)
        with os.scandir(path / name) as files:
            if all(file.name in _METADATA for file in files):  # no chunk was ever written
                require_dense_fits(shape, array.dtype.itemsize)

    def read_chunks(rows: slice, cols: slice) -> tuple[Array, int]:
        before = fetched[0]
        with damage(_WHAT, repr(str(path))):
            values = array[(rows, cols)[: array.ndim]]
        tile = values.reshape(len(values), -1)
        require_no_gap(tile, marks, rows, cols, path)
        return tile, fetched[0] - before

    return Matrix.from_chunks(read_chunks, shape, dtype=array.dtype, chunks=(height, width))


def _store(zarr: Any, folder: Path, fetched: list[int]) -> Any:
    """The folder as a store that adds the bytes it reads to `fetched[0]`."""

    class CountingStore(zarr.storage.LocalStore):  # type: ignore[misc]
        async def get(self, *arguments: Any, **keywords: Any) -> Any:
            data = await super().get(*arguments, **keywords)
            fetched[0] += 0 if data is None else len(data)
            return data

    return CountingStore(folder, read_only=True)


def _arrays(folder: Path, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The arrays' names and metadata, as plain JSON: the library would build their codecs."""
    files = [folder / file for file in ("zarr.json", ".zarray", ".zgroup")]
    file = next(filter(Path.is_file, files), None)
    if file is None:
        return
    if file.stat().st_size > _LARGEST_METADATA or name.count("/") >= _DEEPEST:
        raise InputError(
            "It has over 16 MiB of metadata or 32 levels. Name the array's own folder."
        )
    metadata = json.loads(file.read_bytes())
    if file.name == ".zarray" or metadata.get("node_type") == "array":
        yield name, metadata
        return
    for child in sorted(folder.iterdir()):
        if child.is_dir() and not child.is_symlink():
            yield from _arrays(child, f"{name}/{child.name}".lstrip("/"))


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


def _codecs(settings: object) -> Iterator[str]:
    """Every codec that is named, however deeply."""
    if isinstance(settings, list):
        for item in settings:
            yield from [item] if isinstance(item, str) else _codecs(item)
    elif isinstance(settings, dict):
        yield from (str(settings[key]) for key in ("id", "name") if key in settings)
        for item in settings.values():
            yield from _codecs(item)
