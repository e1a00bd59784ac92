"""Checks of the `Multiplier` protocol."""

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array, DrawnMultiplier
from sublinalg.testing import require, require_close
from sublinalg_testing._tools import (
    COMPLEX,
    DOUBLE,
    DTYPES,
    SCALES,
    Suite,
    gaussian,
    require_seeded,
    rng,
    rounding,
)

# The least, powers of two and primes; thin and square.
_SHAPES = ((1, 1), (2, 1), (3, 3), (7, 3), (64, 8), (64, 64), (101, 12), (101, 101))


def _whole(drawn: DrawnMultiplier) -> Array:
    rows = drawn.to_dense()
    dense = np.zeros(drawn.shape, rows.dtype)
    dense[drawn.support] = rows
    return dense


class Multipliers(Suite):
    def support(self) -> None:
        for shape in _SHAPES:
            drawn = self._component.draw(shape, DOUBLE, rng())
            indices = drawn.support
            require(drawn.shape == shape, f"drew shape {drawn.shape} when asked for {shape}")
            require(indices.ndim == 1 and indices.dtype.kind in "iu", "support is no index array")
            require(np.all(np.diff(indices) > 0), "support is not sorted and distinct")
            require(np.all((indices >= 0) & (indices < shape[0])), "support is out of range")
            require(
                drawn.to_dense().shape == (len(indices), shape[1]), "to_dense is not B[support]"
            )
            require(shape[0] < 64 or np.any(drawn.to_dense()), "drew the zero matrix")

    def dense_agreement(self) -> None:
        for shape in _SHAPES:
            for dtype in (DOUBLE, COMPLEX):
                drawn = self._component.draw(shape, dtype, rng())
                for block_dtype in (DOUBLE, COMPLEX):
                    block = gaussian((5, len(drawn.support)), block_dtype)
                    for layout in (block, np.asfortranarray(block)):
                        expected = block @ drawn.to_dense()
                        fault = f"apply differs from to_dense at shape {shape}"
                        require_close(drawn.apply(layout), expected, rounding(dtype), fault)

    def columns(self) -> None:
        drawn = self._component.draw((101, 101), COMPLEX, rng())
        outer, inner = np.array([77, 3, 100, 3, 0]), np.array([2, 0])
        part = drawn.columns(outer)
        for piece, indices in ((part, outer), (part.columns(inner), outer[inner])):
            expected, block = _whole(drawn)[:, indices], gaussian((4, 101), COMPLEX)
            require_close(
                _whole(piece), expected, rounding(COMPLEX), "columns differs from to_dense"
            )
            actual = piece.apply(block[:, piece.support])
            require_close(
                actual, block @ expected, rounding(COMPLEX), "apply differs after columns"
            )

    def adjoint(self) -> None:
        drawn, dense = self._component.draw((101, 12), COMPLEX, rng()), gaussian((101, 9), COMPLEX)
        expected = _whole(drawn).conj().T @ dense
        actual = sla.as_matrix(dense).sketch_rows(drawn)
        require_close(actual, expected, rounding(COMPLEX), "is wrong as a left multiplier")

    def dtypes(self) -> None:
        for dtype in DTYPES:
            drawn = self._component.draw((101, 12), dtype, rng())
            for result in (drawn.apply(gaussian((3, len(drawn.support)), dtype)), drawn.to_dense()):
                kept = result.dtype.kind in "fc" and rounding(result.dtype) == rounding(dtype)
                require(kept, f"gave {result.dtype} for {dtype}")

    def seeds(self) -> None:
        def entries(seed: int) -> list[Array]:
            return [_whole(self._component.draw((101, 12), DOUBLE, rng(seed)))]

        require_seeded(entries, own_generator=False)

    def rank(self) -> None:
        """A sketch has no more rank than its multiplier. A sparse one may lose a little."""
        draws = (self._component.draw((128, 12), DOUBLE, rng(seed)) for seed in range(3))
        rank = max(np.linalg.matrix_rank(one.to_dense()) for one in draws)
        require(rank >= 9, f"its 12 columns have a rank of only {rank}")

    def scale_invariance(self) -> None:
        drawn = self._component.draw((101, 12), DOUBLE, rng())
        block = gaussian((3, len(drawn.support)), DOUBLE)
        for scale in SCALES:
            scaled = drawn.apply(block * scale) / scale
            require_close(
                scaled, drawn.apply(block), rounding(DOUBLE), "depends on the block's scale"
            )

    def input_untouched(self) -> None:
        for shape in ((64, 64), (101, 12)):
            for dtype in (DOUBLE, COMPLEX):
                drawn = self._component.draw(shape, dtype, rng())
                original = gaussian((3, len(drawn.support)), dtype)
                for block in (original.copy(), original.copy(order="F")):
                    result = drawn.apply(block)
                    require(np.array_equal(block, original), "apply wrote to its block")
                    require(
                        not np.shares_memory(result, block), "apply returned a view of its block"
                    )

    def declared_sublinearity(self) -> None:
        if self._declares("sublinear"):
            small, large = (
                len(self._component.draw((n, 4), DOUBLE, rng()).support) for n in (2**14, 2**17)
            )
            require(
                large <= 2 * small,
                f"declared sublinear, but its support grew from {small} to {large} with n",
            )
