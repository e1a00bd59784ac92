"""Run a page's Python blocks. As a script, it rewrites the `output` blocks of the given pages.

A page's blocks share one namespace. An HTML comment that starts with "check" holds code too, which
runs in its turn but is not shown.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```output\n(?P<output>.*?)^```\n)?"
    r"|^<!-- check\s(?P<check>.*?)-->\n",
    re.DOTALL | re.MULTILINE,
)


def run(page):
    """Each block's match, with what it printed."""
    names = {"__name__": __name__}
    for block in BLOCK.finditer(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"] or block["check"].strip(), names)
        yield block, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def filled(page):
    """The page with fresh output after each block, and the pictures that its code wrote."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(run(page))):
            if block["code"]:
                output = f"\n```output\n{printed}```\n" if printed else ""
                page = f"{page[: block.end('code')]}```\n{output}{page[block.end() :]}"
        return page, {path.name: path.read_bytes() for path in Path().glob("*.png")}


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(filled(path.read_text(encoding="utf-8"))[0], encoding="utf-8")
