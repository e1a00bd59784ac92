"""`pca` against LAPACK's SVD of the centred matrix."""

import tracemalloc

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_wine

import sublinalg as sla
from sublinalg_pca import pca
from sublinalg_pca._centred import centred

from support import DTYPES, FORMS, Counting, as_operator, gaussian, skew, with_spectrum

DIGITS = load_digits().data
WINE = load_wine(as_frame=True).data


def exact(dense, center=True, scale=False):
    """The variances, the components and the matrix that they belong to."""
    moved = np.asarray(dense).astype(np.result_type(np.asarray(dense), float))
    if center:
        moved = moved - moved[0]
        moved -= moved.mean(axis=0)
    if scale:
        spreads = np.linalg.norm(moved, axis=0) / np.sqrt(len(moved) - 1)
        moved /= np.where(spreads > 0, spreads, 1)
    _, values, vh = np.linalg.svd(moved, full_matrices=False)
    return values**2 / (len(moved) - 1), vh, moved


def assert_agrees(found, dense, rtol=2e-6, **how):
    variances, vh, moved = exact(dense, **how)
    k, components = found.rank, np.asarray(found.components)
    assert_allclose(found.explained_variance, variances[:k], rtol=rtol)
    assert_allclose(found.explained_variance_ratio, variances[:k] / variances.sum(), rtol=rtol)
    assert_allclose(np.abs(np.sum(components * vh[:k].conj(), axis=1)), 1, atol=100 * rtol)
    assert skew(components.T) < rtol
    scores = moved @ components.conj().T
    assert np.linalg.norm(np.asarray(found.scores) - scores) <= rtol * np.linalg.norm(scores)
    largest = np.take_along_axis(components, np.abs(components).argmax(axis=1)[:, None], 1)
    assert_allclose(largest, np.abs(largest), rtol=rtol)


def in_hdf5(dense, folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("A", data=dense, chunks=True)
    return folder / "a.h5"


def in_h5ad(dense, folder):
    rows = scipy.sparse.csr_array(dense)
    with h5py.File(folder / "a.h5ad", "w") as file:
        file.attrs["encoding-type"] = "anndata"
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": rows.shape})
        for name in ("data", "indices", "indptr"):
            group[name] = getattr(rows, name)
    return folder / "a.h5ad"


def in_npy(dense, folder):
    np.save(folder / "a.npy", dense)
    return folder / "a.npy"


SOURCES = {name: lambda a, _, form=form: form(a) for name, form in FORMS.items()} | {
    "fortran": lambda a, _: np.asfortranarray(a),
    "csc": lambda a, _: scipy.sparse.csc_array(a),
    "dask": lambda a, _: dask.array.from_array(a, (700, 700)),
    "hdf5": in_hdf5,
    "h5ad": in_h5ad,
    "npy": in_npy,
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("wide", "how"),
    [(False, {}), (False, {"scale": True}), (True, {"scale": True}), (True, {"center": False})],
)
def test_every_source_gives_lapack_s_answer(source, wide, how, tmp_path):
    dense = DIGITS.T.copy() if wide else DIGITS
    found = pca(SOURCES[source](dense, tmp_path), rank=6, rng=0, **how)
    assert_agrees(found, dense, **how)
    assert found.report.converged
    assert found.report.error**2 == pytest.approx(1 - found.explained_variance_ratio.sum(), rel=0.3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["array", "sparse"])
def test_dtypes_are_kept(dtype, form):
    dense = with_spectrum((300, 80), 0.9 ** np.arange(80), dtype) + gaussian(80, dtype) / 50
    found = pca(FORMS[form](dense), rank=5, rng=0)
    assert found.components.dtype == found.scores.dtype == dtype
    assert_agrees(found, dense, rtol=2e-5)
    assert_allclose(found.transform(FORMS[form](dense)), found.scores, atol=1e-5)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_huge_mean_costs_no_digits(source, dtype, tmp_path):
    """The truth is that of the rounded data."""
    noise = gaussian((3000, 40)) * 0.9 ** np.arange(40)
    dense = (noise + (1e8 if dtype == "float64" else 1e5) * np.linspace(1, 2, 40)).astype(dtype)
    dense[:, 3] = 1e8 + 8 * np.round(noise[:, 3])
    if (source, dtype) == ("operator", "float32"):  # its own products have lost them
        with pytest.warns(sla.AccuracyWarning, match="as a large mean does"):
            pca(as_operator(dense), rank=4, rng=0)
        return
    found = pca(SOURCES[source](dense, tmp_path), rank=4, rng=0)
    assert_agrees(found, dense, rtol=2e-5)
    assert_allclose(found.transform(dense[:50]), found.scores[:50], atol=1e-4)


@pytest.mark.parametrize(
    ("form", "algorithm"), [("array", "gram"), ("array", "lanczos"), ("sparse", "auto")]
)
def test_timestamps_beside_counts(algorithm, form):
    g = np.random.default_rng(0)
    dense = g.poisson(0.3 * 0.98 ** np.arange(120), (10_000, 120)).astype("float32")
    dense[:, 7] = 1e8 + 8 * g.poisson(0.02, 10_000)
    assert_agrees(pca(FORMS[form](dense), rank=5, algorithm=algorithm, rng=0), dense, rtol=2e-5)


def test_a_sparse_matrix_stays_sparse_and_untouched():
    a = scipy.sparse.random_array(
        (30_000, 20_000), density=2e-4, random_state=np.random.default_rng(0), format="csr"
    )
    a = scipy.sparse.csr_array(a * (1 + 30 / np.arange(1, 20_001)))
    before = a.copy()
    pca(a, rank=3, rng=0)  # compiles
    tracemalloc.start()
    found = pca(a, rank=3, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # of 4,800e6 for the dense one
    assert (a != before).nnz == 0
    mean = a.mean(axis=0)
    centred = scipy.sparse.linalg.LinearOperator(
        a.shape, lambda x: a @ x - mean @ x, lambda y: a.T @ y.ravel() - mean * y.sum(), dtype=float
    )
    values = scipy.sparse.linalg.svds(centred, 3, v0=np.ones(20_000))[1][::-1]
    assert_allclose(found.explained_variance, values**2 / 29_999, rtol=2e-6)


def test_repeated_entries_of_a_sparse_matrix_add_up():
    a = scipy.sparse.csr_array(([1.0, 2, 5, 1, -1], [0, 0, 1, 1, 0], [0, 2, 3, 5]), (3, 2))
    assert_agrees(pca(a, scale=True), a.toarray(), scale=True)


@pytest.mark.parametrize("scale", [False, True])
def test_a_smooth_function_is_not_read_whole(scale):
    def run(n, check):
        x = np.linspace(0, 1, n)
        counting = Counting(lambda i, j: 1e3 + np.exp(-8 * np.subtract.outer(x[i], x[j]) ** 2))
        matrix = sla.Matrix.from_function(counting, (n, n))
        return pca(matrix, rank=4, scale=scale, check=check, rng=0), counting

    found, counting = run(50_000, "auto")
    assert found.report.entries_read == counting.entries < 0.01 * 50_000**2
    assert found.report.moment_error < 1e-6
    found, counting = run(1000, "sampled")
    assert_agrees(found, counting.block(slice(None), slice(None)), rtol=1e-5, scale=scale)


def test_the_total_variance_of_a_large_operator_is_an_estimate():
    dense = with_spectrum((1300, 1100), 0.8 ** np.arange(60)) + 1
    found = pca(as_operator(dense), rank=20, rng=0)
    variances = exact(dense)[0]
    assert_allclose(found.explained_variance, variances[:20], rtol=2e-6)
    assert 0 < abs(found.total_variance / variances.sum() - 1) < 2 * found.report.moment_error
    with pytest.warns(sla.AccuracyWarning, match="are estimates"):
        pca(as_operator(dense), rank=1, rng=0)


@pytest.mark.parametrize("share", [0.05, 0.5, 0.9, 0.999, 1])
@pytest.mark.parametrize("form", ["array", "sparse"])
def test_the_fewest_components_that_explain_a_share(share, form):
    variances = exact(DIGITS)[0]
    needed = np.count_nonzero(np.cumsum(variances) / variances.sum() < share - 1e-12) + 1
    found = pca(FORMS[form](DIGITS), variance=share, rng=0)
    assert found.rank == needed
    assert_agrees(found, DIGITS)


def test_a_cap_that_misses_the_share_warns():
    with pytest.warns(sla.AccuracyWarning, match=r"2 components explain 28\.5%"):
        assert pca(DIGITS, variance=0.9, rank=2).report.converged is False


@pytest.mark.parametrize("form", FORMS)
def test_constant_columns_are_harmless(form):
    dense = np.column_stack([WINE, np.full(178, 0.1), np.zeros(178), np.tile([0.3, 0.1 + 0.2], 89)])
    found = pca(FORMS[form](dense), rank=4, scale=True, rng=0)
    assert_allclose(found.explained_variance, exact(WINE, scale=True)[0][:4], rtol=1e-6)
    assert_allclose(found.components[:, 13:], 0, atol=1e-12)
    assert found.report.constant_columns == 3
    assert found.total_variance == pytest.approx(13)


@pytest.mark.parametrize("form", FORMS)
def test_data_that_does_not_vary(form):
    found = pca(FORMS[form](np.full((9, 4), 0.7)), rank=2, rng=0)
    assert not found.explained_variance_ratio.any()
    assert not found.scores.any()
    assert skew(found.components.T) < 1e-14
    assert_allclose(found.inverse_transform(found.scores), 0.7)


def field():
    """60 months on a grid of 6 x 8, with land in one corner and a month that was lost."""
    values = (DIGITS[:60, 8:56] + gaussian((60, 48))).reshape(60, 6, 8)
    values[:, :2, :3] = values[17] = np.nan
    return values


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        lambda a: np.ma.MaskedArray(np.nan_to_num(a, nan=1e20), np.isnan(a)),
        xr.DataArray,
        lambda a: dask.array.from_array(a, (25, 3, 8)),
    ],
)
def test_a_field_with_a_land_mask(form):
    values = field()
    found = pca(form(values), rank=3, rng=0)
    sea, months = ~np.isnan(values[0]), np.arange(60) != 17
    variances, vh, _ = exact(values[months][:, sea])
    assert_allclose(found.explained_variance, variances[:3], rtol=1e-6)
    assert_allclose(np.abs(found.components[:, sea]), np.abs(vh[:3]), atol=1e-6)
    assert_array_equal(np.isnan(found.components), np.broadcast_to(~sea, (3, 6, 8)))
    assert_array_equal(np.isnan(found.scores).all(axis=1), ~months)
    assert (found.report.missing_rows, found.report.missing_columns) == (1, 6)
    assert_allclose(found.transform(form(values)), found.scores, atol=1e-9)
    whole = pca(form(values), scale=True, rng=0)
    assert_allclose(whole.inverse_transform(whole.scores), values, atol=1e-9)


def test_scattered_gaps_are_refused_until_they_are_dropped():
    values = field()
    values[5, 4, 4] = np.nan
    with pytest.raises(sla.InputError, match=r'1 entry is missing .* row 5.*missing="drop"'):
        pca(values)
    table = WINE.copy()
    table.iloc[5, 2] = np.nan
    with pytest.raises(sla.InputError, match='missing="drop"'):
        pca(table)
    found = pca(sla.as_matrix(table, missing="drop"), rank=2)
    assert_agrees(found, table.dropna())
    assert found.frame("scores").index.tolist() == table.dropna().index.tolist()


@pytest.mark.parametrize("suffix", [None, ".csv", ".parquet"])
def test_a_table_with_an_empty_column_and_row(suffix, tmp_path):
    table = WINE.assign(unmeasured=np.nan)
    table.iloc[9] = np.nan
    source = table if suffix is None else tmp_path / f"wine{suffix}"
    if suffix:
        getattr(table, f"to_{suffix[1:]}")(source, index=False)
    variances = exact(WINE.drop(index=9), scale=True)[0]
    for found in (
        pca(source, rank=2, scale=True),
        sla.Stack("pca", rank=2, scale=True).run(source),
    ):
        assert_allclose(found.explained_variance, variances[:2], rtol=1e-9)
        assert found.frame("loadings").loc["unmeasured"].isna().all()
        assert (found.report.missing_rows, found.report.missing_columns) == (1, 1)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_streamed_table_with_gaps(labelled, tmp_path, monkeypatch):
    monkeypatch.setattr("sublinalg_files._tables._assembly.memory_limit", lambda: 15_000)
    table = WINE.assign(unmeasured=np.nan).rename(index="wine {}".format)
    table.iloc[9] = np.nan
    table.to_csv(tmp_path / "wine.csv", index=labelled)
    with (tmp_path / "wine.csv").open("a") as file:
        file.write(("," * 14 + "\n") * labelled)
    assert not sla.as_matrix(tmp_path / "wine.csv", missing="keep").traits.resident
    found = pca(tmp_path / "wine.csv", rank=2)
    assert_allclose(found.explained_variance, exact(WINE.drop(index=9))[0][:2], rtol=1e-9)
    assert np.flatnonzero(np.isnan(found.scores[:, 0])).tolist() == [9]


def test_labels_survive_saving_and_match_new_columns(tmp_path):
    table = WINE.set_index(pd.Index([f"wine {k}" for k in range(178)]))
    pca(table, rank=3, scale=True).save(tmp_path / "wine")
    found = sla.load(tmp_path / "wine")
    assert found.frame("loadings")["PC1"].idxmax() == "flavanoids"
    assert found.frame("scores").index.equals(table.index)
    assert_allclose(found.transform(table.iloc[:, ::-1]), found.scores, atol=1e-12)
    with pytest.raises(sla.InputError, match="no column 'hue'"):
        found.transform(table.drop(columns="hue"))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DIGITS, {"rank": 65}, "at most 64"),
        (DIGITS, {"variance": 90}, "share above 0 and up to 1"),
        (DIGITS[:1], {}, "two rows"),
        (np.full((3, 3), np.nan), {}, "Every entry is missing"),
        ([[1, np.inf], [2, 3]], {}, "inf"),
        (DIGITS * 1e200, {}, "Scale the data down"),
        (DIGITS * 1e-200, {}, "Scale the data up"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(sla.InputError, match=message):
        pca(data, **arguments)


def test_a_sparse_matrix_whose_large_means_cannot_be_held_apart(monkeypatch):
    monkeypatch.setattr("sublinalg_pca._centred.memory_limit", lambda: 0)
    dense, x = gaussian((300, 40)) + 50, gaussian((40, 2), seed=1)
    mean = dense.mean(axis=0)
    view = centred(sla.as_matrix(scipy.sparse.csr_array(dense)), mean, None, np.arange(40))
    assert_allclose(sla.passes.gram_product(view, x), (dense - mean).T @ (dense - mean) @ x)
