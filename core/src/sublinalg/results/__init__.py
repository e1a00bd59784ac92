"""For a plugin whose task has a result of its own: subclass `Result`, and name its `kind` in the
entry-point group `sublinalg.results`."""

from sublinalg._base.labels import (
    label_key,
    label_objects,
    label_text,
    labels_from_json,
    labels_to_json,
)
from sublinalg._runs.report import SolutionReport
from sublinalg.results._operator import OperatorResult
from sublinalg.results._result import Result
from sublinalg.results._summary import brief, facts_of

__all__ = [
    "OperatorResult",
    "Result",
    "SolutionReport",
    "brief",
    "facts_of",
    "label_key",
    "label_objects",
    "label_text",
    "labels_from_json",
    "labels_to_json",
]
