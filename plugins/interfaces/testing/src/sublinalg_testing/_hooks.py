"""Checks of a plugin's hooks, called with no other plugin. None reaches a cluster or draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg import Matrix
from sublinalg.hooks import Progress
from sublinalg.protocols import ReadOptions
from sublinalg.remote import with_evaluator
from sublinalg.testing import check, require, require_close
from sublinalg_testing._tools import COMPLEX, DTYPES, gaussian, rounding

_CLAIMED_ENTRIES = 2**40  # so that a plugin does not pass for the size alone


class Hooks:
    def __init__(self, alone: Callable[[], Any]) -> None:
        self._alone = alone
        """Gives the hooks, with only this plugin behind them."""

    def passes_on_strangers(self) -> None:
        hook = self._alone()
        opened = hook.sublinalg_open_matrix(source=object(), variable=None, options=ReadOptions())
        require(opened is None, "opened an object that it cannot know")
        hook.sublinalg_progress(event=Progress(stage="a stage that it cannot know"))

    def products(self) -> None:
        hook = self._alone()
        for dtype in DTYPES:
            dense, x = gaussian((70, 50), dtype), gaussian((50, 8), dtype, seed=101)
            spoilt = np.where(np.eye(70, 50), np.nan, dense)
            noise = rounding(dtype)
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
                    require_close(found, dense @ x, noise, f"a product is wrong in {dtype}")
                    again = hook.sublinalg_multiply(a=form(spoilt), x=x, entries=_CLAIMED_ENTRIES)
                    require(again is None or np.isnan(again).any(), "a product hides NaN")
                if gram is not None:
                    require_close(gram, dense.conj().T @ dense @ x, noise, "A^H A x is wrong")
                require(np.array_equal(kept, x), "wrote to the operand")

    def evaluator(self) -> None:
        if (make := self._alone().sublinalg_evaluator()) is not None:
            dense = gaussian((30, 20), COMPLEX)
            matrix = Matrix.from_function(lambda rows, cols: dense[np.ix_(rows, cols)], dense.shape)
            check(with_evaluator(matrix, make), dense)
