"""Matrix Market files, parsed by SciPy from a stream of verified lines."""

import contextlib
import functools
import io
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import threadpoolctl

from sublinalg import InputError, Matrix, as_matrix, threads
from sublinalg.protocols import Array
from sublinalg_files._arrays._market_text import Header, entries, read_header
from sublinalg_files._common import damage, require_dense_fits, require_sparse_fits, sparse_arrays


def read(path: Path) -> Matrix:
    header = read_header(path)
    if header.sparse:
        require_sparse_fits(header.shape, header.entries * (1 + (header.symmetry != "general")))
        loaded = _compressed(_parsed(path, header))
        if header.symmetry != "general":
            loaded = _mirrored(loaded, header)
    else:
        require_dense_fits(header.shape, 8 * header.values)
        loaded = _parsed(path, header)
        parts = loaded.view(float)
        if not (math.isfinite(parts.min()) and math.isfinite(parts.max())):
            raise InputError("A number in it is beyond double precision. Scale the matrix down.")
        if header.symmetry == "general":
            loaded = loaded.reshape(header.shape, order="F")
    return as_matrix(loaded).with_metadata(bytes_read=path.stat().st_size)


def _declaration(header: Header) -> bytes:
    """The header that SciPy gets. Its integers would cut 1.5 to 1, so they are declared real."""
    field, (m, n) = ("pattern", "real", "complex")[header.values], header.shape
    if header.sparse:  # it would take several copies to mirror a triangle
        kind, sizes = f"coordinate {field} general", f"{m} {n} {header.entries}"
    else:  # as one column, the entries are stored in the order in which they come
        kind = f"array {field} {header.symmetry}"
        sizes = f"{m * n} 1" if header.symmetry == "general" else f"{m} {n}"
    comments = "%\n" * min(header.line - 2, 2**20)  # so that it numbers the lines as the file does
    return f"%%MatrixMarket matrix {kind}\n{comments}{sizes}\n".encode()


class _Stream:
    """It ends early at an exception and keeps that, since none can pass through compiled code."""

    def __init__(self, runs: Iterator[bytes]) -> None:
        self._runs = filter(None, runs)
        self.fault: BaseException | None = None

    def read(self, _size: int = -1) -> bytes:
        """A whole run. SciPy asks for 1 KiB, but takes more, as its own wrapper of text gives."""
        try:
            return next(self._runs, b"")
        except BaseException as error:  # noqa: BLE001 (raised again once SciPy has returned)
            self.fault = error
            return b""


def _parsed(path: Path, header: Header) -> Any:
    with contextlib.closing(entries(path, header)) as lines:
        stream: Any = _Stream(itertools.chain([_declaration(header)], lines))
        try:
            # By itself it would take every core of the machine.
            with damage("a Matrix Market file"), _reader_pool().limit(limits=threads.available()):
                return scipy.io.mmread(stream, **sparse_arrays(scipy.io.mmread))
        finally:
            if stream.fault is not None:
                raise stream.fault from None


@functools.cache
def _reader_pool() -> Any:
    """threadpoolctl sees SciPy's reader once that has been loaded, by a first use."""
    scipy.io.mminfo(io.BytesIO(b"%%MatrixMarket matrix array real general\n1 1\n0\n"))
    return threadpoolctl.ThreadpoolController().select(user_api="scipy")


def _compressed(listed: Any) -> Any:
    """Entries that come row by row or column by column, as most do, are not copied."""
    forms: Any = scipy.sparse.csr_array, scipy.sparse.csc_array
    for axis, form in enumerate(forms):
        lines, places = listed.coords[axis], listed.coords[1 - axis]
        if listed.nnz < 2**31 and _ascends(lines[:1000]) and _ascends(lines):
            starts = np.searchsorted(lines, np.arange(listed.shape[axis] + 1, dtype=lines.dtype))
            matrix = form((listed.data, places, starts.astype(places.dtype)), listed.shape)
            matrix.sum_duplicates()
            return matrix
    return listed.tocsr()


def _ascends(indices: Array) -> bool:
    return bool((indices[:-1] <= indices[1:]).all())


def _mirrored(half: Any, header: Header) -> Any:
    """The whole matrix, from entries that may lie on either side of the diagonal."""
    image = half.T.asformat(half.format)  # a copy
    lines = np.arange(header.shape[0], dtype=image.indices.dtype)
    beside = image.indices != np.repeat(lines, np.diff(image.indptr))
    sides = np.count_nonzero(beside)
    image.data[~beside] = 0
    del beside
    if header.symmetry == "skew-symmetric":
        np.negative(image.data, out=image.data)
    elif header.symmetry == "hermitian":
        np.conjugate(image.data, out=image.data)
    if half.nnz < header.entries or _places(half, image) < half.nnz + sides:
        raise InputError(
            f"It is declared {header.symmetry}, but has an entry twice or in both triangles. "
            "Keep one triangle, or declare it general."
        )
    return half + image


def _places(first: Any, second: Any) -> int:
    """How many places have an entry in either, be it a zero."""
    one, other = (
        type(part)((np.ones(part.nnz, bool), part.indices, part.indptr), part.shape)
        for part in (first, second)
    )
    return int((one + other).nnz)
