"""One registry per protocol, filled lazily from the entry-point groups `sublinalg.<kind>`.

Besides the components, which `kinds` lists, there are the `tasks`, the kinds of saved `results`
and the file `formats`.
"""

import functools
from typing import Any

from sublinalg import protocols, regression
from sublinalg._base.errors import suggest
from sublinalg._matrix.opening import formats, inputs
from sublinalg._plugins import discovery
from sublinalg._plugins.registry import Registry, describe
from sublinalg._runs.stack import tasks
from sublinalg.hierarchy import HierarchicalCompressor
from sublinalg.results._result import results

__all__ = [
    "Registry",
    "algorithms",
    "compressors",
    "describe",
    "estimators",
    "formats",
    "inputs",
    "kinds",
    "multipliers",
    "residual_checks",
    "results",
    "samplers",
    "solvers",
    "tasks",
]

multipliers: Registry[protocols.Multiplier] = Registry("multipliers", "draw")
samplers: Registry[protocols.Sampler] = Registry("samplers", "select")
algorithms: Registry[protocols.LRAAlgorithm] = Registry("algorithms", "approximate")
estimators: Registry[protocols.ErrorEstimator] = Registry("estimators", "estimate")
solvers: Registry[regression.LeastSquaresSolver] = Registry("solvers", "solve")
residual_checks: Registry[regression.ResidualCheck] = Registry("residual_checks", "assess")
compressors: Registry[HierarchicalCompressor] = Registry("compressors", "compress")


def kinds() -> dict[str, Registry[Any]]:
    """Every registry of components, by its name in this module. No plugin is imported.

    A plugin declares a kind of its own in the group `sublinalg.kinds`, by the method of its
    protocol: `kernels = "sublinalg_kernels:Kernel.profile"`.
    """
    low_rank = multipliers, samplers, algorithms, inputs, estimators
    own = {kind.kind: kind for kind in (*low_rank, solvers, residual_checks, compressors)}
    declared = discovery.installed().select(group="sublinalg.kinds")
    others = (_declared(one.name, one.value.rpartition(".")[2]) for one in declared)
    return own | {kind.kind: kind for kind in others if kind.kind not in own}


@functools.cache
def _declared(kind: str, method: str) -> Registry[Any]:
    return Registry(kind, method)


def __getattr__(name: str) -> Registry[Any]:
    if name.startswith("_") or name not in kinds():
        raise AttributeError(f"sublinalg.registry has no {name!r}. {suggest(name, kinds())}")
    return kinds()[name]
