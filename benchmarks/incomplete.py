"""PCA with gaps against statsmodels and refilling, in batches against IncrementalPCA, and with
weights against xeofs.
"""

import warnings

import numpy as np
import sklearn.decomposition
import statsmodels.multivariate.pca
import xarray as xr

from sublinalg_pca import pca
from sublinalg_sklearn import PCA

import datasets
from harness import main, once, timed


def variances(data, rank):
    return np.linalg.eigvalsh(np.cov(data.T))[::-1][:rank]


def worst(found, exact):
    return float(np.abs(found / exact - 1).max())


def race_fill_em(targets, share, limit):
    whole = datasets.images()[:10_000]
    exact = variances(whole, 10)
    data = np.where(np.random.default_rng(0).random(whole.shape) < share, np.nan, whole)
    seconds, ours = timed(lambda: pca(data, rank=10, missing="estimate", rng=0), 3)
    # Its default, a whole SVD, is slower.
    how = {"standardize": False, "missing": "fill-em", "method": "eig"}
    with warnings.catch_warnings(action="ignore"):
        peer, theirs = once(lambda: statsmodels.multivariate.pca.PCA(data, 10, **how))
    targets.faster(f"{share:.0%} missing", seconds, "statsmodels", peer, 10)
    print(f"its variances are {worst(theirs.eigenvals / (len(data) - 1), exact):.1%} off")
    targets.at_most("error of our variances", worst(ours.explained_variance, exact), limit)


def scattered(targets):
    race_fill_em(targets, 0.3, 0.015)


def mostly_missing(targets):
    race_fill_em(targets, 0.7, 0.04)


def refilled(data, rank):
    """Fill from the leading components and repeat, until the gaps change by under 1e-4."""
    gaps = np.isnan(data)
    x = np.where(gaps, np.nanmean(data, axis=0), data)
    while True:
        moved = x - (mean := x.mean(axis=0))
        axes = np.linalg.eigh(moved.T @ moved)[1][:, -rank:]
        before, x[gaps] = x[gaps], (moved @ axes @ axes.T + mean)[gaps]
        if np.linalg.norm(x[gaps] - before) < 1e-4 * np.linalg.norm(before):
            return x


def squares(targets):
    whole = datasets.images()[:10_000]
    top, left = np.random.default_rng(0).integers(19, size=(2, len(whole), 1, 1))
    down, across = np.indices((28, 28))
    gaps = (down >= top) & (down < top + 10) & (across >= left) & (across < left + 10)
    data = np.where(gaps := gaps.reshape(whole.shape), np.nan, whole)
    seconds, ours = once(lambda: pca(data, rank=10, missing="estimate", rng=0).fill(data))
    peer, theirs = once(lambda: refilled(data, 10))
    errors = [np.sqrt(np.mean((one - whole)[gaps] ** 2)) for one in (ours, theirs)]
    print(
        f"\nsquares: {errors[0]:.5f} in {seconds:.1f} s; refilling {errors[1]:.5f} in {peer:.1f} s"
    )
    targets.at_most("error in the gaps over that of refilling", errors[0] / errors[1], 1)


def ranks(targets):
    found = []
    for rng in map(np.random.default_rng, range(20)):
        data = rng.standard_normal((1000, 8)) @ rng.standard_normal((8, 100))
        data += rng.standard_normal(data.shape)
        data[rng.random(data.shape) < 0.3] = np.nan
        found.append(pca(data, rank="cv", missing="estimate", rng=rng).rank)
    targets.at_least("of 20 seeds, those that find rank 8", found.count(8), 19)


def batches(targets):
    whole = datasets.images()

    def fitted(model):
        for batch in np.split(whole, 60):
            model.partial_fit(batch)
        return model

    seconds, ours = timed(lambda: fitted(PCA(50, random_state=0)), 1)
    peer, theirs = once(lambda: fitted(sklearn.decomposition.IncrementalPCA(50)))
    errors = [worst(one.explained_variance_, variances(whole, 50)) for one in (ours, theirs)]
    print(
        f"\nbatches: {seconds:.2f} s, {errors[0]:.1e}; IncrementalPCA {peer:.1f} s, {errors[1]:.1e}"
    )
    print(f"stated, at most {ours.report_.truncation / ours.explained_variance_[-1]:.1e}")
    targets.at_least("times faster than IncrementalPCA", peer / seconds, 5)
    targets.at_most("error of the variances over its", errors[0] / errors[1], 1)


def weighted(targets):
    """The images stand for 2,000 months on a grid of the globe, with some land."""
    import xeofs

    places = {"time": np.arange(2000), "lat": np.linspace(-87, 87, 28), "lon": np.arange(28) * 12.0}
    field = xr.DataArray(datasets.images()[:2000].reshape(-1, 28, 28), places)
    field[:, 5:9, 3:12] = np.nan
    areas = np.cos(np.deg2rad(field.lat))
    # A component has half the digits of its value, so six need a finer goal than the default.
    ours = pca(field, rank=10, column_weights=areas, value_tol=1e-14, rng=0).to_xarray()
    theirs = xeofs.single.EOF(10, use_coslat=True, solver="full").fit(field, "time")
    signs = np.sign((ours.scores.values * theirs.scores().values.T).sum(axis=0))
    pairs = {
        "variances": (ours.explained_variance, theirs.explained_variance()),
        "components": (ours.components * areas**0.5 * signs[:, None, None], theirs.components()),
        "scores": ((ours.scores * signs).T, theirs.scores()),
    }
    for name, (one, other) in pairs.items():
        gap = np.nanmax(np.abs(one.values - other.values)) / np.nanmax(np.abs(other.values))
        targets.at_most(f"difference from xeofs's {name}", gap, 1e-6)


if __name__ == "__main__":
    main(
        "PCA with gaps, weights and batches",
        [scattered, mostly_missing, squares, ranks, batches, weighted],
        ["statsmodels", "scikit-learn", "xeofs"],
    )
