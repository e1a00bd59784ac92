"""What a solver leaves beside x, from which the full check and the standard errors start."""

import abc
from typing import NamedTuple

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._factors.factor import Factor


@attrs.frozen(eq=False)
class NullSpace:
    basis: Array
    """Orthonormal, for the columns that are not `empty`, divided by their `lengths`."""
    lengths: Array
    empty: Array
    noise: float
    """The size of the entries that may be errors."""

    @property
    def involved(self) -> Array:
        shares = linalg.column_norms(self.basis.T)
        return np.asarray(self.empty | (shares > min(max(self.noise, 1e-9), 1e-3)))


class InverseRoot(NamedTuple):
    """P, such that P P^H is the pseudo-inverse of A^H A + ridge I."""

    root: Array
    null: NullSpace | None
    inflation: float = 1.0
    """The factor by which the variances of x exceed those that P gives."""


class Evidence(abc.ABC):
    """A new way to solve gives these methods, and needs no line in the checks or the model."""

    factor: Factor | None = None
    """A triangular factor of A, or of a sample or a sketch of it, if there is one."""
    sampled_rows: int | None = None
    """How many rows it comes from, or None if from all, so that it misses no direction."""
    has_verdict = False
    """Whether the solver has made the full check already, so that no sample could be cheaper."""

    @abc.abstractmethod
    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        """The full check. `fit.x` may have changed since it was solved for."""

    @abc.abstractmethod
    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        """It may take another pass."""

    def null_space(self) -> NullSpace | None:
        """None if it is not known."""
        return None


@attrs.frozen(kw_only=True, eq=False)
class EvidencedFit(Fit):
    evidence: Evidence


def evidence_of(fit: Fit) -> Evidence | None:
    """None for another plugin's solver."""
    return fit.evidence if isinstance(fit, EvidencedFit) else None
