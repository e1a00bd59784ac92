"""`PCA`: scikit-learn's, fitted by the task `pca`."""

import math
import numbers
from typing import Any, ClassVar, Self

import numpy as np
import sklearn.decomposition
from sklearn.utils.validation import check_is_fitted

from sublinalg import InputError, as_matrix, linalg
from sublinalg.protocols import Array
from sublinalg_pca import PrincipalComponents, pca
from sublinalg_sklearn._conventions import batches, is_sparse, require_no_mask, seed, validated

_SPARE = 10  # components beyond twice those that are asked, which the first batch is fitted with
_PEER: Any = sklearn.decomposition.PCA


class PCA(sklearn.decomposition.PCA):
    """Principal component analysis of dense or sparse X, with every variance checked.

    It has the attributes, signs and methods of `sklearn.decomposition.PCA`. X is never copied to
    be centred, nor written to.

    Args:
        n_components: A number; a share of the variance between 0 and 1, also for sparse X; "mle";
            or None for all.
        whiten: Whether `transform` scales each coordinate to variance 1.
        value_tol: As for `sublinalg_pca.pca`.
        algorithm: Likewise.
        check: Likewise.
        memory: Likewise.
        random_state: An integer, a `RandomState`, a `Generator` or None.

    `copy`, `svd_solver`, `tol`, `iterated_power`, `n_oversamples` and `power_iteration_normalizer`
    are taken, so that a program for scikit-learn runs, and are not used.

    Attributes:
        report_: The report of the fit.
    """

    _running: PrincipalComponents | None = None  # of `partial_fit`
    _parameter_constraints: ClassVar[dict[str, Any]] = _PEER._parameter_constraints | dict.fromkeys(
        ("value_tol", "algorithm", "check", "memory", "random_state"), "no_validation"
    )

    def __init__(
        self,
        n_components: float | str | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        value_tol: float | None = None,
        algorithm: Any = "auto",
        check: Any = "full",
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            n_components,
            copy=copy,
            whiten=whiten,
            svd_solver=svd_solver,
            tol=tol,
            iterated_power=iterated_power,
            n_oversamples=n_oversamples,
            power_iteration_normalizer=power_iteration_normalizer,
            random_state=random_state,
        )
        self.value_tol = value_tol
        self.algorithm = algorithm
        self.check = check
        self.memory = memory

    def fit(self, X: Any, y: object = None) -> Self:
        """Find the components of X. `y` is ignored."""
        self._fitted_scores(X)
        return self

    def partial_fit(self, X: Any, y: object = None) -> Self:
        """Take in more samples, after `fit` too, by `PrincipalComponents.update`.

        The first batch needs `n_components` samples, and settles how many components there are.
        `report_.truncation` is the most that a variance lacks.
        """
        self._validate_params()
        if not hasattr(self, "components_"):
            wanted, X = self.n_components, validated(self, X, reset=True)
            if not isinstance(wanted, numbers.Integral) or not 0 < int(wanted) <= min(X.shape):
                return self._store(X, self._found(X, _goal(wanted, X.shape)))
            self._running = self._found(X, {"rank": min(2 * int(wanted) + _SPARE, *X.shape)})
            return self._store(X, self._running, int(wanted))
        X, count = validated(self, X, reset=False), self.n_components_
        earlier = self._running or self._as_result()
        self._running = earlier.update(X, rank=max(count, 1))
        return self._store(None, self._running, count)

    def fit_transform(self, X: Any, y: object = None) -> Array:
        """`fit(X).transform(X)`, with one product fewer."""
        return self._whitened(self._fitted_scores(X))

    def transform(self, X: Any) -> Array:
        """The coordinates `(X - mean_) @ components_.T`, in which a large mean costs no digits."""
        check_is_fitted(self)
        X = validated(self, X, reset=False)
        view = as_matrix(X.astype(float, copy=False) if is_sparse(X) else X)
        view = view.affine(update=(np.ones(X.shape[0]), -(self.mean_ + self._mean_rounding)))
        scores = view.matmat(self.components_.T)
        return self._whitened(scores.astype(np.result_type(X.dtype, self.components_), copy=False))

    def inverse_transform(self, X: Any) -> Array:
        """The dense samples that have these coordinates."""
        require_no_mask(X=X)
        return np.asarray(super().inverse_transform(X))

    def _fitted_scores(self, X: Any) -> Array:
        self._validate_params()
        X = validated(self, X, reset=True)
        found = self._found(X, _goal(self.n_components, X.shape))
        self._store(X, found)._running = None
        return np.asarray(found.scores[:, : self.n_components_])

    def _found(self, X: Any, goal: dict[str, Any]) -> PrincipalComponents:
        how = {key: getattr(self, key) for key in ("value_tol", "algorithm", "check", "memory")}
        return pca(X, **goal, **how, rng=seed(self.random_state))

    def _store(self, X: Any, found: PrincipalComponents, count: int | None = None) -> Self:
        """X is None unless it is all the samples."""
        (m, n), wanted, dtype = found.shape, self.n_components, found.components.dtype
        if count is None and wanted == "mle":
            count = int(sklearn.decomposition._pca._infer_dimension(found.explained_variance, m))
        elif count is None:
            count = found.rank if wanted != 0 else 0
        variances = found.explained_variance[:count]
        self.n_components_, self.n_samples_, self.report_ = count, m, found.report
        self.components_: Array = np.array(found.components[:count], order="C")
        self.explained_variance_: Array = variances.astype(dtype)
        self.explained_variance_ratio_ = found.explained_variance_ratio[:count].astype(dtype)
        self.singular_values_ = np.sqrt(variances * (m - 1)).astype(dtype)
        self.mean_: Array = found.mean.astype(dtype)
        self._mean_rounding = found.mean - self.mean_
        rest, others = max(found.total_variance - variances.sum(), 0), min(m, n) - count
        # The difference has the rounding error of the total, so a small one is measured instead.
        if (
            others
            and X is not None
            and rest < np.finfo(dtype).eps ** (1 / 3) * found.total_variance
        ):
            rest = _residual_variance(X, found.mean, self.components_)
        self.noise_variance_ = dtype.type(rest / others) if others else 0.0
        return self

    def _as_result(self) -> PrincipalComponents:
        """What `fit` found, with no scores but their number."""
        m, (count, n) = self.n_samples_, self.components_.shape
        if count == 0:
            raise InputError("A fit of no components cannot be continued. Raise n_components.")
        variances = self.explained_variance_.astype(float)
        return PrincipalComponents(
            components=self.components_,
            scores=np.broadcast_to(0.0, (m, count)),
            explained_variance=variances,
            total_variance=variances.sum() + self.noise_variance_ * (min(m, n) - count),
            mean=self.mean_ + self._mean_rounding,
            scale=np.ones(n),
            report=self.report_,
        )

    def _whitened(self, scores: Array) -> Array:
        """A component that explains nothing stays at rounding, or at 0."""
        if self.whiten:
            spreads = np.sqrt(self.explained_variance_)
            scores /= np.where(spreads > 0, spreads, 1)
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags


def _residual_variance(X: Any, mean: Array, components: Array) -> float:
    """What is left outside the span of the components, from one pass in double precision."""
    basis, norm = np.linalg.qr(components.T.astype(float))[0], 0.0
    matrix, offsets = as_matrix(X), np.zeros(X.shape[1])
    for rows in batches(*X.shape):
        centred = matrix.block(rows, slice(None)).astype(float, copy=False) - mean
        residual = centred - (centred @ basis) @ basis.T
        norm, offsets = math.hypot(norm, linalg.norm(residual)), offsets + residual.sum(axis=0)
    # The rounding of the mean is no noise.
    return float(max(norm**2 - linalg.norm(offsets) ** 2 / X.shape[0], 0) / (X.shape[0] - 1))


def _goal(wanted: Any, shape: tuple[int, int]) -> dict[str, Any]:
    if wanted == "mle" and shape[0] < shape[1]:
        raise InputError("n_components='mle' is only supported if n_samples >= n_features.")
    if wanted is None or wanted == "mle":
        return {"rank": min(shape)}
    if not isinstance(wanted, numbers.Integral):
        return {
            "variance": float(np.nextafter(wanted, 1))
        }  # scikit-learn's share is to be exceeded
    if int(wanted) > min(shape):
        raise InputError(
            f"n_components={wanted} must be between 0 and min(n_samples, n_features)={min(shape)}."
        )
    return {"rank": max(int(wanted), 1)}
