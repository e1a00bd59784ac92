"""Pivoting: maximal volume, strong RRQR, rank-revealing LU and the interpolative decomposition."""

from sublinalg_pivoting._interpolative import Interpolator
from sublinalg_pivoting._samplers import Maxvol, RankRevealingLU, StrongRRQR

__all__ = ["Interpolator", "Maxvol", "RankRevealingLU", "StrongRRQR"]
