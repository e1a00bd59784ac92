"""`Matrix`, which counts what is read of a source, and the ways to open one."""

from sublinalg._matrix.matrix import Matrix

__all__ = ["Matrix"]
