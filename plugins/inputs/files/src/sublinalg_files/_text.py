"""Text files in any Unicode encoding and with any line ending, compressed or not."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from sublinalg import InputError, hooks
from sublinalg_files._common import choose, damage, require_no_variable

_BLOCK, _LONGEST_LINE = 2**20, 2**26  # characters
_BLOCKS_PER_EVENT = 16  # a few progress events a second
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_ALL_MARKS = (codecs.BOM_UTF8, *_MARKS[0][0], *_MARKS[1][0])
_PACKED = re.compile(rb"(\x1f\x8b)|(BZh[1-9]1AY&SY)|(\xfd7zXZ\0)|(PK\x03\x04)")
_UNDECODED = re.compile("[\0\udc80-\udcff]")


def _encoding(head: bytes) -> str:
    for marks, name in _MARKS:
        if head.startswith(marks):
            return name
    # Without a mark, UTF-16 shows by the zero half of each digit.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def may_be_text(head: bytes) -> bool:
    return bool(_PACKED.match(head)) or "\0" not in head.decode(_encoding(head), "replace")


def _unpacked(raw: Any, member: str | None, stack: contextlib.ExitStack) -> Any:
    kind = found.lastindex if (found := _PACKED.match(raw.peek(16))) else None
    if kind == 4:
        with damage("a zip archive"):
            archive = stack.enter_context(zipfile.ZipFile(raw))
            sizes = {
                info.filename: (info.file_size,)
                for info in archive.infolist()
                if not info.is_dir() and not re.search(r"(^|/)(\.[^./]|__MACOSX)", info.filename)
            }
            return stack.enter_context(archive.open(choose(sizes, member)))
    require_no_variable(member)
    opener: Any = (gzip.open, bz2.open, lzma.open)[kind - 1] if kind else contextlib.nullcontext
    return stack.enter_context(opener(raw))


def blocks(
    path: Path, member: str | None = None, encoding: str | None = None
) -> Generator[tuple[int, str], None, None]:
    """Runs of whole lines that end in "\\n", each with the number of its first line.

    Bytes that are not of the encoding come through as surrogates; see `require_decoded`. `member`
    names a file of a zip archive that has several.
    """
    with path.open("rb") as raw, contextlib.ExitStack() as stack:
        file = _unpacked(raw, member, stack)
        line, count, size = 1, 0, path.stat().st_size
        try:
            name = _encoding(file.peek(512)[:512])
            if encoding and not file.peek(4).startswith(_ALL_MARKS):  # a mark is never wrong
                name = encoding
            is_wide = codecs.lookup(name).name.startswith(("utf-16", "utf-32"))
            errors = "strict" if is_wide else "surrogateescape"
            text = stack.enter_context(io.TextIOWrapper(file, name, errors))
            while block := text.read(_BLOCK):
                room = _LONGEST_LINE - (len(block) - 1 - block.rfind("\n"))
                rest = text.readline(room + 1)
                if len(rest.rstrip("\n")) > room:
                    raise InputError("A line has over 2^26 characters. Save the matrix as .npy.")
                block += rest
                if not block.endswith("\n"):
                    block = block.rstrip("\x1a") + "\n"  # the end mark of DOS
                yield line, block.replace("\ufeff", "")
                line, count = line + line_count(block), count + 1
                if count % _BLOCKS_PER_EVENT == 0:
                    hooks.notify(hooks.Progress(stage="loading", fraction=raw.tell() / size))
        except UnicodeError as error:
            raise InputError(
                f"It is damaged, cut short or not in {name} ({error}). Copy it again, or give its "
                "`encoding`."
            ) from error
        except (
            EOFError,
            OSError,
            zlib.error,
            lzma.LZMAError,
            zipfile.BadZipFile,
        ) as error:
            raise InputError(f"It is damaged or cut short ({error}). Copy it again.") from error


def line_count(block: str) -> int:
    """Several times as fast as `str.count`."""
    data = np.frombuffer(block.encode(errors="surrogateescape"), np.uint8)
    return int(np.count_nonzero(data == ord("\n")))


def require_decoded(block: str, first_line: int, encoding: str | None = None) -> None:
    if (block.isascii() and "\0" not in block) or not (found := _UNDECODED.search(block)):
        return
    line = first_line + block.count("\n", 0, found.start())
    if found[0] == "\0":
        raise InputError(f"Line {line} holds binary data, not text. Export the table as CSV.")
    fault = (
        f"Line {line} has the byte {ord(found[0]) - 0xDC00:#x}, which is not {encoding or 'UTF-8'}."
    )
    if encoding:
        raise InputError(f"{fault} Give another `encoding`, or save it as UTF-8.")
    page = "latin-1" if re.search("[\udc81\udc8d\udc8f\udc90\udc9d]", block) else "cp1252"
    raise InputError(
        f'{fault} Name its code page, such as encoding="{page}" for Western Europe, or save it as '
        "UTF-8."
    )
