"""A fast multipole method for any kernel, built from its entries alone."""

from sublinalg_multipole._rbf import RBFInterpolator
from sublinalg_multipole._result import Multipole
from sublinalg_multipole._skeletons import Skeletonizer, skeletonizers
from sublinalg_multipole._task import multipole

__all__ = ["Multipole", "RBFInterpolator", "Skeletonizer", "multipole", "skeletonizers"]
