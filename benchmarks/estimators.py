"""The scikit-learn estimators against scikit-learn's own, at equal accuracy."""

import numpy as np
from sklearn.decomposition import TruncatedSVD
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics.pairwise import rbf_kernel

from sublinalg_sklearn import KernelFeatures, LowRankSVD, SketchedRegression

from harness import main, timed_in_turns, two_cubes


def race(targets, label, ours, theirs, least=None):
    times = timed_in_turns({"ours": ours, "theirs": theirs}, rounds=3)
    print(f"{label}: {times['ours']:.3f} s against {times['theirs']:.3f} s")
    if least:
        targets.at_least(f"{label}, speed-up", times["theirs"] / times["ours"], least)


def svd(targets):
    X = two_cubes(6000).to_dense()

    def error(model):
        return np.linalg.norm(X - model.inverse_transform(model.transform(X)))

    ours = LowRankSVD(40, random_state=0).fit(X)
    peers = (TruncatedSVD(40, n_iter=steps, random_state=0).fit(X) for steps in range(6))
    peer = next(peer for peer in peers if error(peer) <= 1.1 * error(ours))
    targets.at_most("LowRankSVD, error over the peer's", error(ours) / error(peer), 1.1)
    race(
        targets, f"TruncatedSVD(n_iter={peer.n_iter})", lambda: ours.fit(X), lambda: peer.fit(X), 1
    )


def kernel(targets):
    rng = np.random.default_rng(0)
    X = rng.standard_t(5, (50_000, 3))
    held = X[rng.choice(len(X), 3000, replace=False)]
    exact = rbf_kernel(held, gamma=0.1)

    def error(model):
        features = model.transform(held)
        return np.linalg.norm(exact - features @ features.T) / np.linalg.norm(exact)

    ours = KernelFeatures(gamma=0.1, n_components=300, random_state=0).fit(X)
    for count in (300, 1200):
        peer = Nystroem(gamma=0.1, n_components=count, random_state=0).fit(X)
        print(f"Nystroem with {count}: error {error(peer):.1e}; ours with 300: {error(ours):.1e}")
        if count == 300:
            race(
                targets,
                "Nystroem(300)",
                lambda: ours.fit_transform(X),
                lambda p=peer: p.fit_transform(X),
            )
        if error(peer) <= error(ours):
            break
    race(
        targets,
        f"Nystroem({count})",
        lambda: ours.fit_transform(X),
        lambda: peer.fit_transform(X),
        1,
    )


def regression(targets):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50_000, 400)) + 1
    y = X.sum(axis=1) + rng.standard_normal(len(X))
    ours, peer = SketchedRegression(random_state=0).fit(X, y), LinearRegression().fit(X, y)
    targets.at_most("coefficients' distance", np.abs(ours.coef_ - peer.coef_).max(), 1e-10)
    race(targets, "LinearRegression", lambda: ours.fit(X, y), lambda: peer.fit(X, y), 1)
    # The normal equations lose twice the digits, which this well-conditioned X can spare.
    normal = Ridge(1.0, solver="cholesky")
    for tol in (None, 0.05):
        ours.set_params(alpha=1.0, tol=tol)
        race(
            targets, f"Ridge, ours with tol={tol}", lambda: ours.fit(X, y), lambda: normal.fit(X, y)
        )


if __name__ == "__main__":
    main("scikit-learn estimators", [svd, kernel, regression], ["scikit-learn"])
