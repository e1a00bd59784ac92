"""`hss`: the likelihood from `sublinalg.hierarchical`."""

import contextlib
import warnings
from collections.abc import Iterator

import attrs

from sublinalg import AccuracyWarning, InputError, hierarchical
from sublinalg.protocols import Array
from sublinalg_processes._protocols import IndefiniteError, Model, Posterior


@attrs.frozen
class HSS:
    """A direct solver in O(n rank^2) flops, from O(n rank) entries, for points on a line.

    In the plane the ranks grow as the root of n, and `iterative` is quicker. See Ambikasaran et al.
    (2016).
    """

    def factor(self, model: Model) -> Posterior:
        return _Compressed(model)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For steps whose errors are counted in the likelihood's, by which the estimator warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


class _Compressed(Posterior):
    method = "hss"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        with quietly():
            self._form = hierarchical(model.matrix, memory=model.memory, rng=model.seed)
            try:
                self._form.sample(1, 0)  # an even number of negative eigenvalues leaves no sign
            except InputError as error:
                raise IndefiniteError from error
            self.settle(self.solve(model.y), self._form.slogdet()[1], self._form.logdet_error)

    def solve(self, b: Array) -> Array:
        return self._form.solve(b)

    def again(self, model: Model) -> Posterior:
        return _Compressed(model)
