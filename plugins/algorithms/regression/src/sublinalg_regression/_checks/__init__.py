"""The checks, and the kinds of evidence that they work from."""

from sublinalg_regression._checks.full import FullCheck
from sublinalg_regression._checks.sampled import SampledCheck

__all__ = ["FullCheck", "SampledCheck"]  # pickles name them here
