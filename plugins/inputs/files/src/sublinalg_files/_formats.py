"""The formats. A reader and its library are imported only when a file needs them."""

import importlib
from pathlib import Path
from typing import ClassVar

from sublinalg import InputError, Matrix
from sublinalg_files._common import require_no_variable
from sublinalg_files._signatures import first_text, is_matrix_market, is_octave

_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)  # after a user's block, as MATLAB writes one


class _Format:
    suffixes: ClassVar[tuple[str, ...]]
    _READER: ClassVar[str]
    _SIGNATURES: ClassVar[tuple[bytes, ...]] = ()
    _HAS_NAMES: ClassVar[bool] = True
    _FOLDER_FAULT: ClassVar[str] = "It is not a regular file. Name a file."

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(self._SIGNATURES)

    def open(self, path: Path, variable: str | None) -> Matrix:
        self._require_usable(path)
        if not self._HAS_NAMES:
            require_no_variable(variable)
        read = importlib.import_module(f"sublinalg_files.{self._READER}").read
        matrix: Matrix = read(path, variable) if self._HAS_NAMES else read(path)
        return matrix

    def _require_usable(self, path: Path) -> None:
        if path.is_dir():
            raise InputError(self._FOLDER_FAULT)


class Npy(_Format):
    """NumPy's array, mapped into memory."""

    suffixes = (".npy",)
    _READER, _SIGNATURES, _HAS_NAMES = "_arrays._npy", (b"\x93NUMPY",), False


class Npz(_Format):
    """NumPy's archive of arrays, or SciPy's sparse matrix."""

    suffixes = (".npz",)
    _READER = "_arrays._npz"

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"PK\x03\x04") and b".npy" in head  # a member's name


class MatrixMarket(_Format):
    """Matrix Market text, sparse or dense."""

    suffixes = tuple(
        f".{kind}{packed}"
        for kind in ("mtx", "mm")
        for packed in ("", ".gz", ".bz2", ".xz", ".zip")
    )
    _READER, _HAS_NAMES = "_arrays._market", False

    def recognizes(self, head: bytes) -> bool:
        return is_matrix_market(first_text(head))


class Matlab(_Format):
    """MATLAB's files up to -v7. Those of -v7.3 are HDF5."""

    suffixes = (".mat",)
    _READER, _SIGNATURES = "_arrays._matlab", (b"MATLAB 5.0 MAT-file",)

    def _require_usable(self, path: Path) -> None:
        super()._require_usable(path)
        with path.open("rb") as file:
            head = file.read(_HDF5_OFFSETS[-1])
        if head.startswith(b"Octave-1-"):
            raise InputError("It is in Octave's binary format. Save it with -v7 or -text.")
        if b"\n" in head and b"\0" not in head:
            raise InputError(
                "It is text, as `save -ascii` writes it. Save it with -v7, or rename it to .txt."
            )


class Hdf5(_Format):
    """HDF5, read by chunks."""

    suffixes = (".h5", ".hdf5", ".hdf", ".h5ad", ".nc4")
    _READER = "_stores._hdf5"

    def recognizes(self, head: bytes) -> bool:
        return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in _HDF5_OFFSETS)


class Zarr(_Format):
    """A Zarr store in a folder, read by chunks."""

    suffixes = (".zarr",)
    markers = ("zarr.json", ".zarray", ".zgroup")
    _READER = "_stores._zarr"

    def _require_usable(self, path: Path) -> None:
        if not any((path / marker).is_file() for marker in self.markers):
            raise InputError("It is not a folder with Zarr metadata. Name the store's own folder.")


class NetCdf(_Format):
    """netCDF's classic formats. netCDF-4 is HDF5."""

    suffixes = (".nc", ".cdf")
    _READER, _SIGNATURES = "_stores._netcdf", (b"CDF\x01", b"CDF\x02", b"CDF\x05")


class Octave(_Format):
    """Octave's text format."""

    suffixes = ()
    _READER = "_arrays._octave"

    def recognizes(self, head: bytes) -> bool:
        return is_octave(first_text(head))


class Safetensors(_Format):
    """The tensors of a model, mapped into memory."""

    suffixes = (".safetensors",)
    _READER = "_arrays._safetensors"

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b'\0\0\0\0{"', 4)  # the header's length ends, and its JSON starts
