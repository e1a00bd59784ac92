"""Sparse inverse factors and local kriging of kernel matrices, from nearest neighbours."""

from sublinalg_vecchia._factors import InverseFactors
from sublinalg_vecchia._groups import Group, groups_of
from sublinalg_vecchia._kriging import LocalKriging
from sublinalg_vecchia._likelihood import draws, likelihood

__all__ = ["Group", "InverseFactors", "LocalKriging", "draws", "groups_of", "likelihood"]
