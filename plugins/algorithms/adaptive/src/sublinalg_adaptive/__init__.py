"""The default methods of low-rank approximation, and the policy that picks one."""

from sublinalg_adaptive import stopping
from sublinalg_adaptive._auto import Auto
from sublinalg_adaptive._auto_cur import AutoCUR
from sublinalg_adaptive._cross import AdaptiveCross
from sublinalg_adaptive._gram import Gram
from sublinalg_adaptive._lanczos import Lanczos
from sublinalg_adaptive._subspace import SubspaceIteration

__all__ = ["AdaptiveCross", "Auto", "AutoCUR", "Gram", "Lanczos", "SubspaceIteration", "stopping"]
