"""Files of a plugin's own: TOML within the limits of a stack file, atomic writes, and caches."""

from collections.abc import Callable
from typing import Any

from sublinalg._base.archive import replacing
from sublinalg._base.toml import read as read_toml

__all__ = ["caching", "read_toml", "replacing"]


def caching(jit: Callable[..., Any], **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """The decorator `jit(cache=True, **options)`, for numba's `njit` or its like.

    Where no folder may be written, as in a read-only install with no home, it keeps no cache.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return jit(cache=True, **options)(function)
        except RuntimeError:
            return jit(**options)(function)

    return decorate
