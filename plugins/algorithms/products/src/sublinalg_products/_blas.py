"""Holding BLAS to one thread while the compiled loops use the cores.

After each call its threads spin for tens of milliseconds, which nearly halves the loops' speed.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

# The limit is the whole process's, and must be lifted by the thread that set it. So only one does.
_OWNER = threading.Lock()
_state = threading.local()


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def is_held() -> bool:
    """By this thread, so that no result depends on what other threads are doing."""
    return bool(getattr(_state, "held", False))


@contextlib.contextmanager
def held() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if _OWNER.acquire(blocking=False):
            stack.callback(_OWNER.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        stack.callback(setattr, _state, "held", is_held())
        _state.held = True
        yield
