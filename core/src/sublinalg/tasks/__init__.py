"""For a plugin that adds a task: subclass `Task`, and name it in the group `sublinalg.tasks`.

It then has a stack file, a command, a report and a place in studies. One that needs an SVD on its
way calls `solve_low_rank`. One that is an approximation or a fit of a view of its input may
subclass `Approximate` or `LeastSquares`, and extend `prepare` and `finish`.
"""

from sublinalg._matrix.opening import opened
from sublinalg._matrix.reading import TableOptions
from sublinalg._matrix.selection import aligned
from sublinalg._runs.arguments import Argument
from sublinalg.tasks._check import Check
from sublinalg.tasks._low_rank import Approximate
from sublinalg.tasks._lstsq import LeastSquares
from sublinalg.tasks._solving import Solved, solve_low_rank
from sublinalg.tasks._task import Task

__all__ = [
    "Approximate",
    "Argument",
    "Check",
    "LeastSquares",
    "Solved",
    "TableOptions",
    "Task",
    "aligned",
    "opened",
    "solve_low_rank",
]
