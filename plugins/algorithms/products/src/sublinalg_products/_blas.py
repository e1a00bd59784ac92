"""Holding BLAS to one thread while the compiled loops use the cores."""

import contextlib
import threading
from collections.abc import Iterator

from sublinalg import threads

_state = threading.local()


def is_held() -> bool:
    """By this thread, so that no result depends on what other threads are doing."""
    return bool(getattr(_state, "held", False))


@contextlib.contextmanager
def held() -> Iterator[None]:
    with threads.serial_blas(), contextlib.ExitStack() as stack:
        stack.callback(setattr, _state, "held", is_held())
        _state.held = True
        yield
