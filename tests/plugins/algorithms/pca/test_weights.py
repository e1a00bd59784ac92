"""Weights, axes and updates, against the eigenvalues of `numpy.cov`."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_iris

import sublinalg as sla
from sublinalg import testing
from sublinalg_cli import main
from sublinalg_pca import pca
from sublinalg_plots import plot

from support import DTYPES, FORMS, gaussian

DIGITS = load_digits().data
IRIS = load_iris(as_frame=True).data.assign(kind=np.repeat(["$a$", "b", "c"], 50))


def falling(m=300, n=24, dtype="float64"):
    return (gaussian((m, n), dtype) * 0.8 ** np.arange(n) @ gaussian((n, n), dtype, 1) + 3).astype(
        dtype
    )


def mass(n):
    return scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def assert_agrees(found, data, weights=None, metric=None, scale=False, rtol=1e-5):
    """C M v = variance v, for the covariance C."""
    k, n = found.rank, data.shape[1]
    metric = np.eye(n) if metric is None else metric
    covariance = np.cov(data.T, aweights=weights).conj()
    spreads = np.sqrt(covariance.diagonal().real) if scale else np.ones(n)
    covariance /= np.outer(spreads, spreads)
    values = np.sort(scipy.linalg.eigvals(covariance @ metric).real)[::-1]
    components = found.components.reshape(k, -1)
    assert_allclose(found.explained_variance, values[:k], rtol=rtol)
    assert found.total_variance == pytest.approx(values.sum(), rel=rtol)
    assert_allclose(components @ metric @ components.conj().T, np.eye(k), atol=10 * rtol)
    assert_allclose(
        components @ metric @ covariance / values[:k, None], components, atol=100 * rtol
    )
    moved = (data - np.average(data, 0, weights)) / spreads
    scores = (moved @ metric @ components.conj().T)[-len(found.scores) :]
    assert_allclose(found.scores, scores, atol=100 * rtol * np.abs(scores).max())


def metrics(n):
    areas = np.append([0, 1e-17], np.linspace(0.1, 2, n - 2))
    return {
        "none": (None, None),
        "areas": (areas, np.diag(areas)),
        "mass": (mass(n), mass(n).toarray()),
    }


@pytest.mark.parametrize("form", [*FORMS.values(), lambda a: dask.array.from_array(a, 100)])
@pytest.mark.parametrize("metric", metrics(3))
@pytest.mark.parametrize("shape", [(300, 24), (20, 150)])
def test_weights(form, metric, shape):
    data, (given, dense) = falling(*shape), metrics(shape[1])[metric]
    weights = np.append(0, np.linspace(0.1, 3, len(data) - 1))
    found = pca(form(data), rank=3, weights=weights, column_weights=given, rng=0)
    assert_agrees(found, data, weights, dense)
    assert_allclose(found.transform(data), found.scores, atol=1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("metric", ["areas", "mass"])
def test_column_weights_in_each_dtype(dtype, metric):
    data, (given, dense) = falling(dtype=dtype), metrics(24)[metric]
    found = pca(data, rank=3, column_weights=given, scale=True, rng=0)
    assert_agrees(found, data, None, dense, scale=True)
    assert found.components.dtype == dtype
    testing.check(found)


def test_a_large_sparse_matrix_with_weights():
    data = scipy.sparse.random_array((400, 1500), density=0.02, rng=0).tocsr()
    weights = np.linspace(0.01, 3, 400)
    moved = (data.toarray() - np.average(data.toarray(), 0, weights)) * weights[:, None] ** 0.5
    values = scipy.linalg.svdvals(moved)[:3] ** 2 / (
        weights.sum() - weights @ weights / weights.sum()
    )
    assert_allclose(pca(data, rank=3, weights=weights, rng=0).explained_variance, values, rtol=2e-6)


def field():
    places = {
        "time": pd.date_range("2000", periods=60, freq="MS"),
        "lat": np.linspace(90, -60, 4),
        "lon": np.arange(6) * 60.0,
    }
    array = xr.DataArray(falling(60).reshape(60, 4, 6), places, name="t")
    array[:, 1, 2] = np.nan
    return array


def test_a_weighted_field_comes_back_with_its_coordinates(tmp_path):
    array = field().transpose("lon", "lat", "time")
    areas = np.cos(np.deg2rad(array.lat))
    pca(array, rank=3, column_weights=areas.sortby("lat"), rng=0).save(tmp_path / "p")
    found = sla.load(tmp_path / "p").to_xarray()
    assert (found.components.dims, found.scores.dims) == (
        ("component", "lon", "lat"),
        ("time", "component"),
    )
    for name in array.dims:
        assert_array_equal(found[name], array[name])
    assert_allclose((found.components**2 * areas).sum(["lat", "lon"]), 1)
    scores = ((array - array.mean("time")) * areas * found.components).sum(["lat", "lon"])
    xr.testing.assert_allclose(scores, found.scores, atol=1e-9)
    flat = (array * areas**0.5).stack(cell=["lat", "lon"]).dropna("cell")
    assert_allclose(found.explained_variance, np.linalg.eigvalsh(np.cov(flat.T))[:-4:-1])


@pytest.mark.parametrize("samples", [("lat", "lon"), [1, -1], "lat,lon"])
def test_samples_along_several_axes(samples):
    array = field().fillna(0)
    weights = np.arange(1.0, 25).reshape(4, 6)
    found = pca(array, rank=2, samples=samples, weights=weights, rng=0)
    assert_agrees(found, array.values.reshape(60, 24).T, weights.ravel())
    assert found.to_xarray("scores").dims == ("lat", "lon", "component")
    assert_array_equal(found.to_xarray("loadings").time, array.time)
    assert_allclose(found.transform(array), found.scores, atol=1e-9)
    testing.check(found)


@pytest.mark.parametrize("has_coordinates", [True, False])
def test_further_samples_are_matched_by_the_names_of_their_axes(has_coordinates):
    array = xr.DataArray(falling(60, 9).reshape(60, 3, 3), dims=["run", "y", "x"])
    array = array.assign_coords(x=range(3), y=range(3)) if has_coordinates else array
    found, turned = pca(array, rank=2, rng=0), array.transpose("x", "run", "y")
    assert_allclose(found.transform(turned), found.scores, atol=1e-9)
    assert_allclose(found.update(turned).scores, found.update(array).scores)
    gappy = turned.where(turned < 5)
    xr.testing.assert_allclose(
        found.fill(gappy).transpose(*array.dims), found.fill(gappy.transpose(*array.dims))
    )


def test_the_weights_of_samples_broadcast_by_name():
    array = field().fillna(0)
    found = pca(array, rank=2, samples=["lon", "lat"], weights=array.lat + 61, rng=0)
    assert_agrees(found, array.values.T.reshape(24, 60), np.tile(array.lat + 61, 6))


def test_samples_along_the_columns():
    data = falling()
    found = pca(data.T, rank=2, samples=1, rng=0)
    assert_agrees(found, data)
    gappy = np.where(np.eye(24, 300), np.nan, data.T)
    assert_allclose(found.fill(gappy), pca(data, rank=2, rng=0).fill(gappy.T).T)


def test_the_command_writes_netcdf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = field()
    array[5, 0, 0] = np.nan
    array.to_netcdf("t.nc", engine="scipy")
    (areas := np.cos(np.deg2rad(array.lat))).rename("area").to_netcdf("w.nc", engine="scipy")
    flags = "--rank 2 --missing estimate --column-weights w.nc --samples time --seed 0"
    with pytest.raises(SystemExit, match="0"):
        main(f"pca t.nc {flags} --loadings e.nc --scores s.nc --plot p.png".split())
    expected = pca(array, rank=2, missing="estimate", column_weights=areas, rng=0).to_xarray()
    xr.testing.assert_allclose(xr.load_dataarray("e.nc", engine="scipy"), expected.components)
    xr.testing.assert_allclose(xr.load_dataarray("s.nc", engine="scipy"), expected.scores)


def test_columns_that_weigh_and_colour_are_not_analysed(tmp_path):
    table = IRIS.assign(w=np.linspace(1, 2, 150))
    table.iloc[3, 0] = table.iloc[9, -1] = np.nan
    table.to_csv(tmp_path / "a.csv", index=False)
    kept = table.dropna()
    stack = sla.Stack("pca", tmp_path / "a.csv", weights="w", color="kind", missing="drop", rank=2)
    by_data = pca(table.iloc[:, :4], weights=table.w, color=table.kind, missing="drop", rank=2)
    for found in (stack.run(), stack.run().report.stack.run(), by_data):
        assert_agrees(found, kept.iloc[:, :4].to_numpy(), kept.w)
        groups = found.charts()[-1]["points"]
        assert {key: np.isfinite(x).sum() for key, x in groups.items()} == {
            "$a$": 48,
            "b": 50,
            "c": 50,
        }
    testing.check(by_data)


def test_a_row_may_lack_its_colour():
    table = IRIS.assign(kind=IRIS.kind.mask(IRIS.index == 3))
    assert np.isfinite(pca(table, color="kind").charts()[-1]["points"]["missing"]).sum() == 1


def test_plots():
    def texts(figure):
        return {text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text"))}

    assert {"$a$", "kind", "sepal width (cm)"} <= texts(plot(pca(IRIS, color="kind", scale=True)))
    shaded = plot(pca(DIGITS[:100], rank="cv", color=np.arange(100.0), rng=0))
    assert "Error at held-out entries" in texts(shaded)
    assert_array_equal(shaded.axes[2].collections[0].get_array(), np.arange(100))
    found = pca(field().transpose("time", "lon", "lat"), rank=2)
    _, first, series, *others = plot(found).axes
    assert (first.get_xlabel(), series.get_xlabel(), len(others)) == ("lon", "time", 2)
    assert_array_equal(first.collections[0].get_array().filled(np.nan), found.components[0].T)
    assert_array_equal(series.lines[0].get_ydata(), found.scores[:, 0])


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(("metric", "scale"), [("none", False), ("areas", True), ("mass", False)])
@pytest.mark.parametrize("n", [24, 200])
def test_an_update_is_exact_where_nothing_was_cut(dtype, metric, scale, n, tmp_path):
    data = (falling(90, 8, dtype) @ gaussian((8, n), dtype, 2)).astype(dtype)
    weights, (given, dense) = np.linspace(0.5, 2, 90), metrics(n)[metric]
    found = pca(data[:20], rank=9, weights=weights[:20], column_weights=given, scale=scale, rng=0)
    for rows in (slice(20, 21), slice(21, 50), slice(50, 90)):
        found.save(tmp_path / "p")
        found = sla.load(tmp_path / "p").update(data[rows], weights=weights[rows], rank=4)
    assert_agrees(found, data, weights, dense, scale)
    assert (found.shape, len(found.scores), found.components.dtype) == (data.shape, 40, dtype)
    assert found.report.value_error < 1e-4
    testing.check(found)


@pytest.mark.parametrize("batch", [3, 200])
@pytest.mark.parametrize("center", [True, False])
def test_the_truncation_bounds_what_is_lost(batch, center):
    data = DIGITS[np.argsort(load_digits().target[:900])]
    found = pca(data[:100], rank=5, center=center, rng=0)
    for top in range(100, 900, batch):
        found = found.update(data[top : top + batch])
    exact = pca(data, rank=5, center=center)
    lacking = exact.explained_variance - found.explained_variance
    assert 0 < lacking.min() < lacking.max() < found.report.truncation
    assert (lacking < 0.06 * exact.explained_variance).all()
    assert found.total_variance == pytest.approx(exact.total_variance)
    assert_allclose(
        pickle.loads(pickle.dumps(found)).update(data[:9]).scores, found.update(data[:9]).scores
    )


def test_an_update_follows_labels_levels_and_land():
    table = IRIS.sample(frac=1, random_state=0).assign(constant=1.0)
    later = table[100:].query("kind != 'b'").assign(constant=lambda x: np.arange(len(x)))
    first = pca(table[:100], categorical="kind", scale=True)
    found = first.update(later.iloc[:, ::-1], rank=7)
    whole = pca(pd.concat([table[:100], later]), categorical="kind", scale=True)
    assert_allclose(found.explained_variance, whole.explained_variance, atol=1e-10)
    assert found.frame("scores").index.equals(later.index)
    array = field()
    array[50] = np.nan
    found, whole = pca(array[:40]).update(array[40:]).to_xarray(), pca(array).to_xarray()
    xr.testing.assert_allclose(found.components[:5], whole.components[:5], atol=1e-9)
    xr.testing.assert_allclose(found.scores[:, :5], whole.scores[40:, :5], atol=1e-9)


@pytest.mark.parametrize(
    ("run", "text"),
    [
        (lambda a: pca(a, weights=-np.ones(300)), "not negative"),
        (lambda a: pca(a, weights=np.ones(5)), "one for each row"),
        (lambda a: pca(a, weights=np.eye(300)[0]), "two rows with a weight"),
        (lambda a: pca(pd.DataFrame(a), weights=pd.Series(np.ones(300))[::-1]), "different orders"),
        (lambda a: pca(IRIS, color="kinds"), "kind"),
        (lambda a: pca(a, column_weights=np.ones(5)), "do not broadcast"),
        (
            lambda a: pca(a, column_weights=mass(24) - 3 * scipy.sparse.eye_array(24)),
            "positive definite",
        ),
        (lambda a: pca(field(), column_weights=field().time.dt.month), "has the axis 'time'"),
        (lambda a: pca(field(), column_weights=field().lon[1:]), "lacks a label"),
        (lambda a: pca(field(), samples="depth"), "no axis 'depth'"),
        (lambda a: pca(a, samples=[0, 1]), "leaves none"),
        (lambda a: pca(a).update(a[:, 1:]), "24 that were fitted"),
        (lambda a: pca(a).update(np.where(np.eye(300, 24), np.nan, a)), "complete rows"),
        (lambda a: pca(a).update(a, rank=25), "at most 24"),
        (lambda a: pca(a, weights=np.ones(300)).update(a), "had weights"),
    ],
)
def test_refusals(run, text):
    with pytest.raises(sla.InputError, match=text):
        run(falling())
