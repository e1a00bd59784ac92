"""Problems of 1,000 x 20, called in a loop. Our time includes the check and the report."""

import numpy as np
import statsmodels.api
from sklearn.decomposition import PCA

import sublinalg as sla
import sublinalg_pca
import sublinalg_regression

from harness import main, timed_in_turns

RNG = np.random.default_rng(0)
X = RNG.standard_normal((1000, 20)) * np.geomspace(1, 0.1, 20)
Y = X.sum(axis=1) + RNG.standard_normal(len(X))


def race(targets, label, ours, peer, theirs, most):
    """Both give the same numbers."""
    seconds = timed_in_turns({"ours": ours, peer: theirs}, rounds=5, repeats=200)
    targets.faster(label, seconds["ours"], peer, seconds[peer], 1 / most)
    targets.at_most(f"{label}, difference", np.abs(ours() / theirs() - 1).max(), 1e-10)


def lstsq(targets):
    race(targets, "lstsq", lambda: sla.lstsq(X, Y).x, "NumPy", lambda: np.linalg.lstsq(X, Y)[0], 2)


def pca(targets):
    def ours():
        return sublinalg_pca.pca(X, rank=5).explained_variance

    def theirs():
        (model := PCA(5)).fit_transform(X)
        return model.explained_variance_

    race(targets, "pca", ours, "scikit-learn", theirs, 2)


def regress(targets):
    def ours():
        return sublinalg_regression.regress(X, Y).standard_errors

    def theirs():
        return statsmodels.api.OLS(Y, statsmodels.api.add_constant(X)).fit().bse[1:]

    race(targets, "regress", ours, "statsmodels", theirs, 1)


if __name__ == "__main__":
    main("Small problems", [lstsq, pca, regress], ["scikit-learn", "statsmodels"])
