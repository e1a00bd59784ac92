"""The lines of a text that belong to its table: past those to skip, and with comments as "#"."""

import contextlib
import re
from collections.abc import Callable, Generator
from typing import TypeAlias

from sublinalg.protocols import ReadOptions
from sublinalg_files._text import line_count, require_decoded

Blocks: TypeAlias = Callable[[], Generator[tuple[int, str], None, None]]

_TOP = 2**14  # characters, in which a rule is looked for
_PERCENT_LINES = re.compile(r"(?:%.*\n|\n)+")
_BEFORE_NUMBERS = re.compile(r"(?:(?!.*[0-9][\s\"|]*$).*\n)*", re.MULTILINE)
_RULE = re.compile(r"^(?=.*(?:---|===|___))[-=_+|:, \t]+$", re.MULTILINE)
_GSLIB = re.compile(r"(.*\n) *([0-9]{1,4})(?:[ \t]+[-+0-9.eE]+)* *\n")


def table_lines(text: Blocks, options: ReadOptions) -> Generator[tuple[int, str], None, None]:
    """As `text`, and with the same numbers of lines."""
    is_first = True
    with contextlib.closing(text()) as parts:
        for first, block in parts:
            first, block = from_line(options.skip_lines + 1, first, block)
            if options.comment and options.comment.strip() in block:
                block = _without_comments(block, options.comment.strip())
            if is_first and block:
                block, is_first = _plain_top(block), False
            if block:
                require_decoded(block, first, options.encoding)
                yield first, block


def from_line(line: int, first: int, block: str) -> tuple[int, str]:
    """What is left of a block that starts at line `first`, from this `line` on."""
    if (above := line - first) <= 0:
        return first, block
    return line, "" if above >= line_count(block) else block.split("\n", above)[above]


def _without_comments(block: str, mark: str) -> str:
    """One may also follow the last number of a line, after a space."""
    block = re.sub(rf"(?m)^[ \t]*{re.escape(mark)}.*$", "#", block)
    return re.sub(rf'(?m)(?<=[0-9.])[ \t]+{re.escape(mark)}[^"\n]*$', "", block)


def _plain_top(block: str) -> str:
    """With MATLAB's comments, rules of dashes and GSLIB's list of names in the usual forms."""
    if found := _PERCENT_LINES.match(block):
        lines = found[0].split("\n")
        last = max((place for place, line in enumerate(lines) if line), default=0)
        is_header = re.search(r"^%[^%\s]|[,;\t]", lines[last])  # such as "% fat,% water"
        for place in range(last if is_header else last + 1):
            lines[place] = re.sub("^%+", "#", lines[place])
        block = "\n".join(lines) + block[found.end() :]
    if found := _BEFORE_NUMBERS.match(block[:_TOP]):
        block = _RULE.sub("#", found[0]) + block[found.end() :]
    if (found := _GSLIB.match(block)) and (count := int(found[2])) > 1:
        *names, rest = block[found.end() :].split("\n", count)
        are_names = len(names) == count and all(re.match(r"\s*[^\W\d]", name) for name in names)
        if are_names and len(rest[: rest.find("\n")].split()) == count:
            header = " ".join('"' + " ".join(x.replace('"', "").split()) + '"' for x in names)
            return "#\n" * (count + 1) + f"{header}\n{rest}"
    return block
