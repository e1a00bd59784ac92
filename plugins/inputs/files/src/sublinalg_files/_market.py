"""Matrix Market files, loaded by SciPy.

Its parser stops at the first character of a number that it does not know, so that 1,5 and 1D3
would both be 1, and pads a short symmetric array. The text is therefore verified first.
"""

import contextlib
import functools
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.io
import threadpoolctl

from sublinalg import InputError, Matrix, as_matrix, threads
from sublinalg_files._common import (
    damage,
    quoted,
    require_dense_fits,
    require_sparse_fits,
    sparse_arrays,
)
from sublinalg_files._text import blocks

_BANNER = re.compile(
    r"%%?\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)"
)
_INDEX = r"[0-9]++"
_NUMBER = r"-?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[-+]?+[0-9]++)?+"
_IGNORED = re.compile(r"^[ \t]*+(?:%.*+)?+$", re.MULTILINE)
_SIGN = re.compile(r"(?<!\S)\+(?=[0-9.])")
_SPELLINGS = str.maketrans("dDE\xa0\u2212\f\v", "eee -  ")


class _Header(NamedTuple):
    sparse: bool
    values: int
    """Numbers to an entry."""
    symmetry: str
    shape: tuple[int, int]
    entries: int

    def text(self) -> str:
        layout = "coordinate" if self.sparse else "array"
        field = ("pattern", "real", "complex")[self.values]
        sizes = " ".join(map(str, (*self.shape, self.entries)[: 2 + self.sparse]))
        return f"%%MatrixMarket matrix {layout} {field} {self.symmetry}\n{sizes}\n"


def read(path: Path) -> Matrix:
    with contextlib.closing(blocks(path)) as text:
        header, rest = _header(text)
        if header.sparse:
            require_sparse_fits(header.shape, header.entries * (1 + (header.symmetry != "general")))
        else:
            require_dense_fits(header.shape, 32 * header.values)  # the text is held too
        clean = _verified(header, itertools.chain([rest], text))
    with damage("a Matrix Market file"), _reader_threads():
        loaded: Any = scipy.io.mmread(clean, **sparse_arrays(scipy.io.mmread))
    if header.sparse and header.symmetry != "general" and loaded.tocsr().nnz < loaded.nnz:
        raise InputError(
            f"It is declared {header.symmetry}, but has an entry twice or in both triangles. "
            "Keep one triangle, or declare it general."
        )
    if not header.sparse and not np.isfinite(loaded).all():
        raise InputError("A number in it is beyond double precision. Scale the matrix down.")
    return as_matrix(loaded).with_metadata(bytes_read=path.stat().st_size)


def _header(text: Iterator[tuple[int, str]]) -> tuple[_Header, tuple[int, str]]:
    """The header, and the rest of the block in which it ends."""
    banner = None
    for first, block in text:
        for found in re.finditer(r"\S.*", block):
            line = found[0].strip()
            if banner is None:
                if not (banner := _BANNER.fullmatch(line.lower())):
                    raise InputError(
                        f"It starts with {quoted(line)}. Start it with a banner such as "
                        "'%%MatrixMarket matrix coordinate real general'."
                    )
            elif not line.startswith("%"):
                number = first + block.count("\n", 0, found.start())
                return _sized(banner, line, number), (number, block[found.end() :])
    raise InputError("It ends before the line that gives its size. Write or copy it again.")


def _sized(banner: re.Match[str], line: str, number: int) -> _Header:
    layout, field, symmetry = banner.groups()
    sparse, sizes = layout == "coordinate", line.split()
    if len(sizes) != 2 + sparse or not all(re.fullmatch("[0-9]{1,30}", size) for size in sizes):
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"Line {number} is {quoted(line)}. Give the numbers of {wanted} there.")
    m, n, *counted = map(int, sizes)
    if min(m, n) < 1 or (symmetry != "general" and m != n) or (field, sparse) == ("pattern", False):
        raise InputError(f"No {m} x {n} matrix is {layout} {field} {symmetry}. Correct the header.")
    stored = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    values = {"pattern": 0, "complex": 2}.get(field, 1)
    return _Header(sparse, values, symmetry, (m, n), counted[0] if sparse else stored)


def _verified(header: _Header, body: Iterator[tuple[int, str]]) -> io.BytesIO:
    """The file in its plainest spelling, if it has as many well-formed entries as it declares."""
    fields = [_INDEX] * 2 * header.sparse + [_NUMBER] * header.values
    entry = r"[ \t]++".join(fields)
    lines = re.compile(rf"(?:[ \t]*+{entry}[ \t]*+\n|\n)*+")
    clean, count = io.BytesIO(), 0
    clean.write(header.text().encode())
    for first, block in body:
        if not lines.fullmatch(block):
            plain = _SIGN.sub("", _IGNORED.sub("", block.translate(_SPELLINGS)))
            good = lines.match(plain)
            if good and good.end() < len(plain):
                offset = plain.count("\n", 0, good.end())
                shown = quoted(block.split("\n")[offset].strip())
                raise InputError(
                    f"Line {first + offset} is {shown}, where an entry of {len(fields)} finite "
                    "numbers is due. Separate them by spaces, and use decimal points."
                )
            block = plain
        data = re.sub("\n\n++", "\n", block).lstrip("\n").encode()
        count += data.count(b"\n")
        if count > header.entries:
            raise InputError(
                f"It declares {header.entries} entries, and has {count} or more. Correct its size "
                "or its symmetry."
            )
        clean.write(data)
    if count < header.entries:
        raise InputError(
            f"It is truncated: the header declares {header.entries} entries, and {count} are "
            "there. Write or copy it again."
        )
    clean.seek(0)
    return clean


@functools.cache
def _reader_pool() -> Any:
    """threadpoolctl sees SciPy's reader once that has been loaded, by a first use."""
    scipy.io.mminfo(io.BytesIO(b"%%MatrixMarket matrix array real general\n1 1\n0\n"))
    return threadpoolctl.ThreadpoolController().select(user_api="scipy")


def _reader_threads() -> contextlib.AbstractContextManager[object]:
    """By itself it would take every core of the machine."""
    return cast(
        contextlib.AbstractContextManager[object], _reader_pool().limit(limits=threads.available())
    )
