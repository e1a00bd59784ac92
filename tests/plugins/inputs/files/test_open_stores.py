"""Arrays that h5py, zarr, netCDF4 and xarray have opened stay lazy, and keep their labels."""

import contextlib
import io
import subprocess
import sys
import warnings

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla

with warnings.catch_warnings():  # NumPy's own filter for this is overridden in tests
    warnings.filterwarnings("ignore", "numpy.ndarray size changed")
    import netCDF4
import xarray as xr

pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning")
SIDE, CHUNK = 10**6, (10, 20)
CORNER = np.arange(200.0).reshape(CHUNK)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["h5py", "zarr", "zarr in memory", "netCDF4", "xarray"])
def huge(request):
    """10^6 x 10^6, of which one chunk is written."""
    if request.param.startswith("zarr"):
        store = "a.zarr" if request.param == "zarr" else {}
        array = zarr.create_array(store, shape=(SIDE, SIDE), dtype=float, chunks=CHUNK)
        array[:10, :20] = CORNER
        yield array
        return
    with netCDF4.Dataset("a.nc", "w") as file:
        axes = [file.createDimension(name, SIDE) for name in "tx"]
        file.createVariable("A", "f8", axes, chunksizes=CHUNK)[:10, :20] = CORNER
    opener = {"h5py": h5py.File, "netCDF4": netCDF4.Dataset, "xarray": xr.open_dataset}
    with opener[request.param]("a.nc") as file:
        yield file["A"]


def test_only_the_needed_chunk_is_read(huge):
    matrix = sla.as_matrix(huge)
    assert (matrix.shape, matrix.access, matrix.bytes_read) == ((SIDE, SIDE), "chunked", 0)
    assert_array_equal(matrix.block([9, 2], [19]), CORNER[[9, 2], 19:])
    assert 0 < matrix.bytes_read <= CORNER.nbytes


def test_the_file_sees_as_little_as_is_counted():
    class Counting(io.BytesIO):
        count = 0

        def readinto(self, buffer):
            self.count += len(buffer)
            return super().readinto(buffer)

    with h5py.File(stream := Counting(), "w") as file:
        file.create_dataset("A", data=np.ones((400, 400)), chunks=(100, 100))
    with h5py.File(stream) as file:
        matrix = sla.as_matrix(file["A"])
        matrix.block([0], [0])
    assert matrix.bytes_read == 80_000 < stream.count < 100_000


@pytest.mark.parametrize("has_plugin", [True, False])
def test_dask_computes_only_the_needed_chunk(has_plugin, monkeypatch):
    if not has_plugin:
        monkeypatch.setattr("sublinalg_files._stores._xarray._dask_is_read", lambda _: False)
    computed = []

    def chunk(block_id=None):
        computed.append(block_id)
        return np.full((10, 2, 3), float(block_id[0]))

    sizes = (10,) * 50, (2,) * 5, (3,)
    data = dask.array.map_blocks(chunk, chunks=sizes, meta=np.zeros((0, 0, 0)))
    matrix = sla.as_matrix(xr.DataArray(data, {"t": np.arange(500) / 2}, ("t", "y", "x")))
    assert (matrix.shape, matrix.reading.shape, computed) == ((500, 30), (500, 10, 3), [])
    assert (matrix.block([75], [7]), matrix.row_labels[75], computed) == (7, 37.5, [(7, 1, 0)])


def test_a_masked_entry_of_an_open_variable_is_missing():
    with netCDF4.Dataset("masked.nc", "w") as file:
        axes = [file.createDimension(*pair) for pair in (("t", 3), ("x", 2))]
        file.createVariable("t", "i4", ("t",))[:] = [7, 8, 9]
        sst = file.createVariable("sst", "f8", axes)
        sst[:] = np.ma.masked_equal([[1, 2], [3, 4], [5, 6]], 4)
        with pytest.raises(sla.InputError, match=r"Entry \(1, 1\).*missing"):
            sla.approximate(sst)
        assert list(sla.as_matrix(sst, missing="drop").row_labels) == [7, 9]
    with xr.open_dataset("masked.nc", chunks={}) as data:
        assert_array_equal(sla.as_matrix(data.sst, missing="drop").to_dense(), [[1, 2], [5, 6]])


@pytest.mark.parametrize("chunked", [False, True])
def test_rows_in_another_order_are_refused(chunked):
    days = pd.date_range("2020-01-01", periods=3)
    A = xr.DataArray([[3.0], [1], [2]], {"t": days, "name": ["x"]})
    A = A.chunk() if chunked else A
    b = 2 * A[:, 0]
    fit = sla.lstsq(A, b)
    assert (fit.x.shape, fit.labels) == ((1,), ("x",))
    assert_allclose(fit.x, [2])
    for other in (b[::-1], b.to_series()[::-1]):
        with pytest.raises(sla.InputError, match="different orders"):
            sla.lstsq(A, other)


def test_an_array_in_memory_is_used_in_place_whatever_it_inherited():
    kelvin = xr.DataArray(np.full((3, 2), 280.0), attrs={"valid_min": 200, "scale_factor": 0.1})
    matrix = sla.as_matrix(kelvin.copy(data=kelvin.values - 273))
    assert matrix.traits.in_place
    assert_array_equal(matrix.to_dense(), np.full((3, 2), 7))


def test_a_lazy_selection_is_followed():
    values = np.arange(120.0).reshape(6, 5, 4)
    data = xr.Dataset({"A": (("t", "y", "x"), values)})
    data.to_netcdf("a.nc", encoding={"A": {"chunksizes": (2, 2, 2)}})
    with xr.open_dataset("a.nc") as data:
        matrix = sla.as_matrix(data.A[1::2, 3].T)
        assert matrix.access == "chunked"
        assert_array_equal(matrix.to_dense(), values[1::2, 3].T)


def test_open_vectors_are_right_hand_sides():
    A = np.vander(np.arange(5.0), 2)
    with h5py.File("a.h5", "w") as file:
        file["b"] = A @ [2, 3]
        layout = h5py.VirtualLayout((5,), float)
        layout[:] = h5py.VirtualSource(file["b"])
        virtual = file.create_virtual_dataset("v", layout)
        for b in (file["b"], virtual, zarr.array(A @ [2, 3])):
            assert_allclose(sla.lstsq(A, b).x, [2, 3])


@pytest.mark.parametrize("opener", [h5py.File, netCDF4.Dataset])
def test_a_closed_file_and_a_whole_one_are_named(opener):
    xr.Dataset({"A": (("t", "x"), np.eye(2)), "words": ("t", ["a", "b"])}).to_netcdf("a.nc")
    with contextlib.closing(opener("a.nc")) as file:
        matrix = sla.as_matrix(array := file["A"])
        with pytest.raises(sla.InputError, match="Pass one of them"):
            sla.as_matrix(file)
        with pytest.raises(sla.InputError, match="not numbers"):
            sla.as_matrix(file["words"])
    for use in (matrix.to_dense, lambda: sla.as_matrix(array)):
        with pytest.raises(sla.InputError, match="closed"):
            use()


def test_no_library_is_imported_for_other_objects():
    script = (
        "import sys; from sublinalg_files._open_stores import matrix_of; matrix_of(1); "
        "assert not {'h5py', 'zarr', 'xarray', 'netCDF4', 'scipy.io'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
