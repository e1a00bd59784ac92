"""The moments of a matrix's columns, and columns matched by name."""

from sublinalg_columns._matching import matched
from sublinalg_columns._moments import Moments, moments_of

__all__ = ["Moments", "matched", "moments_of"]
