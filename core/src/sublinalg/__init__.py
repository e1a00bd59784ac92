"""Low-rank approximation, least squares and hierarchical solvers from few entries, all checked.

This is the core: protocols, registry, matrices and results. Algorithms and inputs are plugins,
imported when they are first asked for.
"""

from sublinalg import (
    drawn,
    hierarchy,
    hooks,
    linalg,
    options,
    passes,
    protocols,
    registry,
    regression,
    remote,
    storage,
    threads,
)
from sublinalg._as_matrix import as_matrix
from sublinalg._budget import memory_limit
from sublinalg._cur import CUR
from sublinalg._errors import AccuracyWarning, AlgorithmFailure, InputError, PluginError
from sublinalg._hierarchical import hierarchical
from sublinalg._load import load
from sublinalg._low_rank import LowRank
from sublinalg._lstsq import lstsq
from sublinalg._matrix import Matrix
from sublinalg._reads import ReadMap
from sublinalg._report import Report
from sublinalg._solution import Solution
from sublinalg._stack import Stack
from sublinalg._tasks import approximate, cur
from sublinalg.hierarchy import Hierarchical

__version__ = "0.1.0"

__all__ = [
    "CUR",
    "AccuracyWarning",
    "AlgorithmFailure",
    "Hierarchical",
    "InputError",
    "LowRank",
    "Matrix",
    "PluginError",
    "ReadMap",
    "Report",
    "Solution",
    "Stack",
    "approximate",
    "as_matrix",
    "cur",
    "drawn",
    "hierarchical",
    "hierarchy",
    "hooks",
    "linalg",
    "load",
    "lstsq",
    "memory_limit",
    "options",
    "passes",
    "protocols",
    "registry",
    "regression",
    "remote",
    "storage",
    "threads",
]
