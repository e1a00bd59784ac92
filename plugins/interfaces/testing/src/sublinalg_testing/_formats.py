"""Checks of a `Format`, on an example file."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sublinalg import InputError
from sublinalg.protocols import Format
from sublinalg.testing import require

_HEAD_BYTES = 2**13  # what `recognizes` is promised


class Formats:
    def __init__(self, one: Format, example: Any) -> None:
        self._format, self._example = one, example

    def _bytes(self) -> bytes:
        require(self._example is not None, "needs the path of a small file as `example`")
        path = Path(self._example)
        return path.read_bytes() if path.is_file() else b""

    def opens(self) -> None:
        one, head, path = self._format, self._bytes()[:_HEAD_BYTES], Path(self._example)
        require(
            all(s.startswith(".") and s == s.lower() for s in one.suffixes), "has an odd suffix"
        )
        require(
            one.recognizes(head) or path.name.endswith(one.suffixes), "does not claim its example"
        )
        require(not any(map(one.recognizes, (b"", b"1,2\n3,4\n", bytes(64)))), "claims any file")
        require(one.open(path, None).to_dense().size, "opened nothing")

    def damage(self) -> None:
        """A file that is cut short is refused, or is a smaller one; nothing else is raised."""
        whole, suffix = self._bytes(), "".join(self._format.suffixes[:1])
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            for size in {*np.linspace(0, len(whole), 8, endpoint=False, dtype=int).tolist()}:
                (path := Path(folder, f"{size}{suffix}")).write_bytes(whole[:size])
                with contextlib.suppress(InputError):
                    self._format.open(path, None).to_dense()
