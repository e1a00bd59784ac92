"""Pickled estimators name these classes here."""

from sublinalg_vecchia import Group
from sublinalg_vecchia import InverseFactors as InverseRoot

__all__ = ["Group", "InverseRoot"]
