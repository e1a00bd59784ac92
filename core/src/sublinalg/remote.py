"""For a plugin that keeps matrices, or evaluates functions, on other machines."""

from sublinalg._matrix.placement import backend_of, detached, from_backend, with_evaluator
from sublinalg.results._remote import RemoteCUR, RemoteLowRank
from sublinalg.sources._backend import Backend, Evaluator, Job, LeadingVectors, Outcome

__all__ = [
    "Backend",
    "Evaluator",
    "Job",
    "LeadingVectors",
    "Outcome",
    "RemoteCUR",
    "RemoteLowRank",
    "backend_of",
    "detached",
    "from_backend",
    "with_evaluator",
]
