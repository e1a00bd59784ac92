"""The moments of a matrix's columns, columns matched by their labels, and data frames."""

from sublinalg_columns._frames import data_frame
from sublinalg_columns._matching import like_fitted, matched
from sublinalg_columns._moments import Moments, moments_of

__all__ = ["Moments", "data_frame", "like_fitted", "matched", "moments_of"]
