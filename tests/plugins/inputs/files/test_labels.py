"""Labels are the caller's own objects, and metadata is believed only where it still holds."""

import datetime
import decimal
import pickle
import subprocess
import sys
import types
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_eigen import eigh
from sublinalg_multipole import multipole
from sublinalg_pca import pca
from sublinalg_regression import regress

from support import gaussian

DAYS = pd.date_range("2020-01-01", periods=4, name="day")
INDICES = {
    "dates": DAYS,
    "nanoseconds": DAYS.as_unit("ns") + pd.Timedelta(1, "ns"),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "periods": pd.period_range("2020-01", periods=4, freq="M"),
    "durations": pd.to_timedelta([1, 2, 4, 9], "h"),
    "integers": pd.Index([2001, 1999, 2005, 2007], name="year"),
    "a range": pd.RangeIndex(5, 13, 2),
    "nullable": pd.Index([11, 12, 15, 2**60 + 1], "Int64"),
    "floats": pd.Index([0.5, 1.0, 2.5, 4.0]),
    "text": pd.Index(list("pqrs"), name="id"),
    "categories": pd.CategoricalIndex(list("srqp"), list("tsrqp"), ordered=True),
    "intervals": pd.interval_range(0, 4),
    "levels": pd.MultiIndex.from_product([["a", "b"], DAYS[:2]], names=["site", "day"]),
    "objects": pd.Index([datetime.date(2020, 1, 1), decimal.Decimal("1.5"), ("a", 1), "x"]),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def and_its_copies(result):
    result.save("result.npz")
    return result, sla.load("result.npz"), pickle.loads(pickle.dumps(result))


def assert_same(found, wanted):
    assert [(type(x), x) for x in found] == [(type(x), x) for x in wanted]


@pytest.mark.parametrize("kind", INDICES)
def test_labels_survive_every_task_and_a_save(kind, command):
    index, values = INDICES[kind], gaussian((4, 4))
    frame, own = pd.DataFrame(values + values.T, index, index), index.tolist()
    for found in and_its_copies(pca(frame, rank=2)):
        for name in ("scores", "loadings"):
            pd.testing.assert_index_equal(found.frame(name).index, index)
        assert_allclose(found.transform(frame.iloc[:, ::-1]), found.scores)
    for found in and_its_copies(sla.cur(frame, rank=2, rng=0)):
        assert_same(found.row_labels, [own[i] for i in found.rows])
        assert_same(found.col_labels, [own[j] for j in found.cols])
    for found in and_its_copies(sla.lstsq(frame, frame.iloc[:, 0])):
        assert_same(found.labels, own)
    for found in and_its_copies(eigh(frame, rank=2)):
        assert_same(found.table("vectors")["row"], own)
    for found in and_its_copies(regress(frame, intercept=False)):
        assert_same(found.labels, own[:3])
        assert list(found.frame().index) == own[:3]
        assert_allclose(found.predict(frame.iloc[:, ::-1]), frame.iloc[:, :3] @ found.coef)
        assert len(found.printed()) == 4


@pytest.mark.parametrize("kind", [x for x in INDICES if x != "objects"])
def test_parquet_gives_the_index_that_pandas_reads(kind, command):
    pd.DataFrame(gaussian((4, 2)), INDICES[kind], ["a", "b"]).to_parquet("t.pq", row_group_size=3)
    index = pd.read_parquet("t.pq").index
    pd.testing.assert_index_equal(pca("t.pq").frame("scores").index, index)
    for words in (
        ["pca", "--scores", "s.csv"],
        ["pca", "--scores", "s.parquet"],
        ["cur", "--json"],
    ):
        assert command(*words, "t.pq")[0] == 0


@pytest.mark.parametrize("kind", ["dates", "periods", "integers", "levels", "durations"])
def test_a_column_is_named_by_its_label(kind):
    columns = INDICES[kind]
    frame = pd.DataFrame(gaussian((6, 4)), columns=columns)
    fit = regress(frame, target=columns[0], drop=[columns[2]])
    assert_same(fit.labels, columns[[1, 3]].tolist())
    if kind in ("dates", "integers"):
        frame.to_parquet("t.pq")
        assert_same(regress("t.pq").labels, columns[:3].tolist())
        assert_allclose(fit.predict("t.pq"), fit.predict(frame))


def test_periods_are_known_before_pandas_is_imported():
    frame = pd.DataFrame({"a": [1.0, 2, 4, 8]}, INDICES["periods"])
    frame.to_parquet("t.pq")
    frame.reset_index().iloc[:, ::-1].to_parquet("column.pq")
    code = (
        "import sublinalg as s\n"
        "try: s.as_matrix('column.pq')\n"
        "except s.InputError as error: print(error)\n"
        "print(*s.as_matrix('t.pq').row_labels)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "holds 'periods'" in printed
    assert "2020-01 2020-02 2020-03 2020-04" in printed


def test_dropped_rows_and_chosen_columns_keep_their_labels():
    frame = pd.DataFrame(gaussian((4, 4)), DAYS, INDICES["integers"])
    frame.iloc[1, 0] = np.nan
    found = pca(frame, missing="drop", drop=[2005])
    pd.testing.assert_index_equal(found.frame("scores").index, DAYS.delete(1))
    pd.testing.assert_index_equal(found.frame("loadings").index, frame.columns.delete(2))
    with pytest.warns(sla.InputWarning, match="taken for an index"):
        sla.as_matrix(pd.DataFrame(np.eye(3), columns=[1, 2, 3]), drop=1)


def test_rows_with_other_labels_are_never_matched():
    x, y = pd.DataFrame({"x": [np.nan, 1, 4, 2, 8, 3]}), pd.Series([0, 2, 8, 4, 16, np.nan])
    X, b = x.dropna(), y.dropna()
    X.to_csv("X.csv")
    b.rename("y").to_frame().to_parquet("y.pq")
    square = pd.DataFrame(np.eye(5), X.index)
    calls = [
        lambda: regress(X, b),
        lambda: regress(X, X.x, weights=b),
        lambda: sla.lstsq("X.csv", "y.pq"),
        lambda: sla.lstsq(pa.Table.from_pandas(X), b),
        lambda: sla.lstsq(X.x.to_xarray(), b.to_xarray()),
        lambda: sla.lstsq(X.set_axis(list("abcde")), b.set_axis(list("vwxyz"))),
        lambda: sla.hierarchical(square, points=b.to_frame()),
        lambda: multipole(square, points=b),
    ]
    for call in calls:
        with pytest.raises(sla.InputError, match="different row labels"):
            call()
    assert_allclose(regress(x, y, missing="drop").coef, [2])


@pytest.mark.parametrize("kind", ["dates", "zoned", "periods", "floats", "integers"])
def test_the_same_labels_match_from_any_source(kind):
    frame = pd.DataFrame({"x": [1.5, 2, 4, 3]}, INDICES[kind].rename(None))
    frame.to_csv("X.csv")
    frame.to_parquet("X.pq")
    for source in ("X.csv", "X.pq"):
        assert_allclose(sla.lstsq(source, 2 * frame.x).x, [2])


def test_an_operand_with_other_labels_is_refused():
    values = np.eye(3) + np.triu(np.ones((3, 3)))
    frame, x = pd.DataFrame(values, list("xyz"), list("xyz")), pd.Series([1.0, 2, 4], list("xyz"))
    forms = [sla.hierarchical(frame), multipole(frame, points=np.arange(3.0))]
    for form in (sla.as_matrix(frame), sla.approximate(frame), sla.Stack("cur").run(frame), *forms):
        assert_allclose(form @ x, values @ x.to_numpy())
        with pytest.raises(sla.InputError, match="labelled 'z', where the matrix has 'x'"):
            form @ x[::-1]
    for form in forms:
        with pytest.raises(sla.InputError, match="labelled 'z'"):
            form.solve(x[::-1])
    for task in (eigh, sla.hierarchical):
        with pytest.raises(sla.InputError, match="different orders"):
            task(pd.DataFrame(np.eye(3), list("xyz"), list("zyx")))


def test_a_gap_in_an_integer_index_of_parquet_costs_no_digit():
    pd.DataFrame({"a": [1.0, 2]}, pd.Index([2**60 + 1, None], "Int64")).to_parquet("t.pq")
    assert int(sla.as_matrix("t.pq").row_labels[0]) == 2**60 + 1


def test_a_range_in_the_metadata_does_not_outlive_a_filter():
    table = pa.Table.from_pandas(pd.DataFrame({"a": [1.0, 2, 3]}, range(5, 8)))
    pq.write_table(table.slice(1), "t.pq")
    assert list(sla.as_matrix(table).row_labels) == [5, 6, 7]
    assert sla.as_matrix("t.pq").row_labels is None


LEVELS = {
    "numbers": (["1", "2"], [1, 2], [1.0, 2.0], ["1.0", "2.00"], ["01", "02"]),
    "fractions": (["0.10", "2.5"], [0.1, 2.5], np.array([0.1, 2.5], "f4")),
    "accents": (["caf\xe9", "x"], ["cafe\u0301", "x"]),
    "truths": (["TRUE", "FALSE"], [True, False], ["true", "false"]),
    "dates": (["2020-01-01", "2020-01-02"], DAYS[:2], DAYS[:2].date, DAYS[:2].as_unit("ns")),
    "zoned": (INDICES["zoned"][:2], INDICES["zoned"][:2].tz_convert("UTC")),
    "durations": (INDICES["durations"][:2],),
    "periods": (["2020-01", "2020-02"], INDICES["periods"][:2]),
}


@pytest.mark.parametrize("kind", LEVELS)
def test_a_level_is_the_same_from_any_source(kind):
    sources = []
    for place, levels in enumerate(LEVELS[kind]):
        frame = pd.DataFrame({"y": [3.0, 7], "g": levels})
        frame.to_csv(f"{place}.csv", index=False)
        frame.to_parquet(f"{place}.pq")
        sources += [f"{place}.csv", f"{place}.pq", frame]
        sources += [] if kind == "periods" else [pl.from_pandas(frame)]
    for fitted in (sources[0], sources[-1], sources[-2]):
        fit = regress(fitted, target="y", categorical="g")
        for source in sources:
            assert_allclose(fit.predict(source), [3, 7])


def test_codes_that_differ_in_zeros_are_two_levels():
    frame = pd.DataFrame({"g": ["1.1", "1.10", "01", "1"], "y": [1.0, 2, 3, 4]})
    fit = regress(frame, categorical="g")
    assert_allclose(fit.predict(frame[1:3]), [2, 3])


def test_further_samples_are_read_as_the_fitted_ones_were():
    frame = pd.DataFrame({"a": gaussian(6), "g": list("pqrpqr"), "note": "x"})
    for found in and_its_copies(pca(frame, rank=2, categorical="g", drop="note")):
        assert_allclose(found.transform(frame[:2]), found.scores[:2])


def test_a_frame_without_pandas_says_what_to_install(monkeypatch):
    results = pca(gaussian((5, 3))), regress(gaussian((5, 3)))
    monkeypatch.setitem(sys.modules, "pandas", None)
    for call in (lambda: results[0].frame("scores"), results[1].frame):
        with pytest.raises(sla.InputError, match="`pip install pandas`"):
            call()


def ranged(values, name="v.nc"):
    array = xr.DataArray(np.array(values, float), dims=("n", "x"), name="v")
    array.assign_attrs(valid_range=[0.0, 100.0]).to_netcdf(name)
    return name


def shifted(v):
    v -= 50
    return v


def assigned(v):
    v[0, 0] = 500
    return v


CHANGES = {
    "copy": lambda v: v.copy(data=v.data * [2, 1, 1] + [100, 0, 0]),
    "in place": shifted,
    "assigned": assigned,
    "joined": lambda v: xr.concat([v, v + 200], "n"),
}


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("change", CHANGES)
def test_a_valid_range_does_not_outlive_the_values(change, chunks):
    with xr.open_dataset(ranged([[10, 90, 1], [85, 30, 2], [41, 55, 3]]), chunks=chunks) as data:
        changed = CHANGES[change](data.v)
        found = pca(changed, rank=1).explained_variance
        assert_allclose(found, np.linalg.eigvalsh(np.cov(changed.values.T))[-1:])


def test_a_valid_range_holds_for_loaded_values_and_is_doubted_for_others():
    loaded = xr.load_dataset(ranged([[10, 20], [-5, 30], [41, 55]])).v
    assert sla.as_matrix(loaded[1:], missing="drop").to_dense().tolist() == [[41, 55]]
    with pytest.warns(sla.InputWarning, match="may no longer describe"):
        assert sla.as_matrix(loaded.copy(data=loaded.data * 3)).to_dense()[1, 0] == -15
    Path("v.nc").unlink()
    with pytest.warns(sla.InputWarning, match="may no longer describe"):
        sla.as_matrix(loaded)


@pytest.mark.parametrize("name", ["time", "date"])
@pytest.mark.parametrize("order", [(1, 0, 2), (1, 2, 0)])
def test_samples_lie_along_time_wherever_it_stands(name, order):
    cube = xr.DataArray(
        gaussian((4, 2, 3)), {name: DAYS.values, "lat": [10.0, 50]}, (name, "lat", "lon"), "v"
    )
    moved = cube.transpose(*(cube.dims[axis] for axis in order))
    moved.to_netcdf("4.nc")
    moved.to_netcdf("3.nc", format="NETCDF3_CLASSIC")
    moved.to_zarr("a.zarr", consolidated=False)
    with xr.open_dataset("4.nc") as lazy, netCDF4.Dataset("3.nc") as old, h5py.File("4.nc") as file:
        stores = [lazy.v, old["v"], file["v"], zarr.open_array("a.zarr", path="v")]
        for source in (moved, moved.chunk(2), "4.nc", "3.nc", "a.zarr", *stores):
            matrix = sla.as_matrix(source)
            assert_array_equal(matrix.to_dense(), cube.values.reshape(4, 6))
            assert_array_equal(matrix.row_labels, DAYS)
            assert matrix.reading.time_axis == order.index(0)
        for store in (lazy, old, file, zarr.open_group("a.zarr")):
            assert sla.as_matrix(store, variable="v").shape == (4, 6)
    weighted = pca(np.cos(np.deg2rad(cube.lat)) * cube, rank=2)
    assert (weighted.scores.shape, weighted.components.shape) == ((4, 2), (2, 2, 3))
    assert weighted.frame("loadings").index[1] == (10.0, 1)


def test_a_variable_of_an_anndata_in_memory(monkeypatch):
    class AnnData(types.SimpleNamespace):
        pass

    monkeypatch.setitem(sys.modules, "anndata", types.SimpleNamespace(AnnData=AnnData))
    obs = pd.DataFrame({"n": pd.array([1, None, 3], "Int64")}, list("abc"))
    names = {"obs_names": obs.index, "var_names": pd.Index(["g", "h"])}
    data = AnnData(X=np.zeros((3, 2)), layers={"counts": np.ones((3, 2))}, obs=obs, **names)
    matrix = sla.as_matrix(data, variable="layers/counts")
    assert (matrix.to_dense().sum(), list(matrix.col_labels)) == (6, ["g", "h"])
    assert list(sla.as_matrix(data, variable="obs/n", missing="drop").row_labels) == ["a", "c"]
    for source, variable in ((data, "layers/none"), (data, "layers"), (np.eye(2), "X"), (obs, "n")):
        with pytest.raises(sla.InputError, match="variable"):
            sla.as_matrix(source, variable=variable)


def test_a_nullable_column_in_an_anndata_file():
    with h5py.File("a.h5ad", "w") as file:
        file["obs/n/values"], file["obs/n/mask"] = [1, 0, 3], [False, True, False]
        file["obs/n"].attrs["encoding-type"] = "nullable-integer"
    matrix = sla.as_matrix("a.h5ad", variable="obs/n", missing="drop")
    assert matrix.to_dense().tolist() == [[1], [3]]


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.zarr"])
def test_a_file_s_matrix_is_pickled_as_its_path(name, monkeypatch):
    def write(values):
        if name == "a.h5":
            with h5py.File("new", "w") as file:
                file["a"] = values
            Path("new").replace(name)
        else:
            {"a.npy": np.save, "a.zarr": lambda *x: zarr.save_array(*x, overwrite=True)}[name](
                name, values
            )

    write(values := gaussian((300, 40)))
    matrix = sla.as_matrix(name, drop=0)
    saved = pickle.dumps(matrix.part(slice(5)))
    assert len(saved) < values.nbytes / 10
    with monkeypatch.context() as elsewhere:
        elsewhere.chdir(Path.cwd().parent)
        assert_array_equal(pickle.loads(saved).to_dense(), values[:5, 1:])
    del matrix
    if sys.platform != "win32":  # which keeps an open file from being replaced
        write(values[:7])
        with pytest.raises(sla.InputError, match="has changed"):
            pickle.loads(saved)


def test_the_caller_s_memory_map_is_pickled_whole():
    np.save("a.npy", np.eye(3))
    matrix = sla.as_matrix(np.load("a.npy", mmap_mode="r"))
    assert_array_equal(pickle.loads(pickle.dumps(matrix)).to_dense(), np.eye(3))
