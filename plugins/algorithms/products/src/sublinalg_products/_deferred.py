"""Loops that Python itself runs until they repay loading numba and compiling."""

import functools
import time
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from sublinalg import storage

_MOST_ENTRIES = 2**14  # of an argument; Python takes some tens of milliseconds for so many
_MOST_SECONDS = 0.25  # for one loop; numba takes twice that to load, and seconds to compile


def deferred(loop: Callable[..., Any]) -> Any:
    """Decorate a loop for numba, which compiles it once it meets a large array or much use.

    It must give the same bits in Python, so it may use only integers and double precision, and may
    not divide by zero. It can call other such loops of its module. Compiled, it releases the
    interpreter lock.
    """
    return _Deferred(loop)


class _Deferred:
    def __init__(self, loop: Callable[..., Any]) -> None:
        self._loop, self._seconds = loop, 0.0

    def __call__(self, *arguments: Any) -> Any:
        if "compiled" in vars(self) or self._seconds > _MOST_SECONDS or _is_large(arguments):
            return self.compiled(*arguments)
        start = time.perf_counter()
        with np.errstate(all="ignore"):  # as machine code does
            result = self._loop(*arguments)
        self._seconds += time.perf_counter() - start
        return result

    @functools.cached_property
    def compiled(self) -> Any:
        import numba

        code, names = self._loop.__code__, dict(self._loop.__globals__)
        for name in code.co_names:
            if isinstance(names.get(name), _Deferred):
                names[name] = names[name].compiled
        jit = storage.caching(numba.njit, nogil=True, error_model="numpy")
        return jit(types.FunctionType(code, names))


def _is_large(argument: Any) -> bool:
    if isinstance(argument, tuple):
        return any(map(_is_large, argument))
    return bool(np.size(argument) > _MOST_ENTRIES)
