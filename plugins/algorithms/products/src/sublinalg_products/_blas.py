"""Holding BLAS to one thread while the compiled loops use the cores.

After each call its threads spin for tens of milliseconds, which nearly halves the loops' speed.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.Lock()
_holders: list[int] = []  # threads; the limit is the whole process's, so the last one lifts it
_limit = contextlib.ExitStack()


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def is_held() -> bool:
    """By this thread, so that no result depends on what other threads are doing."""
    return threading.get_ident() in _holders


@contextlib.contextmanager
def held() -> Iterator[None]:
    with _LOCK:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.append(threading.get_ident())
    try:
        yield
    finally:
        with _LOCK:
            _holders.remove(threading.get_ident())
            if not _holders:
                _limit.close()
