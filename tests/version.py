"""As a script, this gives every member of the project the version that is its argument."""

import re
import sys

from support import ROOT

FILES = [
    ROOT / "core" / "src" / "sublinalg" / "__init__.py",
    ROOT / "core" / "pyproject.toml",
    *ROOT.glob("plugins/*/*/pyproject.toml"),
]
LINE = re.compile(r'^(_*version_* = )"(.*)"$', re.MULTILINE)

if __name__ == "__main__":
    (wanted,) = sys.argv[1:]
    for path in FILES:
        text = LINE.sub(lambda line: f'{line[1]}"{wanted}"', path.read_text(encoding="utf-8"))
        path.write_text(text, encoding="utf-8")
