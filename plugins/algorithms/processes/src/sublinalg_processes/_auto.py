"""`auto`: the quickest method whose likelihood comes out accurate."""

from collections.abc import Callable

import attrs
import numpy as np

from sublinalg_processes._dense import Dense, numbers_for
from sublinalg_processes._hss import HSS
from sublinalg_processes._iterative import Iterative
from sublinalg_processes._line import StateSpace, suits_filter
from sublinalg_processes._low_rank import LowRank
from sublinalg_processes._protocols import IndefiniteError, Model, Posterior

_ALWAYS_DENSE = 2500  # points, which take a tenth of a second
_MOST_DENSE_BY_CHOICE = 2**14  # up to here, exactness costs seconds
_MOST_DENSE_IN_A_SEARCH = 4000  # from which `iterative` has the quicker gradient
_RANK_ON_A_LINE = 400  # from which `hss` is quicker
_ACCEPTED = {"iterative": 1.0}  # errors of the log likelihood, for which nothing else is tried
_ACCEPTED_OF_DIRECT = 0.01  # of the log likelihood; it changes a likelihood ratio by 1%
_LENIENCE_IN_A_SEARCH = 20  # a search of so many points ends within as much of the optimum


@attrs.frozen
class Auto:
    """The default: the quickest method whose likelihood comes out accurate.

    That is `dense` for few points, or else `state-space` if it applies. Otherwise it is `low-rank`
    if a sample shows a low rank; then `hss` on a line; then `iterative` for over 16,384 points in
    two or three dimensions, or 4,000 in a search; and `dense` as long as it fits. A method whose
    error is large gives way to the next.
    """

    def factor(self, model: Model) -> Posterior:
        best = None
        for method in _candidates(model):
            try:
                found = method(model)
            except np.linalg.LinAlgError:  # the method's own error may have caused that
                continue
            if found is not None and (best is None or found.error < best.error):
                best = found
                direct = _ACCEPTED_OF_DIRECT * (_LENIENCE_IN_A_SEARCH if model.parameters else 1)
                if best.error <= _ACCEPTED.get(best.method, direct):
                    break
        if best is None:
            raise IndefiniteError
        return best


def _candidates(model: Model) -> list[Callable[[Model], Posterior | None]]:
    n, fits = len(model.y), 8 * numbers_for(model) <= model.memory
    if suits_filter(model):
        return [StateSpace().factor]
    # The others pay for each derivative, where `dense` pays once.
    if fits and n <= _ALWAYS_DENSE * (1 + model.parameters) ** (1 / 3):
        return [Dense().factor]
    rank = min(_RANK_ON_A_LINE if model.dimension == 1 else LowRank().max_rank, n // 8 + 1)
    methods: list[Callable[[Model], Posterior | None]] = [LowRank(max_rank=rank).attempt]
    if model.dimension == 1:
        methods.append(HSS().factor)
    is_searched = model.parameters and getattr(model, "slopes", None) is not None
    most = _MOST_DENSE_IN_A_SEARCH if is_searched else _MOST_DENSE_BY_CHOICE
    if not fits or (model.dimension in (2, 3) and n > most):
        methods.append(Iterative().attempt if fits else Iterative().factor)
    return methods + [Dense().factor] * fits
