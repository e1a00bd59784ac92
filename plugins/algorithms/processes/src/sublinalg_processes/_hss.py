"""`hss`: the likelihood from `sublinalg.hierarchical`."""

import functools

import attrs

from sublinalg import InputError, Matrix, hierarchical
from sublinalg.protocols import Array
from sublinalg_processes._prediction import quietly
from sublinalg_processes._protocols import IndefiniteError, Model, Posterior


@attrs.frozen
class HSS:
    """A direct solver in O(n rank^2) flops, from O(n rank) entries, for points on a line.

    In the plane the ranks grow as the root of n, and `iterative` is quicker. See Ambikasaran et al.
    (2016).
    """

    def factor(self, model: Model) -> Posterior:
        return _Compressed(model)


def _symmetric(matrix: Matrix) -> Matrix:
    """A function may round an entry and its mirror apart, and that would pass for asymmetry."""
    if matrix.traits.compiled:
        return matrix
    mean = functools.partial(_mean_with_mirror, matrix)
    return Matrix.from_function(
        mean, matrix.shape, dtype=float, points=matrix.points, hermitian=True
    )


def _mean_with_mirror(matrix: Matrix, rows: Array, cols: Array) -> Array:
    mean: Array = (matrix.block(rows, cols) + matrix.block(cols, rows).T) / 2
    return mean


class _Compressed(Posterior):
    method = "hss"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        with quietly():
            self._form = hierarchical(_symmetric(model.matrix), memory=model.memory, rng=model.seed)
            try:
                self._form.sample(1, 0)  # an even number of negative eigenvalues leaves no sign
            except InputError as error:
                raise IndefiniteError from error
            self.settle(self.solve(model.y), self._form.slogdet()[1], self._form.logdet_error)

    def solve(self, b: Array) -> Array:
        return self._form.solve(b)

    def again(self, model: Model) -> Posterior:
        return _Compressed(model)
