"""Low-rank approximation, least squares and hierarchical solvers from few entries, all checked.

This is the core: protocols, registry, matrices and results. Algorithms and inputs are plugins,
imported when they are first asked for.
"""

from sublinalg import (
    _moved,
    drawn,
    hierarchy,
    hooks,
    linalg,
    options,
    passes,
    points,
    protocols,
    registry,
    regression,
    remote,
    results,
    sources,
    storage,
    tasks,
    threads,
)
from sublinalg._base.budget import memory_limit
from sublinalg._base.errors import (
    AccuracyWarning,
    AlgorithmFailure,
    InputError,
    InputWarning,
    PluginError,
)
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix
from sublinalg._matrix.reads import ReadMap
from sublinalg._plugins.progress import show_progress
from sublinalg._runs.report import Report
from sublinalg._runs.stack import Stack
from sublinalg.hierarchy import Hierarchical
from sublinalg.results._load import load
from sublinalg.results._low_rank import CUR, LowRank
from sublinalg.results._solution import Solution
from sublinalg.tasks._hierarchical import hierarchical
from sublinalg.tasks._low_rank import approximate, cur
from sublinalg.tasks._lstsq import lstsq

__version__ = "0.1.0"

storage.keep_old_paths(__name__, _moved.HOMES)

__all__ = [
    "CUR",
    "AccuracyWarning",
    "AlgorithmFailure",
    "Hierarchical",
    "InputError",
    "InputWarning",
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
    "points",
    "protocols",
    "registry",
    "regression",
    "remote",
    "results",
    "show_progress",
    "sources",
    "storage",
    "tasks",
    "threads",
]
