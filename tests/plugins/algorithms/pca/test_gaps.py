"""Data with scattered gaps, against the complete data and the conditional means of a Gaussian."""

import dask.array
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_wine

import sublinalg as sla
from sublinalg_pca import pca

from support import DTYPES, as_function, gaussian, skew


def planted(m=600, n=40, rank=4, noise=0.1, dtype="float64", seed=0):
    scores = gaussian((m, rank), dtype, seed) * np.linspace(1, 0.4, rank)
    signal = scores @ gaussian((rank, n), dtype, seed + 100) + 5
    return (signal + noise * gaussian((m, n), dtype, seed + 200)).astype(dtype)


def holed(values, share=0.3, seed=1):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


def variances(values, weights=None):
    return np.linalg.eigvalsh(np.cov(values.T, aweights=weights))[::-1]


WHOLE = planted()
GAPPY = holed(WHOLE)
FITTED = pca(GAPPY, rank=4, missing="estimate", rng=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("share", [0.001, 0.3, 0.6])
def test_the_variances_are_those_of_the_complete_data(dtype, share):
    whole = planted(dtype=dtype)
    gappy = holed(whole, share)
    before = gappy.copy()
    found = pca(gappy, rank=4, missing="estimate", rng=0)
    assert_allclose(found.explained_variance, variances(whole)[:4], rtol=0.01)
    assert found.total_variance == pytest.approx(variances(whole).sum(), rel=0.01)
    assert skew(found.components.T) < 1e-5
    assert found.components.dtype == found.scores.dtype == found.fill(gappy).dtype == dtype
    assert_allclose(found.transform(gappy), found.scores, atol=0.02)
    assert_array_equal(gappy, before)
    assert (found.report.gaps, found.report.converged) == (np.isnan(gappy).sum(), True)


def test_real_digits_get_their_variances_or_a_warning():
    whole = load_digits().data
    with pytest.warns(sla.AccuracyWarning, match="too large"):
        sparse = pca(holed(whole, 0.6), rank=8, missing="estimate", rng=0)
    found = pca(gappy := holed(whole), rank=8, missing="estimate", rng=0)
    for one in (sparse, found):
        error = np.abs(one.explained_variance / variances(whole)[:8] - 1).max()
        assert error / 1.5 < 2 * one.report.value_error < 3 * error
    assert error < 0.06
    gaps = np.isnan(gappy)
    missed, spread = (found.fill(gappy) - whole)[gaps], (whole - whole.mean(axis=0))[gaps]
    truth = np.linalg.norm(missed) / np.linalg.norm(spread)
    assert found.report.gap_error == pytest.approx(truth, rel=0.06)
    assert found.report.check == "held-out"


@pytest.mark.parametrize("size", [1e-120, 1e120])
def test_the_unit_does_not_matter(size):
    found = pca(size * GAPPY, rank=4, missing="estimate", rng=0)
    assert_allclose(found.explained_variance / size**2, FITTED.explained_variance, rtol=1e-6)
    assert_allclose(found.fill(size * GAPPY) / size, FITTED.fill(GAPPY), atol=1e-6)


def test_the_check_of_a_small_table_is_not_left_to_chance():
    data = holed(planted(12, 4, 1), 0.1)
    errors = [pca(data, rank=1, missing="estimate", rng=seed).report.gap_error for seed in range(8)]
    assert 0 < max(errors) < 2 * min(errors)


def test_constant_data_has_no_variance():
    found = pca(0 * GAPPY + 3, rank=1, missing="estimate", rng=0)
    assert (found.explained_variance[0], found.total_variance) == (0, 0)
    assert_allclose(found.fill(0 * GAPPY[0] + 3), 3)


def test_exact_low_rank_is_recovered():
    whole = planted(noise=0)
    assert_allclose(
        pca(holed(whole), missing="estimate", rng=0).fill(holed(whole)), whole, atol=1e-5
    )


def in_hdf5(values, folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("A", data=values, chunks=(64, 16))
    return folder / "a.h5"


def in_csv(values, folder):
    pd.DataFrame(values).add_prefix("c").to_csv(folder / "a.csv", index=False)
    return folder / "a.csv"


@pytest.mark.parametrize(
    "form",
    [
        lambda a, _: np.ma.masked_array(np.nan_to_num(a, nan=1e20), np.isnan(a)),
        lambda a, _: pd.DataFrame(a),
        lambda a, _: xr.DataArray(a),
        lambda a, _: as_function(a),
        lambda a, _: dask.array.from_array(a, (200, 16)),
        in_hdf5,
        in_csv,
    ],
)
def test_every_source(form, tmp_path):
    source = form(GAPPY, tmp_path)
    found = pca(source, rank=4, missing="estimate", rng=0)
    assert_allclose(found.explained_variance, FITTED.explained_variance, rtol=1e-8)
    assert_allclose(np.asarray(found.fill(source)), FITTED.fill(GAPPY), rtol=1e-7)


def test_a_table_is_streamed(tmp_path, monkeypatch):
    table = pd.DataFrame(holed(planted(20_000, 10, 2))).add_prefix("c").dropna(how="all")
    table.assign(kind=np.resize(["a", "b"], len(table))).to_parquet(
        tmp_path / "a.parquet", index=False, row_group_size=2000
    )
    expected = pca(table, rank=2, missing="estimate", check=None, rng=0)
    monkeypatch.setattr("sublinalg_files._tables._assembly.memory_limit", lambda: 2**20)
    found = pca(tmp_path / "a.parquet", rank=2, missing="estimate", color="kind", check=None, rng=0)
    assert found.report.bytes_read > 1.5 * (tmp_path / "a.parquet").stat().st_size
    assert_allclose(found.explained_variance, expected.explained_variance, rtol=1e-8)


def test_a_gap_gets_its_conditional_mean():
    found = pca(WHOLE[:, :6], rng=0)
    row, covariance = WHOLE[0, :6].copy(), np.cov(WHOLE[:, :6].T)
    known = np.linalg.solve(covariance[2:, 2:], row[2:] - found.mean[2:])
    row[:2] = np.nan
    expected = found.mean[:2] + covariance[:2, 2:] @ known
    assert_allclose(found.fill(row[None])[0, :2], expected, rtol=1e-9)
    assert_allclose(found.transform(row), found.transform(found.fill(row[None])), atol=1e-9)
    with pytest.raises(sla.InputError, match="is nan"):
        found.transform(row, missing="refuse")
    with pytest.raises(sla.InputError, match="inf"):
        found.transform(np.nan_to_num(row, nan=np.inf))


def test_fill_keeps_the_type_and_what_is_present():
    wine = load_wine(as_frame=True).data
    table = pd.DataFrame(holed(wine.to_numpy(), 0.1), wine.index + 7, wine.columns)
    found = pca(table, rank=3, scale=True, missing="estimate", rng=0)
    given = table.iloc[:, ::-1].astype({"hue": "float32"}).assign(note="text", count=2**60 + 1)
    filled = found.fill(given)
    pd.testing.assert_frame_equal(filled.where(given.notna()), given)
    assert filled.notna().all(axis=None)
    assert given.isna().any(axis=None)
    for convert in (pl.from_pandas, lambda x: pa.Table.from_pandas(x, preserve_index=False)):
        other = found.fill(convert(table))
        assert type(other) is type(convert(table))
        assert_allclose(other.to_pandas(), filled[table.columns], rtol=1e-6)
    coded = FITTED.fill(np.nan_to_num(GAPPY, nan=-999), missing_values=-999)
    assert_array_equal(coded, FITTED.fill(GAPPY))
    assert_array_equal(coded[~np.isnan(GAPPY)], WHOLE[~np.isnan(GAPPY)])


def test_a_field_keeps_its_land_and_its_axes():
    values = GAPPY.reshape(600, 5, 8).copy()
    values[:, 0, 0] = values[3] = np.nan
    places = {"time": np.arange(600), "lat": np.arange(5.0), "lon": np.arange(8.0)}
    field = xr.DataArray(values, places, attrs={"units": "K"}).transpose("lat", "time", "lon")
    found = pca(field, rank=4, missing="estimate", rng=0)
    filled = found.fill(field)
    assert (filled.dims, filled.attrs) == (field.dims, field.attrs)
    assert int(filled.isnull().sum()) == 600 + 39
    assert np.nanmax(abs(filled.transpose("time", ...) - WHOLE.reshape(600, 5, 8))) < 0.7
    upside_down = field.isel(lat=slice(None, None, -1))
    xr.testing.assert_allclose(found.fill(upside_down).sortby("lat"), filled)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share", [0, 0.3])
def test_the_rank_is_chosen_by_held_out_entries(seed, share):
    data = holed(planted(400, 40, 8, 0.3, seed=seed), share)
    found = pca(data, rank="cv", missing="estimate" if share else None, rng=seed)
    assert found.rank == 8
    assert found.curve[8] < found.curve[7] < found.curve[0] == 1
    assert found.report.stack.to_dict()["rank"] == "cv"
    assert (found.report.method == "em") == bool(share)


def test_a_share_of_the_variance():
    shares = np.cumsum(variances(WHOLE)) / variances(WHOLE).sum()
    wanted = shares[1:3].mean()
    assert pca(GAPPY, variance=wanted, missing="estimate", rng=0).rank == 3
    with pytest.warns(sla.AccuracyWarning, match="2 components explain"):
        pca(GAPPY, variance=wanted, rank=2, missing="estimate", rng=0)


def test_weights_and_scale_hold_with_gaps():
    rng = np.random.default_rng(0)
    rows, cols = rng.uniform(0.1, 3, 600), rng.uniform(0.5, 2, 40)
    how = {"rank": 4, "weights": rows, "column_weights": cols, "scale": True, "rng": 0}
    found, whole = pca(GAPPY, missing="estimate", **how), pca(WHOLE, **how)
    assert_allclose(found.explained_variance, whole.explained_variance, rtol=0.06)
    assert skew((found.components * cols**0.5).T) < 1e-12
    assert np.abs(found.fill(GAPPY) - WHOLE).mean() < 0.05


def test_too_little_data_gets_a_warning():
    for where, text in (((7, slice(2, None)), "1 row has"), ((slice(3, None), 7), "1 column has")):
        data = WHOLE.copy()
        data[where] = np.nan
        with pytest.warns(sla.AccuracyWarning, match=f"{text} too few entries"):
            found = pca(data, rank=4, missing="estimate", rng=0)
        assert found.report.converged is False
        assert_allclose(found.explained_variance, variances(WHOLE)[:4], rtol=0.15)
    data = WHOLE.copy()
    data[:300, :20] = data[300:, 20:] = np.nan
    with pytest.warns(sla.AccuracyWarning, match="2 groups that share no row"):
        pca(data, rank=2, missing="estimate", rng=0)


def test_approximate():
    found = sla.approximate(GAPPY, missing="estimate", rng=0)
    error = np.linalg.norm((found.to_dense() - WHOLE)[np.isnan(GAPPY)])
    assert found.rank == 5
    assert found.report.error == pytest.approx(error / np.linalg.norm(WHOLE[np.isnan(GAPPY)]), 0.1)
    assert sla.approximate(GAPPY, tol=0.05, missing="estimate", rng=0).report.converged
    with pytest.warns(sla.AccuracyWarning, match="above tol=0.001"):
        sla.approximate(GAPPY, tol=0.001, missing="estimate", rng=0)
    assert sla.approximate(WHOLE, rank=2, missing="estimate").report.method != "em"


@pytest.mark.parametrize(
    ("run", "text"),
    [
        (lambda: pca(GAPPY, rank="cv"), 'missing="estimate"'),
        (lambda: pca(WHOLE, rank="cv", variance=0.5), "Keep one"),
        (lambda: pca(WHOLE, rank="best"), "rank"),
        (lambda: pca(GAPPY, missing="estimate", algorithm="subspace-iteration"), "cannot fit"),
        (lambda: pca(GAPPY, rank=30, missing="estimate", memory="1MiB"), "Lower `rank`"),
        (lambda: pca(np.full((4, 4), np.nan), missing="estimate"), "Every entry"),
        (lambda: pca(np.where(WHOLE > 9, np.inf, GAPPY), missing="estimate"), "inf"),
        (lambda: sla.cur(GAPPY, missing="estimate"), "Only pca and approximate"),
    ],
)
def test_refusals(run, text):
    with pytest.raises(sla.InputError, match=text):
        run()
