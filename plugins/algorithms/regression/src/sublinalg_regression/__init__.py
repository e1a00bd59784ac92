"""Linear regression, and the least-squares solvers and checks behind it."""

from sublinalg_regression._auto import Auto
from sublinalg_regression._checks import FullCheck, SampledCheck
from sublinalg_regression._direct import Direct
from sublinalg_regression._gram import Gram
from sublinalg_regression._krylov import Krylov
from sublinalg_regression._precondition import SketchAndPrecondition
from sublinalg_regression._regress.model import LinearModel
from sublinalg_regression._regress.task import regress
from sublinalg_regression._sketch_and_solve import SketchAndSolve

__all__ = [
    "Auto",
    "Direct",
    "FullCheck",
    "Gram",
    "Krylov",
    "LinearModel",
    "SampledCheck",
    "SketchAndPrecondition",
    "SketchAndSolve",
    "regress",
]
