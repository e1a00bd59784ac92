"""Kriging, and the likelihoods, gradients and variances of Gaussian processes."""

from sublinalg_processes._kriging.result import Kriging
from sublinalg_processes._kriging.task import krige
from sublinalg_processes._krylov import conjugate_gradients
from sublinalg_processes._line import Term
from sublinalg_processes._process import Process
from sublinalg_processes._protocols import (
    Covariance,
    IndefiniteError,
    Model,
    Posterior,
    covariances,
)
from sublinalg_processes._search import maximize

__all__ = [
    "Covariance",
    "IndefiniteError",
    "Kriging",
    "Model",
    "Posterior",
    "Process",
    "Term",
    "conjugate_gradients",
    "covariances",
    "krige",
    "maximize",
]
