"""Which coefficients the data can give, and the warning that names the others."""

import warnings
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import AccuracyWarning, linalg
from sublinalg.protocols import Array
from sublinalg.results import label_text
from sublinalg_regression._checks.evidence import NullSpace

_NOISE = 1e-6  # in a null vector or a projection, after the sums over a category's levels
_NAMED = 8  # terms in a warning, which then fill a line or two


def categories(labels: Sequence[Any] | None, indicators: Sequence[int]) -> dict[str, list[int]]:
    """The columns that each categorical one has become."""
    found: dict[str, list[int]] = {}
    for j in indicators if labels else ():
        found.setdefault(str(labels and labels[j]).partition("=")[0], []).append(j)
    return found


@attrs.define(kw_only=True)
class Estimability:
    """A category's levels always add up to the constant. That their effects sum to 0 settles that,
    so only a dependence beyond it counts. Each method gives a mask, with the intercept last."""

    terms: Sequence[Any]
    categories: dict[str, list[int]]
    """Without the `unseen`."""
    unseen: Array
    """The indicators of levels that have no weight."""
    means: Array | None
    """If there is an intercept."""
    others: str
    """What else a column may depend on, for the warning."""
    is_quiet: bool

    def from_null_space(self, null: NullSpace) -> Array:
        is_free, empty = null.involved, null.empty.copy()
        moves = null.basis * (is_free & ~empty)[:, None] / null.lengths
        for own in self.categories.values():
            if not empty[own].any():
                moves[own] -= moves[own].mean(axis=0)
                is_free[own] = linalg.column_norms((moves[own] * null.lengths[own]).T) > _NOISE
        is_moved = False
        if self.means is not None:
            moves, empty[self.unseen] = moves * is_free[:, None], False
            shifts, sizes = np.abs(self.means @ moves), np.abs(self.means) @ np.abs(moves)
            sizes += np.max(np.abs(moves), axis=0, initial=0) * _NOISE * bool(self.categories)
            is_moved = bool((shifts > _NOISE * sizes).any() or self.means[empty].any())
        return self._told(np.append(is_free, is_moved))

    def from_root(self, root: Array) -> Array:
        """For a `root` that spans the rows of X."""
        (d, rank), is_moved = root.shape, False
        if rank == d:
            return self._told(np.zeros(d + 1, bool))
        basis = linalg.tall_qr(root)[0] if rank else root
        shares = np.sum(np.abs(basis) ** 2, axis=1)
        means = np.zeros(d) if self.means is None else self.means.conj()
        for own in self.categories.values():
            shares[own] += 1 / len(own)
            means[own] -= means[own].mean()
        outside = means - basis @ (basis.conj().T @ means)
        is_moved = bool(np.linalg.norm(outside) > _NOISE * np.linalg.norm(means))
        return self._told(np.append(shares < 1 - _NOISE, is_moved))

    def _told(self, is_free: Array) -> Array:
        is_free[self.unseen] = False
        if is_free.any() and not self.is_quiet:
            self.is_quiet = True
            warnings.warn(self._text(is_free), AccuracyWarning, stacklevel=2)
        is_free[self.unseen] = True
        return is_free

    def _text(self, is_free: Array) -> str:
        levels = {j for own in self.categories.values() for j in own}
        plain = [j for j in np.flatnonzero(is_free[:-1]).tolist() if j not in levels]
        terms = (self.terms[j] for j in plain)
        names = [repr(x[:60]) if isinstance(x, str) else f"column {label_text(x)}" for x in terms]
        for name, own in self.categories.items():
            if count := int(is_free[own].sum()):
                names.append(f"{count:,} of the levels of {name[:60]!r}")
        names += ["the intercept"] if is_free[-1] else []
        more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
        cause = " or ".join(filter(None, ["the others" * (len(names) > 1), self.others]))
        return (
            f"The data cannot give the coefficients of {', '.join(names[:_NAMED])}{more}: "
            + (f"each is a combination of {cause}. " if cause else "such a column is constant. ")
            + "They have no standard error, t or p. Leave out a column that the others determine."
        )
