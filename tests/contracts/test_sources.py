"""Every source, and every view of it, against its dense twin."""

import dask.array
import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg import testing

from support import FORMS, as_function, gaussian, relative_error, with_spectrum


class Minimal(sla.sources.Source):
    def __init__(self, dense):
        self.dense, self.shape, self.dtype = dense, dense.shape, dense.dtype

    def read(self, rows, cols, block):
        block[...] = self.dense[rows][:, cols]


def mapped(dense, folder):
    np.save(folder / "a.npy", dense)
    return folder / "a.npy"


def hdf5(dense, folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("a", data=dense, chunks=(16, 7))
    return folder / "a.h5"


SOURCES = {
    **{name: lambda dense, _, form=form: form(dense) for name, form in FORMS.items()},
    "fortran": lambda dense, _: np.asfortranarray(dense),
    "csc": lambda dense, _: scipy.sparse.csc_array(dense),
    "dask": lambda dense, _: dask.array.from_array(dense, (40, 25)),
    "outside": lambda dense, _: Minimal(dense),
    "mapped": mapped,
    "hdf5": hdf5,
}


def whole(matrix, dense):
    return matrix, dense


def ascending(matrix, dense):
    cols = np.delete(np.arange(dense.shape[1]), [0, 20, 21])
    return matrix.part(slice(5, -3), cols), dense[5:-3, cols]


def shuffled(matrix, dense):
    rows, cols = (np.random.default_rng(size).integers(size, size=size) for size in dense.shape)
    return matrix.part(rows, cols), dense[np.ix_(rows, cols)]


def corner(matrix, dense):
    return matrix.part(slice(30, 50), slice(30, 50)), dense[30:50, 30:50]


def affine(matrix, dense, kind=None):
    (m, n), dtype = dense.shape, kind or dense.dtype
    u, v = gaussian((m, 2), dtype, 1) / m, gaussian((n, 2), dtype, 2) / n
    down, across = 2 + gaussian(m, dtype, 3) / 4, 1 + gaussian(n, dtype, 4) / 8
    view = matrix.affine(row_scales=down, col_scales=across, update=(u, v))
    return view, down[:, None] * dense * across + u @ v.conj().T


def made_complex(matrix, dense):
    return affine(matrix, dense, np.result_type(dense, 1j))


def nested(matrix, dense):
    return ascending(*affine(*shuffled(matrix, dense)))


VIEWS = [whole, ascending, shuffled, corner, affine, made_complex, nested]


@pytest.fixture(params=SOURCES)
def opened(request, tmp_path):
    return lambda dense: sla.as_matrix(SOURCES[request.param](dense, tmp_path))


@pytest.mark.parametrize(("shape", "dtype"), [((90, 60), "float64"), ((60, 90), "complex64")])
@pytest.mark.parametrize("view", VIEWS)
def test_entries_products_and_sketches(opened, view, shape, dtype):
    dense = gaussian(shape, dtype)
    matrix, twin = view(opened(dense), dense)
    assert (matrix.shape, matrix.dtype) == (twin.shape, twin.dtype)
    testing.check(matrix, twin)


@pytest.mark.parametrize("view", [whole, nested])
def test_every_task_gives_what_lapack_does(opened, view):
    dense = with_spectrum((150, 145), 0.8 ** np.arange(145)) + 1e-3 * gaussian((150, 145))
    matrix, twin = view(opened(dense), dense)
    values = sla.approximate(matrix, rank=5, rng=0).svd()[1]
    assert_allclose(values, np.linalg.svdvals(twin)[:5], rtol=1e-6)
    assert relative_error(twin, sla.cur(matrix, tol=0.2, rng=0)) <= 0.2
    b = gaussian(len(twin), seed=9)
    assert_allclose(sla.lstsq(matrix, b, rng=0).x, np.linalg.lstsq(twin, b, 1e-10)[0], atol=1e-7)
    square = matrix.part(slice(70), slice(70))
    assert relative_error(twin[:70, :70], sla.hierarchical(square, rng=0)) <= 1e-10


@pytest.mark.parametrize("view", [ascending, affine])
def test_a_view_keeps_the_traits_and_counts_for_its_matrix(opened, view):
    dense = gaussian((90, 60))
    matrix = opened(dense)
    shown, _ = view(matrix, dense)
    for trait in ("resident", "cheap_entries", "cheap_products", "stored", "remote"):
        assert getattr(shown.traits, trait) == getattr(matrix.traits, trait)
    before = matrix.entries_read, matrix.bytes_read or 0
    report = sla.approximate(shown, rank=2, rng=0).report
    assert report.entries_read == matrix.entries_read - before[0] > 0
    assert (report.bytes_read or 0) == (matrix.bytes_read or 0)


@pytest.mark.parametrize("name", sorted(SOURCES.keys() - {"sparse", "csc", "operator"}))
class TestDense:
    def test_a_bad_entry_is_named_unless_it_is_left_out(self, name, tmp_path):
        dense = gaussian((90, 60))
        dense[70, 40] = np.nan
        matrix = sla.as_matrix(SOURCES[name](dense, tmp_path))
        for shown in (matrix, matrix.affine(col_scales=np.arange(1, 61))):
            for read in (shown.to_dense, lambda shown=shown: shown @ np.ones(60)):
                with pytest.raises(sla.InputError, match=r"\(70, 40\)"):
                    read()
        kept = np.arange(60) != 40
        testing.check(matrix.part(cols=kept), dense[:, kept])

    def test_a_mean_is_not_rounded_to_single_precision(self, name, tmp_path):
        dense = (1e4 + gaussian((90, 60))).astype("float32")
        mean = dense.mean(axis=0, dtype=float)
        matrix = sla.as_matrix(SOURCES[name](dense, tmp_path))
        centred = matrix.affine(update=(np.ones(90), -mean)).to_dense()
        assert centred.dtype == "float32"
        assert_allclose(centred, dense - mean, rtol=1e-6)

    def test_centring_loses_nothing_to_a_large_mean(self, name, tmp_path):
        spread = np.round(gaussian((90, 60)) * 2**10) / 2**10
        matrix = sla.as_matrix(SOURCES[name](spread + 2.0**40, tmp_path))
        centred = matrix.affine(update=(np.ones(90), np.full(60, -(2.0**40))))
        testing.check(centred, spread)


def test_a_sparse_matrix_is_centred_at_the_cost_of_its_nonzeros():
    n = 200_000
    ones = scipy.sparse.diags_array(np.append(9.0, np.ones(n - 1)), format="csr")
    centred = sla.as_matrix(ones).affine(update=(np.ones(n), -ones.sum(axis=0) / n))
    result = sla.approximate(centred.part(slice(n - 1)), rank=1, rng=0)
    assert result.svd()[1][0] == pytest.approx(9, rel=1e-4)
    assert result.report.entries_read < 100 * n
    before = centred.entries_read
    assert (centred.part(slice(n // 10)) @ np.ones(n))[0] == pytest.approx(8, rel=1e-4)
    assert centred.entries_read - before == n // 10


def test_a_mean_that_drowns_sparse_products_is_blamed():
    dense = gaussian((3000, 200)) * (np.arange(3000)[:, None] % 20 == 0)
    dense[:, 0] += 1e12
    centred = sla.as_matrix(scipy.sparse.csr_array(dense)).affine(
        update=(np.ones(3000), -dense.mean(axis=0))
    )
    with pytest.warns(sla.AccuracyWarning, match="update cancels"):
        assert sla.approximate(centred, rank=3, rng=0).report.converged is False


def test_a_view_of_a_function_stays_sublinear():
    n = 50_000
    matrix = sla.Matrix.from_function(lambda i, j: 1 / (n + np.add.outer(i, j)), (n, n))
    view = matrix.affine(row_scales=np.linspace(1, 2, n)).part(cols=slice(0, n, 2))
    result = sla.approximate(view, tol=1e-8, rng=0)
    assert result.report.entries_read < 100 * 2 * n
    assert_allclose(result.block([n - 1], [5]), 2 / (2 * n + 9), rtol=1e-6)


def test_a_part_has_its_labels_and_points():
    matrix = sla.Matrix.from_function(np.add.outer, (4, 4), points=[5, 6, 7, 8], hermitian=True)
    matrix = matrix.with_metadata(row_labels="abcd", col_labels="wxyz")
    principal, other = matrix.part([3, 1], [3, 1]), matrix.part([3, 1], [1, 3])
    assert (list(principal.row_labels), list(other.col_labels)) == (["d", "b"], ["x", "z"])
    assert (principal.points.ravel().tolist(), principal.traits.hermitian) == ([8, 6], True)
    assert (other.points, other.traits.hermitian) == (None, False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a: a.part([]), "empty"),
        (lambda a: a.part(cols=[7]), "only 3"),
        (lambda a: a.affine(row_scales=[1, 2]), "length of 4"),
        (lambda a: a.affine(col_scales=[1, np.inf, 1]), "not finite"),
        (lambda a: a.affine(update=np.ones((4, 3))), "pair"),
        (lambda a: a.affine(update=(np.ones((4, 2)), np.ones(3))), "same number"),
        (lambda _: sla.Matrix.from_source(np.eye(2)), "no Source"),
    ],
)
def test_bad_views(make, message):
    with pytest.raises(sla.InputError, match=message):
        make(as_function(np.ones((4, 3))))
