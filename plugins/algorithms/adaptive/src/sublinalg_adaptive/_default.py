"""What the two default algorithms declare alike, and how they let others bid."""

import math
import numbers
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import AlgorithmFailure, InputError, LowRank, Matrix, PluginError, registry
from sublinalg.protocols import Goal
from sublinalg_adaptive._leading import Leading, leading_vectors
from sublinalg_adaptive._to_values import solver_for


def _bidders(specs: Any) -> tuple[Any, ...]:
    listed = specs if isinstance(specs, list | tuple) else [specs]
    bidders = tuple(map(registry.algorithms.resolve, listed))
    for bidder in bidders:
        if not callable(getattr(bidder, "bid", None)):
            name = registry.describe(bidder)["name"]
            raise InputError(f"consider has {name!r}, which makes no bids. Name it as `algorithm`.")
    return bidders


@attrs.frozen(kw_only=True, getstate_setstate=False)
class Default:
    sublinear: ClassVar[bool] = True
    leading_values: ClassVar[bool] = True

    consider: tuple[Any, ...] = attrs.field(
        default=(), converter=_bidders, metadata={"omit_default": True}
    )

    def replaceable(self, matrix: Matrix, goal: Goal) -> bool:
        """Not for another package's subclass, whose method a backend knows nothing of."""
        is_ours = type(self).__module__.startswith(f"{__package__}.")
        return is_ours and self._winner(matrix, goal) is None

    def leading_vectors(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> Leading:
        """For a backend, which projects onto them itself; see `sublinalg.remote.Job`."""
        return leading_vectors(matrix, goal, solver_for(matrix, goal, rng), rng)

    def remedy(self, goal: Goal) -> str:
        return "Repair did not get there. Raise `tol`, or try algorithm='subspace-iteration'."

    def _winner(self, matrix: Matrix, goal: Goal) -> Any:
        winner, least = None, 1.0
        for bidder in self.consider:
            bid = bidder.bid(matrix, goal)
            is_number = isinstance(bid, numbers.Real) and not isinstance(bid, bool)
            if bid is not None and not (is_number and bid >= 0):
                raise PluginError(f"{bidder!r} bid {bid!r}, not a share >= 0 or None.")
            if bid is not None and bid < least:
                winner, least = bidder, bid
        return winner

    def _by_winner(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank | None:
        """The lowest bidder's result, if there is one and the check finds that it met the goal."""
        if (winner := self._winner(matrix, goal)) is None:
            return None
        try:
            # A stream of its own, so that what follows a failure is as if it had not been tried.
            result = winner.approximate(matrix, goal, rng.spawn(1)[0])
        except AlgorithmFailure:
            return None
        if not isinstance(result, LowRank) or result.shape != matrix.shape:
            raise PluginError(f"{winner!r} returned no LowRank of shape {matrix.shape}.")
        if goal.rank is not None and result.rank > goal.rank:
            result = result.truncate(rank=goal.rank)
        if result.report.method is None or result.report.seed is not None:
            result = result.found_by(registry.describe(winner)["name"])
        if goal.check is None:
            return result
        estimate = goal.check(result)
        return result if estimate.values_met and estimate.error <= (goal.tol or math.inf) else None

    # Earlier releases pickled it with no options.
    def __getstate__(self) -> dict[str, Any]:
        return {"consider": self.consider}

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "consider", state.get("consider", ()))
