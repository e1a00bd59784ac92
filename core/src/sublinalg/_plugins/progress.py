"""A line of progress, for scripts and notebooks."""

import contextlib
import sys
import time
from collections.abc import Iterator

from sublinalg._plugins.hooks import Progress, hookimpl, using


class _Line:
    def __init__(self, every: float) -> None:
        self._every, self._width = every, 0
        self._start = self._last = time.monotonic()

    @hookimpl
    def sublinalg_progress(self, event: Progress) -> None:
        if (now := time.monotonic()) - self._last < self._every:
            return
        stage = "".join(filter(str.isprintable, event.stage))
        done = "" if event.fraction is None else f"{event.fraction:.0%}"
        self._last = now
        self.write(
            f"{now - self._start:.0f} s: {', '.join(filter(None, (stage, done, event.details)))}"
        )

    def write(self, text: str) -> None:
        if text or self._width:
            print(
                f"\r{text:{self._width or 1}}",
                end="" if text else "\r",
                file=sys.stderr,
                flush=True,
            )
        self._width = len(text)


@contextlib.contextmanager
def show_progress(every: float = 0.25) -> Iterator[None]:
    """Within this block, keep a line on standard error that says where a run stands.

    It is rewritten at most once in `every` seconds, so a quick run prints nothing.
    """
    line = _Line(every)
    try:
        with using(line):
            yield
    finally:
        line.write("")
