"""Matrices whose entries are the cost. Each is computed once, and the defaults plan in entries."""

from sublinalg_pairwise._pairwise import pairwise, remembered
from sublinalg_pairwise._sweep import sweep

__all__ = ["pairwise", "remembered", "sweep"]
