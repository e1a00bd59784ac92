"""The text of a Matrix Market file: its header, and its entries in their plainest spelling.

SciPy's parser stops at the first character of a number that it does not know, so that 1,5 and 1D3
would both be 1. It ignores further fields, and pads a short symmetric array. It is therefore given
only lines that have been verified.
"""

import contextlib
import re
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from sublinalg import InputError, hooks
from sublinalg_files._arrays._plain_lines import plain_lines
from sublinalg_files._common import quoted
from sublinalg_files._text import blocks

_BANNER = re.compile(
    r"%%?\s*matrixmarket\s+matrix\s+(coordinate|array)"
    r"\s+(real|double|integer|unsigned-integer|complex|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)"
)
_INDEX = r"[0-9]++"
_NUMBER = r"-?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[-+]?+[0-9]++)?+"
_IGNORED = re.compile(r"^[ \t]*+(?:%.*+)?+$", re.MULTILINE)
_SIGN = re.compile(r"\+(?<!\S\+)(?=[0-9.])")
_SPELLINGS = str.maketrans("dDE\xa0\u2212\f\v", "eee -  ", "\ufeff")
_BLOCK = 2**21  # bytes
_LONGEST_LINE = 2**26  # bytes, so that a file with no line ends cannot fill the memory
_BLOCKS_PER_EVENT = 8  # a few progress events a second


class Header(NamedTuple):
    sparse: bool
    values: int
    """Numbers to an entry."""
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int
    """The number of its last line."""


def read_header(path: Path) -> Header:
    banner = None
    with contextlib.closing(blocks(path)) as text:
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
                    return _sized(banner, line, first + block.count("\n", 0, found.start()))
    raise InputError("It ends before the line that gives its size. Write or copy it again.")


def _sized(banner: re.Match[str], line: str, number: int) -> Header:
    layout, field, symmetry = banner.groups()
    sparse, sizes = layout == "coordinate", line.split()
    if len(sizes) != 2 + sparse or not all(re.fullmatch("[0-9]{1,30}", size) for size in sizes):
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"Line {number} is {quoted(line)}. Give the numbers of {wanted} there.")
    m, n, *counted = map(int, sizes)
    if (
        min(m, n) < 1
        or (symmetry != "general" and m != n)
        or (field, sparse) == ("pattern", False)
        or (field, symmetry) == ("unsigned-integer", "skew-symmetric")
    ):
        raise InputError(f"No {m} x {n} matrix is {layout} {field} {symmetry}. Correct the header.")
    stored = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    values = {"pattern": 0, "complex": 2}.get(field, 1)
    return Header(sparse, values, symmetry, (m, n), counted[0] if sparse else stored, number)


def entries(path: Path, header: Header) -> Generator[bytes, None, None]:
    """Runs of well-formed entries, one to a line, and as many in all as the header declares."""
    line, count = header.line + 1, 0
    with contextlib.closing(_body(path, header.line)) as body:
        for block in body:
            lines = found = plain_lines(block, 2 * header.sparse, header.values)
            if lines is None or found is None:
                text = block.decode(errors="surrogateescape")
                text = text.replace("\r\n", "\n").replace("\r", "\n")
                block = _respelled(text, line, header)
                lines, found = text.count("\n"), block.count(b"\n")
            line, count = line + lines, count + found
            if count > header.entries:
                raise InputError(
                    f"It declares {header.entries} entries, and has {count} or more. Correct its "
                    "size or its symmetry."
                )
            yield block
    if count < header.entries:
        raise InputError(
            f"It is truncated: the header declares {header.entries} entries, and {count} are "
            "there. Write or copy it again."
        )


def _respelled(text: str, first: int, header: Header) -> bytes:
    """Without comments, blank lines, leading plus signs and Fortran's exponents."""
    fields = [_INDEX] * 2 * header.sparse + [_NUMBER] * header.values
    entry = r"[ \t]++".join(fields)
    plain = _SIGN.sub("", _IGNORED.sub("", text.translate(_SPELLINGS)))
    good = re.match(rf"(?:[ \t]*+{entry}[ \t]*+\n|\n)*+", plain)
    if good and good.end() < len(plain):
        offset = plain.count("\n", 0, good.end())
        shown = quoted(text.split("\n")[offset].strip())
        raise InputError(
            f"Line {first + offset} is {shown}, where an entry of {len(fields)} finite "
            "numbers is due. Separate them by spaces, and use decimal points."
        )
    return re.sub("\n\n++", "\n", plain).lstrip("\n").encode()


def _body(path: Path, skipped: int) -> Generator[bytes, None, None]:
    """Runs of whole lines in UTF-8, after so many. A file that is in it already is not decoded."""
    with path.open("rb") as file:
        if _skip_plain_lines(file, skipped):
            yield from _raw_blocks(file, path.stat().st_size)
            return
    with contextlib.closing(blocks(path)) as text:
        for first, block in text:
            ahead = max(skipped + 1 - first, 0)
            if rest := block.split("\n", ahead)[-1]:
                yield rest.encode(errors="surrogateescape")


def _skip_plain_lines(file: BinaryIO, count: int) -> bool:
    if file.read(3).lower() != b"%%m":
        return False
    lines = (file.readline(_BLOCK) for _ in range(count))
    return all(line.endswith(b"\n") and b"\r" not in line[:-2] for line in lines)


def _raw_blocks(file: BinaryIO, size: int) -> Iterator[bytes]:
    count = 0
    while block := file.read(_BLOCK):
        rest = file.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            raise InputError("A line has over 2^26 characters. Put each entry on its own line.")
        block += rest
        yield block if block.endswith(b"\n") else block.rstrip(b"\x1a") + b"\n"  # DOS's end mark
        if (count := count + 1) % _BLOCKS_PER_EVENT == 0:
            hooks.notify(hooks.Progress(stage="loading", fraction=file.tell() / size))
