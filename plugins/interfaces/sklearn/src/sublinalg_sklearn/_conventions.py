"""From scikit-learn's arguments to sublinalg's."""

import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import scipy.sparse
from attrs.validators import optional
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from sublinalg import InputError, InputWarning, options

FLOATS = [np.float64, np.float32]  # anything else becomes the first
_BATCH_ENTRIES = 2**20  # 8 MiB of temporaries


def validated(estimator: object, X: Any, *, reset: bool) -> Any:
    """`X` as finite floats, dense or compressed; its feature names are recorded or compared."""
    require_no_mask(X=X)
    return validate_data(estimator, X, accept_sparse=["csr", "csc"], dtype=FLOATS, reset=reset)


def require_no_mask(**arrays: object) -> None:
    """scikit-learn's validation drops a mask, and would take what lies under it for data."""
    for name, array in arrays.items():
        if any(map(np.ma.is_masked, array if isinstance(array, list | tuple) else [array])):
            raise InputError(
                f"{name} has masked entries, which are missing. Fill them, or drop their rows."
            )


def doubt_indices(X: Any, **others: Any) -> None:
    """scikit-learn matches rows by position, and its pipelines rely on that. So it only warns."""
    for name, other in others.items():
        are_labelled = hasattr(X, "iloc") and hasattr(other, "iloc")
        if are_labelled and len(X) == len(other) and not X.index.equals(other.index):
            warnings.warn(
                f"X and {name} have different indices, and their rows are matched by position. "
                f"Give both the same index, or pass {name}.to_numpy().",
                InputWarning,
                stacklevel=3,
            )


def is_sparse(X: object) -> bool:
    return scipy.sparse.issparse(X)


def seed(random_state: Any) -> Any:
    """An `rng` argument. As everywhere in scikit-learn, None draws on NumPy's global state."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        state = check_random_state(random_state)
    except ValueError as error:
        raise InputError(
            f"random_state={random_state!r} is no seed. "
            "Give an integer from 0 to 2**32 - 1, a RandomState, a Generator or None."
        ) from error
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(state.randint(2**53, dtype=np.int64))


def batches(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows whose temporaries stay small."""
    step = max(_BATCH_ENTRIES // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


@attrs.frozen
class Size:
    """How many features a transformer is to give."""

    n_components: int | None = attrs.field(validator=optional(options.integer(1)))
    tol: float | None = attrs.field(validator=optional(options.number(0, 1)))

    def require_at_most(self, n_features: int) -> None:
        if self.n_components is not None and self.n_components > n_features:
            raise InputError(
                f"n_components={self.n_components} is more than n_features={n_features}. "
                f"Ask for at most {n_features}."
            )

    def rank(self, default: int, limit: int) -> int | None:
        """The `rank` argument, for a matrix whose shorter side is `limit`."""
        if self.n_components is None and self.tol is not None:
            return None
        return min(self.n_components or default, limit)

    def width(self, default: int, found: int) -> int:
        """Without `tol` it does not depend on the data, so that all folds of a search agree."""
        return int(self.n_components or default) if self.tol is None else max(found, 1)
