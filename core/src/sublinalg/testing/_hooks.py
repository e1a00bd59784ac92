"""Checks of a plugin's hooks, called with no other plugin. None reaches a cluster or draws."""

from typing import Any

import numpy as np
import scipy.sparse

from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.placement import with_evaluator
from sublinalg._matrix.reading import ReadOptions
from sublinalg._plugins import hooks
from sublinalg.testing import _sources
from sublinalg.testing._tools import DTYPES, gaussian, require, require_close, rounding

_CLAIMED_ENTRIES = 2**40  # so that a plugin does not pass for the size alone


def _alone(plugin: object) -> Any:
    manager = hooks.empty_manager()
    hooks.register(manager, plugin)
    return manager.hook


def passes_on_strangers(plugin: object) -> None:
    hook = _alone(plugin)
    opened = hook.sublinalg_open_matrix(source=object(), variable=None, options=ReadOptions())
    require(opened is None, "opened an object that it cannot know")
    hook.sublinalg_progress(event=hooks.Progress(stage="a stage that it cannot know"))


def products(plugin: object) -> None:
    hook = _alone(plugin)
    for dtype in DTYPES:
        dense, x = gaussian((70, 50), dtype), gaussian((50, 8), dtype, seed=101)
        spoilt = np.where(np.eye(70, 50), np.nan, dense)
        for form in (np.array, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array):
            a, kept = form(dense), x.copy()
            with hook.sublinalg_iterating(a=a) or np.errstate():
                found = hook.sublinalg_multiply(a=a, x=kept, entries=_CLAIMED_ENTRIES)
                gram = hook.sublinalg_multiply_gram(a=a, x=kept) if hasattr(a, "nnz") else None
            if found is not None:
                require_close(found, dense @ x, rounding(dtype), f"a product is wrong in {dtype}")
                again = hook.sublinalg_multiply(a=form(spoilt), x=x, entries=_CLAIMED_ENTRIES)
                require(again is None or np.isnan(again).any(), "a product hides NaN")
            if gram is not None:
                require_close(gram, dense.conj().T @ dense @ x, rounding(dtype), "A^H A x is wrong")
            require(np.array_equal(kept, x), "wrote to the operand")


def evaluator(plugin: object) -> None:
    if (make := _alone(plugin).sublinalg_evaluator()) is not None:
        dense = gaussian((30, 20), DTYPES[3])
        matrix = Matrix.from_function(lambda rows, cols: dense[np.ix_(rows, cols)], dense.shape)
        for check in _sources.CHECKS:
            check(with_evaluator(matrix, make), dense)


CHECKS = passes_on_strangers, products, evaluator
