"""The product of random bidiagonal and permutation matrices."""

import math

import attrs
import numpy as np

from sublinalg import drawn, options
from sublinalg.protocols import DrawnMultiplier

_DEEPEST_SUBLINEAR = 8  # a column then touches at most 256 columns of A


@attrs.frozen(kw_only=True)
class BidiagonalProduct:
    """Columns of a product of random bidiagonal matrices and permutations.

    The matrix is B_1 P_1 ... B_T P_T / 2^(T/2), where each B has ones on its diagonal and random
    signs just below it, and each P is a random permutation. Columns have about unit length. As T
    grows, sqrt(n) times an entry tends to a standard normal variable, but the matrix does not
    become Gaussian: its numerical rank falls, to about 830 of 1024 at T = 20. Do not invert it.

    - `depth`: T.
    - `cyclic`: whether each B has a sign in its top right corner too, from n = 3 on. Each is
      then singular with probability 1/2, and at a tiny n their product can vanish.

    Reads at most 2^T l columns, and a draw costs O(T) times that or n, whichever is less; it counts
    as sublinear up to depth 8. It misses whatever is confined to the other columns. See Pan et al.,
    Section 8.10.
    """

    depth: int = attrs.field(default=3, validator=options.integer(1))
    cyclic: bool = attrs.field(default=False, validator=options.boolean())

    @property
    def sublinear(self) -> bool:
        return self.depth <= _DEEPEST_SUBLINEAR

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        reach = min(int(shape[1]) << min(int(self.depth), 63), shape[0])
        drawn.require_memory(shape, self.depth * reach * drawn.ENTRY_BYTES)
        return self._chain(self.depth, shape, dtype, rng, outermost=True)

    def _chain(
        self,
        depth: int,
        shape: tuple[int, int],
        dtype: np.dtype,
        rng: np.random.Generator,
        outermost: bool,
    ) -> DrawnMultiplier:
        """`depth` factors, without their zero rows unless they are the outermost.

        The permutation to their left makes it immaterial which rows those were. Halving keeps
        the nesting shallow.
        """
        size, count = shape
        if depth > 1:
            right = self._chain(depth // 2, shape, dtype, rng, outermost=False)
            left = self._chain(depth - depth // 2, (size, right.shape[0]), dtype, rng, outermost)
            return drawn.product(left, right)
        chosen = rng.choice(size, count, replace=False)
        (paired,) = np.nonzero((chosen < size - 1) | (self.cyclic and size > 2))
        rows = np.concatenate([chosen, (chosen[paired] + 1) % size])
        cols = np.concatenate([np.arange(count), paired])
        values = np.concatenate([np.ones(count), rng.choice([-1, 1], len(paired))]) / math.sqrt(2)
        if not outermost:
            met, rows = np.unique(rows, return_inverse=True)
            shape = len(met), count
        return drawn.from_entries(shape, rows, cols, values.astype(np.finfo(dtype).dtype))
