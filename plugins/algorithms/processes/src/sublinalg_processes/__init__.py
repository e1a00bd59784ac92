"""Likelihoods, gradients and variances of Gaussian processes, with their errors."""

from sublinalg_processes._krylov import conjugate_gradients
from sublinalg_processes._protocols import (
    Covariance,
    IndefiniteError,
    Model,
    Posterior,
    covariances,
)

__all__ = [
    "Covariance",
    "IndefiniteError",
    "Model",
    "Posterior",
    "conjugate_gradients",
    "covariances",
]
