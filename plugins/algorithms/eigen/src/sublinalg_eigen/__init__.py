"""The leading eigenpairs of a Hermitian matrix."""

from sublinalg_eigen._result import Eigenpairs
from sublinalg_eigen._task import eigh

__all__ = ["Eigenpairs", "eigh"]
