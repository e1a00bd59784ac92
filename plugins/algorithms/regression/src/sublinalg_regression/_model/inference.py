"""What follows from a covariance: intervals and tests."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from sublinalg import InputError, linalg, options
from sublinalg.protocols import Array
from sublinalg_regression._model.errors import Errors
from sublinalg_regression._problem.basics import DOUBLE_EPS, ratio

_CANCELLED = 1e-6  # of their errors, what the sum of a category's effects may have and count as 0


class JointTest(NamedTuple):
    statistic: Any
    """F, for each target."""
    p: Any
    restrictions: int
    degrees_of_freedom: float


def reach(errors: Errors, level: float) -> float:
    """The standard errors from the middle of an interval to its end."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(scipy.special.stdtrit(errors.freedom, (1 + level) / 2))


def covariance(errors: Errors) -> Array:
    """d x d x p, without the intercept."""
    found = []
    for target, values in enumerate(errors.values.T):
        root, signs = errors.root(target)
        root = np.where(np.isnan(values)[:, None], np.nan, root)[:-1]
        found.append(root * signs @ root.conj().T)
    return np.stack(found, axis=-1)


def term_of(label: str) -> str:
    """That of a formula's column."""
    return re.sub(r"\[[^\]]*\](?=:|$)", "", label)


def places_of(names: list[str], terms: Sequence[Any] | None, unseen: Sequence[int]) -> list[int]:
    found = set(range(len(names))) if terms is None else set()
    for term in terms or ():
        own = [j for j, name in enumerate(names) if name == str(term)] or [
            j for j, name in enumerate(names) if term in (name.partition("=")[0], term_of(name))
        ]
        if not own and not (isinstance(term, int) and 0 <= term < len(names)):
            raise InputError(f"There is no term {term!r}. {options.suggest(str(term), names)}")
        found.update(own or [term])
    return sorted(found.difference(unseen))


def joint_test(
    errors: Errors, coef: Array, places: list[int], whole: list[list[int]], names: list[str]
) -> JointTest:
    """`whole` are the categories whose levels are all among the `places`."""
    if coef.dtype.kind == "c" or not places:
        raise InputError("A joint test needs at least one term, and real coefficients.")
    for j in (j for j in places if errors.is_free is not None and errors.is_free[j]):
        raise InputError(f"The data cannot give the coefficient of {names[j]!r}. Test the others.")
    statistics, count = [], len(places)
    for target, estimates in enumerate(coef.reshape(len(coef), -1).T):
        root, signs = errors.root(target)
        sums = (linalg.norm(root[own].sum(axis=0)[None]) / linalg.norm(root[own]) for own in whole)
        count = len(places) - sum(one < _CANCELLED for one in sums)
        lengths = linalg.column_norms(root[places].T)
        u, values, vh = linalg.svd(ratio(root[places], lengths[:, None]))
        middle = vh[:count] * signs @ vh[:count].T
        is_regular = 0 < count <= min(len(values), errors.test_freedom or count)
        if not (
            is_regular
            and values[count - 1] > 100 * DOUBLE_EPS
            and np.linalg.eigvalsh(middle)[0] > 0
        ):
            raise InputError(
                "The covariance of these terms is singular, as with too few clusters. Test fewer."
            )
        z = u[:, :count].T @ (estimates[places] / lengths) / values[:count]
        statistics.append(z @ scipy.linalg.solve(middle, z, assume_a="pos") / count)
    statistic = np.reshape(statistics, coef.shape[1:])[()]
    return JointTest(
        statistic, scipy.special.fdtrc(count, errors.freedom, statistic), count, errors.freedom
    )
