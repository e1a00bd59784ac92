"""Linear regression, and the least-squares solvers and checks behind it."""

from sublinalg import storage
from sublinalg_regression import _moved
from sublinalg_regression._checks.full import FullCheck
from sublinalg_regression._checks.sampled import SampledCheck
from sublinalg_regression._model.linear_model import LinearModel
from sublinalg_regression._model.regress import regress
from sublinalg_regression._solvers.auto import Auto
from sublinalg_regression._solvers.direct import Direct
from sublinalg_regression._solvers.gram import Gram
from sublinalg_regression._solvers.krylov import Krylov
from sublinalg_regression._solvers.precondition import SketchAndPrecondition
from sublinalg_regression._solvers.sketch_and_solve import SketchAndSolve

storage.keep_old_paths(__name__, _moved.HOMES)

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
