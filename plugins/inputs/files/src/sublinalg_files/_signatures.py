"""How the text formats show in a file's first bytes, whatever its name and encoding."""

import codecs
import contextlib
import re
import zlib

_EXPANDED = 2**13  # bytes: as many as `recognizes` gets of a plain file
_KEY = r"[ \t]*+[#%]++[ \t]*+"
_COMMENTS = r"(?:[ \t]*+(?:[^-+.0-9\0\n][^\0\n]*+)?+\n)*?"  # or titles
_CREATED = re.compile(rf"\s*+{_KEY}Created by Octave.*\n{_COMMENTS}{_KEY}name:.*\n\s*+{_KEY}type:")
# A table's comments may give a name and a type too, so what follows them must be Octave's.
_VARIABLE = re.compile(
    rf"{_COMMENTS}{_KEY}name:.*+\n\s*+{_KEY}type:[ \t]*+(?:"
    rf"[a-z0-9_ ]*(?:matrix|range|string|struct|cell)[ \t]*+\n\s*+"
    rf"{_KEY}(?:(?:rows|nnz|ndims|elements|length|size):[ \t]*+[0-9]++[ \t]*+\n|base,)"
    rf"|(?:[a-z0-9 ]*scalar|bool)[ \t]*+\n\s*+\S++\s*+(?:[#%]|\Z)"
    rf"|function handle\n)"
)


def is_octave(text: str) -> bool:
    return bool(_CREATED.match(text) or _VARIABLE.match(text))


def is_matrix_market(text: str) -> bool:
    return text.lstrip()[:14].lower() == "%%matrixmarket"


def first_text(head: bytes) -> str:
    """The start of a file as text, if it is that; gzipped or not."""
    if head.startswith(b"\x1f\x8b"):
        with contextlib.suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, _EXPANDED)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(head.find(0), "utf-8-sig")
    return head.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
