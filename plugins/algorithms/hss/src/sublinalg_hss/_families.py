"""The paper's Toeplitz test matrices, in Cauchy-like form."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Matrix, options
from sublinalg.protocols import Array
from sublinalg_hss._cauchy import cauchy_like

_LARGEST = 2**31  # so that products of two indices fit in 64 bits
_SYMMETRIC: dict[str, Callable[[Array], Array]] = {
    "B": lambda k: 0.5**k,
    "C": lambda k: np.sinc(k / 2) / 2,
    "D": lambda k: np.hypot(1, k / 4),
    "E": lambda k: np.exp(-((k / 6) ** 2)),
}


@attrs.frozen(kw_only=True)
class CauchyLike:
    """The Cauchy-like form of the Toeplitz matrix T[i, j] = t(i - j), for the families B to F.

    B is 0.5^|k|; C, the prolate matrix, sin(pi k / 2) / (pi k); D sqrt(1 + (k / 4)^2); E
    exp(-(k / 6)^2). F has t(0) uniform in (0.9, 1), -t(0) for k > 0, zero for -n / 2 < k < 0, and
    the rest uniform in (0, 1).

    These are reconstructions: the paper takes them from Xia, Xi and Gu (2012) without their
    definitions. At n = 1024, C to F have the HSS ranks that it prints; B has 20 where it prints 26.
    After a few FFTs, an entry costs O(1).
    """

    sublinear: ClassVar[bool] = True

    family: str = attrs.field(default="C", validator=options.choice("BCDEF"))
    n: int = attrs.field(default=1024, validator=options.integer(1))

    def generate(self, rng: Any = None) -> Matrix:
        if self.n > _LARGEST:
            raise InputError(f"n={self.n} is too large for the FFTs. Use at most {_LARGEST}.")
        return cauchy_like(*self._column_and_row(np.random.default_rng(rng)))

    def _column_and_row(self, rng: np.random.Generator) -> tuple[Array, Array]:
        k = np.arange(self.n)
        if self.family == "F":
            corner = rng.uniform(0.9, 1)
            return np.where(k == 0, corner, -corner), rng.random(self.n) * (2 * k >= self.n)
        with np.errstate(under="ignore"):
            column = _SYMMETRIC[self.family](k)
        return column, column
