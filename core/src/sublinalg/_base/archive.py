"""The file container: an uncompressed `.npz` of plain arrays with a versioned JSON header."""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.sizes import BLOCK_ENTRIES
from sublinalg._base.types import Array

FORMAT_VERSION = 1
_HEADER = "sublinalg"
_MAX_HEADER_BYTES = 2**24  # room for the labels of half a million rows


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside the target, then rename: a reader sees the old file or the whole new one."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {str(path)!r}: it is not a regular file. Name a file.")
    partial = target.with_name(f".sublinalg-{secrets.token_hex(8)}.partial")
    try:
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            with contextlib.suppress(OSError):  # it is renamed, or was never made
                partial.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. "
            "Choose an existing, writable folder with enough free space."
        ) from error


def write(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Mapping[str, Array]
) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **header}).encode()
    if len(text) > _MAX_HEADER_BYTES:
        raise InputError("The report and labels exceed 16 MiB. Use shorter labels or options.")
    members: dict[str, Any] = {_HEADER: np.frombuffer(text, np.uint8), **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, np.ndarray):
                    np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
                else:
                    _write_in_blocks(member, array)


def _write_in_blocks(member: IO[bytes], array: Any) -> None:
    """A lazy array as a `.npy` file, with a bounded part of it in memory at a time."""
    wide = array.ndim == 2 and array.shape[1] > array.shape[0]
    descr = np.lib.format.dtype_to_descr(array.dtype)
    header = {"descr": descr, "fortran_order": wide, "shape": tuple(map(int, array.shape))}
    np.lib.format.write_array_header_1_0(member, header)
    vectors = array.T if wide else array
    step = max(BLOCK_ENTRIES // max(math.prod(vectors.shape[1:]), 1), 1)
    for start in range(0, len(vectors), step):
        member.write(np.asarray(vectors[start : start + step]).tobytes())


def _read_member(archive: zipfile.ZipFile, name: str, limit: int) -> Array:
    """One array, refused before any allocation if it declares more than `limit` bytes."""
    with archive.open(f"{name}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unexpected array header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if math.prod(shape) * dtype.itemsize > limit:
            raise ValueError(f"{name} declares shape {shape}, more than the file holds")
        member.seek(0)
        array: Array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end also verifies the checksum
            raise ValueError(f"{name} is longer than it declares")
        return array


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays, which take no more memory than the file's size."""
    room, arrays = path.stat().st_size, {}
    with zipfile.ZipFile(path) as archive:
        names = {name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")}
        if _HEADER not in names:
            raise ValueError("it has no sublinalg header")
        header = json.loads(_read_member(archive, _HEADER, min(room, _MAX_HEADER_BYTES)).tobytes())
        if header["format_version"] != FORMAT_VERSION:
            raise NewerFormatError(header["format_version"])
        for name in sorted(names - {_HEADER}):
            arrays[name] = _read_member(archive, name, room)
            room -= arrays[name].nbytes
    return header, arrays


class NewerFormatError(Exception):
    """The file's format version, which this release does not know."""
