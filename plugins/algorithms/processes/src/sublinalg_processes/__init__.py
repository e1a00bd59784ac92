"""Likelihoods, gradients and variances of Gaussian processes, with their errors."""

from sublinalg_processes._protocols import Covariance, Model, Posterior, covariances

__all__ = ["Covariance", "Model", "Posterior", "covariances"]
