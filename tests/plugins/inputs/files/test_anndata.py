"""AnnData's files and objects, and sparse matrices that are read in bands."""

import tracemalloc
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
import sublinalg.testing
from sublinalg_files._stores import _bands

X = scipy.sparse.random(60, 25, 0.2, random_state=0).toarray()
X[20:24] = X[-1] = X[:, 0] = 0
CELLS, GENES = [f"cell {i}" for i in range(60)], [f"gène {i}" for i in range(25)]
FORMS = {"csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array, "dense": np.asarray}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def streamed(monkeypatch):
    for name, size in (("_MOST_LOADED", 0), ("_BAND_ENTRIES", 70), ("_LEAST_SKIPPED", 8)):
        monkeypatch.setattr(_bands, name, size)


def save(path, arrays, chunk=8):
    """In AnnData's layout. A list is the index of a table."""
    is_hdf5 = path.endswith("h5ad")

    def put(name, values):
        if is_hdf5:
            sizes = (min(chunk, len(values)),) if values.ndim == 1 else None
            values = values.astype(object) if values.dtype.kind == "U" else values
            root.create_dataset(name, data=values, chunks=sizes)
        else:
            dtype = str if values.dtype.kind == "U" else values.dtype
            root.create_array(name, shape=values.shape, dtype=dtype)[...] = values

    version = 2 if path.startswith("v2") else 3
    opened = h5py.File(path, "w") if is_hdf5 else zarr.open_group(path, zarr_format=version)
    with opened if is_hdf5 else nullcontext(opened) as root:
        root.attrs["encoding-type"] = "anndata"
        for name, array in arrays.items():
            if isinstance(array, list):
                root.require_group(name).attrs["_index"] = "names"
                put(f"{name}/names", np.array(array))
            elif scipy.sparse.issparse(array):
                marks = {"encoding-type": f"{array.format}_matrix", "shape": list(array.shape)}
                root.require_group(name).attrs.update(marks)
                for part in ("data", "indices", "indptr"):
                    put(f"{name}/{part}", getattr(array, part))
            else:
                put(name, array)
    return path


@pytest.mark.parametrize(
    ("path", "form"),
    [*(("a.h5ad", form) for form in FORMS), ("v2.zarr", "csr"), ("v3.zarr", "csc")],
)
def test_members_are_read_with_their_names(path, form):
    members = {
        "X": (X, GENES),
        "layers/twice": (2 * X, GENES),
        "obsm/pca": (X[:, :3], None),
        "raw/X": (X[:, :4], list("abcd")),
    }
    tables = {"obs": CELLS, "var": GENES, "raw/var": list("abcd")}
    save(path, tables | {name: FORMS[form](values) for name, (values, _) in members.items()})
    for name, (values, columns) in members.items():
        matrix = sla.as_matrix(path, variable=None if name == "X" else name)
        assert_array_equal(matrix.to_dense(), values)
        assert (matrix.reading.variable, matrix.traits.sparse) == (name, form != "dense")
        assert list(matrix.row_labels) == CELLS
        assert_array_equal(matrix.col_labels, columns)
    with pytest.raises(sla.InputError, match=r"these: 'X' \(60 x 25\), 'layers/twice' \(60"):
        sla.as_matrix(path, variable="Y")


def test_a_sparse_file_has_its_singular_values():
    save("csr.h5ad", {"X": scipy.sparse.csr_array(np.diag([3.0, 2, 1]))})
    assert_allclose(sla.Stack("approximate", "csr.h5ad", variable="X").run().svd()[1], [3, 2, 1])


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("dtype", ["float32", "complex128", "int16"])
def test_bands_agree_with_the_dense_matrix(form, dtype):
    values = (100 * X * (1 + 2j if dtype == "complex128" else 1)).astype(dtype)
    matrix = sla.as_matrix(save("a.h5ad", {"X": FORMS[form](values)}))
    values = values.astype(matrix.dtype)
    assert matrix.traits.stored
    assert matrix.traits.sparse
    sla.testing.check(matrix, values)
    rows, cols = [59, 3, 3, 40, 21, *range(5, 50)], slice(2, None)
    sla.testing.check(matrix.part(rows, cols), values[rows, cols])


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize("form", ["csr", "csc"])
def test_tasks_run_on_bands(form):
    path = save("a.h5ad", {"X": FORMS[form](X), "obs": CELLS, "obs/age": X @ np.arange(25.0)})
    values = sla.approximate(path, rank=3, rng=0).svd()[1]
    assert_allclose(values, np.linalg.svd(X, compute_uv=False)[:3], rtol=1e-6)
    assert set(sla.cur(path, rank=3, rng=0).row_labels) < set(CELLS)
    fit = sla.Stack("lstsq", path, b_variable="obs/age").run()
    assert_allclose(fit.x, np.arange(25), atol=1e-8)


@pytest.mark.usefixtures("streamed")
def test_a_product_is_one_pass_and_a_row_is_little():
    sparse = scipy.sparse.csr_array(X)
    matrix = sla.as_matrix(save("a.h5ad", {"X": sparse}))
    opening, stored = matrix.bytes_read, 12 * sparse.nnz
    assert sparse.indptr.nbytes <= opening < stored / 10
    matrix.block([2, 50], slice(None))
    assert 0 < (rows := matrix.bytes_read - opening) < stored / 8
    matrix.matmat(np.ones(25))
    assert stored <= matrix.bytes_read - opening - rows < 1.2 * stored


def test_bands_take_little_memory(monkeypatch):
    monkeypatch.setattr(_bands, "_MOST_LOADED", 0)
    monkeypatch.setattr(_bands, "_BAND_ENTRIES", 2**15)
    rows, entries = 10_000, 10**6
    parts = np.ones(entries), np.arange(entries) % 9973, np.arange(0, entries + 1, entries // rows)
    matrix = sla.as_matrix(save("a.h5ad", {"X": scipy.sparse.csr_array(parts)}, 2**12))
    tracemalloc.start()
    assert matrix.rmatmat(matrix.matmat(np.ones(9973))).sum() == 100 * entries
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * entries


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize(
    ("part", "place", "value", "message"),
    [
        ("indices", -1, 25, "indices outside"),
        ("indices", 100, -1, "indices outside"),
        ("indptr", 0, 1, "pointers"),
        ("indptr", 5, 10**6, "pointers"),
        ("indptr", -1, 10**6, "pointers"),
        ("data", -1, np.nan, rf"Entry \(58, {np.flatnonzero(X[58])[-1]}\)"),
    ],
)
def test_indices_are_verified(is_streamed, part, place, value, message, request):
    if is_streamed:
        request.getfixturevalue("streamed")
    with h5py.File(save("a.h5ad", {"X": scipy.sparse.csr_array(X)}), "r+") as file:
        file["X"][part][place] = value
    with pytest.raises(sla.InputError, match=message):
        sla.as_matrix("a.h5ad").matmat(np.ones(25))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file["X"].pop("indices"), "lacks 'X/indices'"),
        (lambda file: file["X"].attrs.create("shape", [59, 25]), "do not suit"),
        (lambda file: file["X"].attrs.create("shape", [60, 10**15]), "declares.*memory"),
        (lambda file: file["X"].attrs.create("shape", [60, 26]), "25 names for 26"),
        (lambda file: file["X"].attrs.pop("shape"), "nonempty"),
    ],
)
def test_a_damaged_layout_is_refused(damage, message):
    with h5py.File(save("a.h5ad", {"X": scipy.sparse.csr_array(X), "var": GENES}), "r+") as file:
        damage(file)
    with pytest.raises(sla.InputError, match=message):
        sla.as_matrix("a.h5ad")


def test_an_open_sparse_group():
    arrays = {"X": scipy.sparse.csc_array(X)}
    with h5py.File(save("a.h5ad", arrays)) as file:
        for source in (file["X"], zarr.open_group(save("v3.zarr", arrays))["X"], "v3.zarr/X"):
            assert_array_equal(sla.as_matrix(source).to_dense(), X)


@pytest.mark.usefixtures("streamed")
@pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr", "ignore:.*zarr v[23]")
@pytest.mark.parametrize("form", FORMS)
def test_what_anndata_holds_and_writes(form):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(X if form == "dense" else scipy.sparse.coo_matrix(X).asformat(form))
    data.obs_names, data.var_names = CELLS, GENES
    data.obs["kind"], data.obsm["pca"], data.raw = ["a", "b"] * 30, X[:, :2], data
    data.write_h5ad("a.h5ad", compression="gzip")
    data.write_zarr("a.zarr")
    backed = anndata.read_h5ad("a.h5ad", backed="r")
    for source in (data, backed, "a.h5ad", "a.zarr"):
        matrix = sla.as_matrix(source)
        assert matrix.traits.stored == (source is not data)
        assert_array_equal(matrix.to_dense(), X)
        assert (list(matrix.row_labels), list(matrix.col_labels)) == (CELLS, GENES)
    for view in (data[5:9], backed[5:9]):
        assert_array_equal(sla.as_matrix(view).to_dense(), X[5:9])
        assert list(sla.as_matrix(view).row_labels) == CELLS[5:9]
    assert list(sla.as_matrix("a.h5ad", variable="raw/X").col_labels) == GENES
    backed.file.close()
