"""netCDF, Zarr and HDF5 by the CF conventions, against netCDF4 and xarray; and further axes."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla

with warnings.catch_warnings():  # NumPy's own filter for this is overridden in tests
    warnings.filterwarnings("ignore", "numpy.ndarray size changed")
    import netCDF4
import xarray as xr

pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning")
FORMATS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_netcdf(stored, form="NETCDF4", unlimited=False, **attributes):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        axes = "tyxz"[: stored.ndim]
        for axis, size in zip(axes, stored.shape, strict=True):
            file.createDimension(axis, None if unlimited and axis == "t" else size)
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("sst", stored.dtype, tuple(axes), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = stored
        variable.setncatts(attributes)
    return "a.nc"


def save_zarr(data, version, **options):
    data.to_zarr("a.zarr", zarr_format=version, consolidated=False, **options)
    return "a.zarr"


def assert_reads(source, truth, **options):
    """`truth` has NaN where an entry is missing, in at most one row."""
    truth = np.reshape(truth, (len(truth), -1))
    gaps = np.isnan(truth)
    matrix = sla.as_matrix(source, **options)
    assert_array_equal(matrix.missing_counts()[0], gaps.sum(axis=1))
    assert_array_equal(matrix.missing_counts()[1], gaps.sum(axis=0))
    complete = sla.as_matrix(source, missing="drop", **options).to_dense()
    assert_allclose(complete, truth[~gaps.any(axis=1)], rtol=1e-6)
    for row, col in np.argwhere(gaps)[:1]:
        with pytest.raises(sla.InputError, match=rf"Entry \({row}, {col}\).*missing"):
            matrix.to_dense()


def holding(value, dtype):
    return np.array([[1, 2], [3, value], [5, 0]], dtype)


CASES = {
    "fill": (holding(-9999, "f8"), {"_FillValue": -9999.0}),
    "zero fill": (holding(4, "i2"), {"_FillValue": 0}),
    "rounded mark": (holding(1e20, "f4"), {"missing_value": np.float32(1e20)}),
    "two marks": (holding(-2, "i4"), {"missing_value": np.int32([-1, -2]), "_FillValue": -3}),
    "default double": (holding(9.969209968386869e36, "f8"), {}),
    "default single": (holding(9.969209968386869e36, "f4"), {}),
    "default short": (holding(-32767, "i2"), {}),
    "default beside a mark": (holding(-2147483647, "i4"), {"missing_value": np.int32(-1)}),
    "default overridden": (holding(-32767, "i2"), {"_FillValue": -1}),
    "minimum": (holding(-1, "f4"), {"valid_min": np.float32(0)}),
    "maximum": (holding(6, "i2"), {"valid_max": np.int16(5)}),
    "range": (holding(99, "f8"), {"valid_range": [0.0, 5.0]}),
    "packed": (holding(-7, "i2"), {"scale_factor": 0.5, "add_offset": 270.0, "_FillValue": -7}),
    "packed single": (holding(4, "i2"), {"scale_factor": np.float32(0.1)}),
    "offset": (holding(4, "i1"), {"add_offset": 1000.0}),
    "packed default": (holding(-32767, "i2"), {"scale_factor": 0.01, "add_offset": 3.0}),
    "packed range": (holding(6, "i2"), {"scale_factor": -0.1, "valid_range": np.int16([0, 5])}),
    "unsigned": (holding(-56, "i1"), {"_Unsigned": "true"}),
    "unsigned fill": (holding(-1, "i2"), {"_Unsigned": "true", "_FillValue": -1}),
    "unsigned range": (
        np.int16([[1, -7], [3, -2], [5, 0]]),
        {"_Unsigned": "true", "valid_range": np.int16([0, -6]), "scale_factor": 2.0},
    ),
}


@pytest.mark.parametrize("form", FORMATS[:2])
@pytest.mark.parametrize("case", CASES)
def test_netcdf_is_read_as_netcdf4_reads_it(case, form):
    stored, attributes = CASES[case]
    path = save_netcdf(stored, form, **attributes)
    with netCDF4.Dataset(path) as file:
        truth = file["sst"][:].astype(float).filled(np.nan)
    assert_reads(path, truth)
    assert sla.as_matrix(path).reading.variable == "sst"


@pytest.mark.parametrize("case", CASES)
def test_open_objects_are_decoded_as_their_file_is(case):
    stored, attributes = CASES[case]
    path = save_netcdf(stored, **attributes)
    with netCDF4.Dataset(path) as file:
        truth = file["sst"][:].astype(float).filled(np.nan)
        file.set_auto_mask(False)
        assert_reads(file["sst"], truth)
        assert not file["sst"].mask
    with h5py.File(path) as file:
        assert_reads(file["sst"], truth)
    for decodes in (True, False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # of two marks
            data = xr.open_dataset(path, mask_and_scale=decodes)
        with data:
            assert_reads(data.sst, truth)
            assert_reads(data.sst.load(), truth)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -9999.0},
        {"_FillValue": 1e20, "dtype": "f4"},
        {"missing_value": -1.0, "_FillValue": None},
        {"dtype": "i2", "scale_factor": 0.5, "add_offset": 10, "_FillValue": -1},
        {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1},
    ],
)
def test_zarr_is_read_as_xarray_wrote_it(version, encoding):
    values = np.array([[1, 200], [3, np.nan], [5, 0]])
    path = save_zarr(xr.Dataset({"sst": (("t", "x"), values)}), version, encoding={"sst": encoding})
    assert_array_equal(xr.open_zarr(path, consolidated=False, chunks=None).sst, values)
    for source in (path, f"{path}/sst", zarr.open_array(path, path="sst")):
        assert_reads(source, values)


@pytest.mark.parametrize("version", [2, 3])
def test_zeros_in_zarr_are_data(version):
    zarr.create_array("plain", data=np.eye(4), chunks=(2, 2), fill_value=0, zarr_format=version)
    counts = xr.Dataset({"n": (("t", "x"), np.eye(4, dtype=int))})
    for path in ("plain", save_zarr(counts, version)):
        assert_array_equal(sla.as_matrix(path).to_dense(), np.eye(4))


def test_cdf5_is_decoded_too():
    path = save_netcdf(holding(4294967295, "u4"), FORMATS[3], scale_factor=0.5)
    assert_reads(path, holding(np.nan, float) / 2)


def test_plain_hdf5_has_no_default_fill_but_keeps_its_attributes():
    with h5py.File("a.h5", "w") as file:
        file["short"], file["text"], file["wide"] = (
            holding(-32767, "i2"),
            holding(-9999, ">i4"),
            holding(1e20, "f4"),
        )
        file["text"].attrs.update(missing_value="-9999", scale_factor="2")
        file["wide"].attrs["missing_value"] = 1e20
        file["bad"] = np.eye(2)
        file["bad"].attrs["scale_factor"] = [1, 2]
    assert_reads("a.h5", holding(-32767, float), variable="short")
    assert_reads("a.h5", 2 * holding(np.nan, float), variable="text")
    assert_reads("a.h5", holding(np.nan, float), variable="wide")
    with pytest.raises(sla.InputError, match="scale_factor is not one finite number"):
        sla.as_matrix("a.h5", variable="bad")


def test_a_byte_at_its_default_fill_is_data_with_a_warning():
    with pytest.warns(sla.InputWarning, match="255.*_FillValue"):
        assert sla.as_matrix(save_netcdf(holding(255, "u1"))).to_dense()[1, 1] == 255
    assert_reads(save_netcdf(holding(254, "u1")), holding(254, float))


def test_a_real_range_of_packed_integers():
    stored = holding(4500, "i2")
    path = save_netcdf(stored, scale_factor=0.01, valid_range=[-1.5, 40.0])
    assert_reads(path, holding(np.nan, float) / 100)
    path = save_netcdf(stored, scale_factor=0.01, valid_range=[0.0, 4000.0])  # too large unpacked
    assert_reads(path, holding(np.nan, float) / 100)
    path = save_netcdf(stored, scale_factor=0.01, valid_range=[0.0, 50.0])
    with pytest.warns(sla.InputWarning, match="unpacked"):
        assert sla.as_matrix(path).to_dense()[1, 1] == 45


def test_the_shorter_variable_of_an_unlimited_dimension_has_gaps():
    with netCDF4.Dataset(save_netcdf(np.ones((2, 2)), unlimited=True), "a") as file:
        file.createVariable("t", "f8", ("t",))[:] = [10, 20, 30]
    assert_reads("a.nc", [[1, 1], [1, 1], [np.nan, np.nan]])


@pytest.mark.parametrize("form", FORMATS[2:])
@pytest.mark.parametrize("dtype", ["i1", "i2"])
@pytest.mark.parametrize("others", [0, 1])
def test_records_of_any_length(form, dtype, others):
    values = np.arange(15).reshape(5, 3, 1)
    with netCDF4.Dataset(save_netcdf(values.astype(dtype), form, True), "a") as file:
        if others:
            file.createVariable("t", "i2", ("t",))[:] = range(5)
    assert_reads("a.nc", values)


@pytest.fixture
def field():
    values = np.random.default_rng(0).standard_normal((4, 2, 3))
    values[:, 0, 1] = np.nan  # land
    days = np.datetime64("2020-02-27", "ns") + np.arange(4) * np.timedelta64(1, "D")
    coordinates = {
        "time": days,
        "lat": ("lat", [50.5, 51.5], {"bounds": "lat_bounds"}),
        "lon": ["a", "b", "c"],
        "area": (("lat", "lon"), np.ones((2, 3))),
    }
    arrays = {"sst": (("time", "lat", "lon"), values), "lat_bounds": (("lat", "ends"), np.eye(2))}
    return xr.Dataset(arrays | {"crs": 0}, coordinates)


@pytest.mark.filterwarnings("ignore:The data type .* Zarr V3")
@pytest.mark.parametrize("form", [*FORMATS, 2, 3, "array"])
def test_a_field_is_time_by_space_with_its_coordinates(field, form):
    if form in FORMATS:
        field.to_netcdf(source := "a.nc", format=form, engine="netcdf4")
    else:
        source = field.sst if form == "array" else save_zarr(field, form)
    matrix = sla.as_matrix(source, missing="drop")
    assert_array_equal(matrix.to_dense(), np.delete(field.sst.values.reshape(4, 6), 1, axis=1))
    assert (matrix.reading.shape, matrix.reading.dropped_rows) == ((4, 2, 3), 0)
    assert matrix.reading.variable == (None if form == "array" else "sst")
    assert_array_equal(matrix.row_labels, np.arange("2020-02-27", "2020-03-02", dtype="M8[D]"))
    assert list(map(str, matrix.col_labels[:3])) == ["(50.5, 'a')", "(50.5, 'c')", "(51.5, 'a')"]
    assert set(sla.cur(matrix, rank=2, rng=0).col_labels) < set(matrix.col_labels.tolist())
    if form != "array":
        assert_array_equal(sla.as_matrix(source, variable="lat").to_dense(), [[50.5], [51.5]])


@pytest.mark.parametrize(
    ("units", "calendar", "labels"),
    [
        (
            "hours since 1900-1-1 00:00:0.0",
            "gregorian",
            np.array(["1900-01-01", "1900-01-02"], "M8"),
        ),
        (
            "minutes since 2001-02-03T04:05Z",
            "",
            np.array(["2001-02-03 04:05:00", "2001-02-03 04:29:00"], "M8"),
        ),
        ("days since 2000-01-01", "360_day", [0, 24]),
        ("days since 1-1-1", "standard", [0, 24]),
        ("metres", "", [0, 24]),
    ],
)
def test_times_become_dates_where_the_calendar_is_ours(units, calendar, labels):
    with netCDF4.Dataset(save_netcdf(np.eye(2)), "a") as file:
        time = file.createVariable("t", "f4", ("t",))
        time[:], time.units, time.calendar = [0, 24], units, calendar
    assert list(sla.as_matrix("a.nc").row_labels) == list(labels)


def test_several_variables_are_listed_without_their_coordinates(field):
    field.assign(wind=field.sst).to_netcdf("a.nc")
    with pytest.raises(sla.InputError, match=r"2 arrays: 'sst' \(4 x 2 x 3\), 'wind'"):
        sla.as_matrix("a.nc")


def test_a_cube_has_its_singular_values():
    xr.Dataset({"sst": (("time", "lat", "lon"), np.ones((3, 2, 2)))}).to_netcdf("cube.nc")
    result = sla.approximate("cube.nc", tol=1e-6, rng=0)
    assert result.shape == (3, 4)
    assert_allclose(result.svd()[1], [12**0.5])


CUBE = np.random.default_rng(0).standard_normal((7, 3, 5, 4))


@pytest.mark.parametrize("chunks", [None, (2, 2, 2, 3), (3, 1, 2, 4), (7, 1, 1, 3), (1, 1, 1, 1)])
@pytest.mark.parametrize("matlab", [False, True])
def test_further_axes_are_read_by_chunks(chunks, matlab):
    with h5py.File("a.h5", "w") as file:
        order = -1 if matlab else 1
        file.create_dataset("A", data=CUBE.T if matlab else CUBE, chunks=chunks and chunks[::order])
        if matlab:
            file["A"].attrs["MATLAB_class"] = np.bytes_("double")
        size = file["A"].id.get_storage_size()
    matrix, flat = sla.as_matrix("a.h5"), CUBE.reshape(7, 60)
    assert matrix.reading.shape == CUBE.shape
    assert_array_equal(matrix.block([5], [59, 17]), flat[[5]][:, [59, 17]])
    assert chunks is None or matrix.bytes_read < size / 2
    matrix = sla.as_matrix("a.h5")
    assert_array_equal(matrix.to_dense(), flat)
    assert chunks is None or matrix.bytes_read == size


@pytest.mark.parametrize("entries", [30, 100])
def test_a_row_of_chunks_that_exceeds_the_memory_is_cut(entries, monkeypatch):
    zarr.create_array("a.zarr", data=CUBE, chunks=(7, 3, 1, 1))
    monkeypatch.setattr("sublinalg_files._stores._stored.memory_limit", lambda: 16 * 8 * entries)
    matrix = sla.as_matrix("a.zarr")
    assert matrix.share_read(1, 1) * CUBE.size <= entries + 1e-9
    assert_array_equal(matrix.block([6], slice(25, 60)), CUBE.reshape(7, 60)[6:, 25:])


def test_a_matlab_struct_gives_its_matrix():
    with h5py.File("a.mat", "w") as file:
        file.create_group("Problem").attrs["MATLAB_class"] = np.bytes_("struct")
        file["Problem/id"], file["Problem/name"] = [[250.0]], np.uint16([[72], [66]])
        parts = {"data": [3.0, 2, 1], "ir": np.uint64([0, 1, 2]), "jc": np.uint64([0, 1, 2, 3])}
        for name, part in parts.items():
            file[f"Problem/A/{name}"] = part
        file["Problem/A"].attrs["MATLAB_sparse"] = np.uint64(4)
        for name, kind in (("A", "double"), ("id", "double"), ("name", "char")):
            file["Problem"][name].attrs["MATLAB_class"] = np.bytes_(kind)
    for variable in (None, "Problem/A"):
        matrix = sla.as_matrix("a.mat", variable=variable)
        assert (matrix.access, matrix.reading.variable) == ("sparse", "Problem/A")
        assert_array_equal(matrix.to_dense(), np.eye(4, 3) * [3, 2, 1])
    assert sla.as_matrix("a.mat", variable="Problem/id").to_dense() == 250


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("unlimited", [False, True])
def test_a_truncated_netcdf_file_is_refused(form, unlimited):
    data = Path(save_netcdf(np.ones((40, 30)), form, unlimited, units="°C")).read_bytes()
    for size in (0, 3, 30, 100, len(data) // 2, len(data) - 8):
        Path(name := f"{size}.nc").write_bytes(data[:size])
        with pytest.raises(sla.InputError, match=rf"{name}.*again"):
            sla.as_matrix(name)


@pytest.mark.parametrize("form", FORMATS[:2])
def test_no_name_of_an_attribute_or_variable_is_special(form):
    with netCDF4.Dataset(save_netcdf(np.eye(2), form, data=[7.0], dimensions="2"), "a") as file:
        file.setncatts({"fp": "a", "mode": "w", "variables": "sst", "use_mmap": 0})
        file.createVariable("y", "f8", ("t",))[:] = [5, 6]
        file.createVariable("été", "f8", ("t",))[:] = [3, 4]
    for name, values in (("sst", np.eye(2)), ("y", [5, 6]), ("été", [3, 4])):
        assert_reads("a.nc", values, variable=name)
    assert sla.as_matrix("a.nc", variable="sst").col_labels is None


def test_coordinates_are_not_unpickled(field):
    metadata = Path(save_zarr(field, 2), "lat/.zarray")
    settings = json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]}
    metadata.write_text(json.dumps(settings))
    assert "'lat'" in sla.as_matrix("a.zarr").reading.skipped[0]
