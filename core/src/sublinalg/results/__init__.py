"""For a plugin whose task has a result of its own: subclass `Result`, and name its `kind` in the
entry-point group `sublinalg.results`."""

from sublinalg._runs.report import SolutionReport
from sublinalg.results._operator import OperatorResult
from sublinalg.results._result import Result
from sublinalg.results._summary import brief, facts_of

__all__ = ["OperatorResult", "Result", "SolutionReport", "brief", "facts_of"]
