"""For a plugin that keeps matrices, or evaluates functions, on other machines."""

from sublinalg._backend import Backend, Evaluator, Job, LeadingVectors, Outcome
from sublinalg._placement import backend_of, detached, from_backend, with_evaluator
from sublinalg._remote_results import RemoteCUR, RemoteLowRank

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
