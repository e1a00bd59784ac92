"""Checks of the `Sampler` protocol."""

import tracemalloc

import numpy as np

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
)


class Samplers(Suite):
    def indices_and_scales(self) -> None:
        for dtype in DTYPES:
            full = gaussian((60, 6), dtype)
            for tall in (full, full[:, [0, 1, 0, 1, 0, 1]], 0 * full, full[:1], full[:4]):
                for count in sorted({min(count, len(tall)) for count in (1, 3, 6, 20, 60)}):
                    indices, scales = self._component.select(tall, count, rng())
                    require(indices.ndim == 1 and indices.dtype.kind in "iu", "gave no index array")
                    require(
                        np.all((indices >= 0) & (indices < len(tall))), "an index is out of range"
                    )
                    require(scales.shape == indices.shape, "gave no scale for each index")
                    require(np.all(np.isfinite(scales) & (scales > 0)), "a scale is not positive")

    def count(self) -> None:
        tall = gaussian((200, 6), DOUBLE)
        for wanted in (3, 6, 20):
            mean = np.mean(
                [len(self._component.select(tall, wanted, rng(seed))[0]) for seed in range(100)]
            )
            require(
                abs(mean - wanted) <= 0.25 * wanted, f"chose {mean} rows on average for {wanted}"
            )

    def dense_agreement(self) -> None:
        """Scaled rows estimate the Gram matrix; unscaled ones are distinct and span the rest."""
        tall = gaussian((40, 3), COMPLEX) * np.linspace(0.5, 2, 40)[:, None]
        draws = [self._component.select(tall, 12, rng(seed)) for seed in range(300)]
        if all(np.all(scales == 1) for _, scales in draws):
            indices = draws[0][0]
            fixed = all(np.array_equal(others, indices) for others, _ in draws)
            require(
                fixed or self._declares("unscaled"), "draws at random, but its scales are all 1"
            )
            require(len(set(indices.tolist())) == len(indices), "repeated a row without scaling")
            require(np.linalg.matrix_rank(tall[indices]) == 3, "its rows do not span the others")
            return
        rows = np.vstack([tall[indices] * scales[:, None] for indices, scales in draws])
        gram = rows.conj().T @ rows / len(draws)
        require_close(gram, tall.conj().T @ tall, 0.15, "its scales are biased")

    def seeds(self) -> None:
        require_seeded(
            lambda seed: list(self._component.select(gaussian((200, 6), DOUBLE), 9, rng(seed)))
        )

    def scale_invariance(self) -> None:
        tall = gaussian((200, 6), DOUBLE)
        indices, scales = self._component.select(tall, 9, rng())
        for scale in SCALES:
            other_indices, other_scales = self._component.select(tall * scale, 9, rng())
            require(
                np.array_equal(other_indices, indices), "its choice depends on the array's scale"
            )
            require_close(other_scales, scales, 1e-9, "its scales depend on the array's scale")

    def input_untouched(self) -> None:
        original = gaussian((200, 6), DOUBLE)
        for tall in (original.copy(), original.copy(order="F")):
            for wanted in (3, 6, 9):
                self._component.select(tall, wanted, rng())
            require(np.array_equal(tall, original), "wrote to its array")

    def declared_sublinearity(self) -> None:
        if self._declares("sublinear") and not tracemalloc.is_tracing():
            tall = gaussian((6000, 4), DOUBLE)
            tracemalloc.start()
            try:
                self._component.select(tall, 8, rng())
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
            require(peak <= 50 * tall.nbytes, f"declared sublinear, but held {peak} bytes")
