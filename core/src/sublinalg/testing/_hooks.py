"""Checks of a plugin's hooks, called with no other plugin. None reaches a cluster or draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.placement import with_evaluator
from sublinalg._matrix.reading import ReadOptions
from sublinalg._plugins import hooks
from sublinalg.linalg import Rounding
from sublinalg.testing._verdicts import require, require_close

_CLAIMED_ENTRIES = 2**40  # so that a plugin does not pass for the size alone


class Hooks:
    """Unlike the other suites, it is in the core: it needs a hook manager of its own."""

    def __init__(self, plugin: object, check_matrix: Callable[..., None]) -> None:
        self._plugin, self._check_matrix = plugin, check_matrix

    def _alone(self) -> Any:
        manager = hooks.empty_manager()
        hooks.register(manager, self._plugin)
        return manager.hook

    def passes_on_strangers(self) -> None:
        hook = self._alone()
        opened = hook.sublinalg_open_matrix(source=object(), variable=None, options=ReadOptions())
        require(opened is None, "opened an object that it cannot know")
        hook.sublinalg_progress(event=hooks.Progress(stage="a stage that it cannot know"))

    def products(self) -> None:
        hook = self._alone()
        for dtype in map(np.dtype, "fdFD"):
            dense, x = _entries((70, 50), dtype), _entries((50, 8), dtype)
            spoilt = np.where(np.eye(70, 50), np.nan, dense)
            rounding = Rounding.STALLED * float(np.finfo(dtype).eps)
            for form in (
                np.array,
                np.asfortranarray,
                scipy.sparse.csr_array,
                scipy.sparse.csc_array,
            ):
                a, kept = form(dense), x.copy()
                with hook.sublinalg_iterating(a=a) or np.errstate():
                    found = hook.sublinalg_multiply(a=a, x=kept, entries=_CLAIMED_ENTRIES)
                    gram = hook.sublinalg_multiply_gram(a=a, x=kept) if hasattr(a, "nnz") else None
                if found is not None:
                    require_close(found, dense @ x, rounding, f"a product is wrong in {dtype}")
                    again = hook.sublinalg_multiply(a=form(spoilt), x=x, entries=_CLAIMED_ENTRIES)
                    require(again is None or np.isnan(again).any(), "a product hides NaN")
                if gram is not None:
                    require_close(gram, dense.conj().T @ dense @ x, rounding, "A^H A x is wrong")
                require(np.array_equal(kept, x), "wrote to the operand")

    def evaluator(self) -> None:
        if (make := self._alone().sublinalg_evaluator()) is not None:
            dense = _entries((30, 20), np.dtype(complex))
            matrix = Matrix.from_function(lambda rows, cols: dense[np.ix_(rows, cols)], dense.shape)
            self._check_matrix(with_evaluator(matrix, make), dense)


def _entries(shape: tuple[int, int], dtype: Any) -> Any:
    real, imaginary = np.random.default_rng(shape).standard_normal((2, *shape))
    return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)
