"""DLPack, pydata's sparse arrays and bfloat16."""

import ml_dtypes
import numpy as np
import pyarrow
import pytest
import scipy.sparse
import sparse
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_files._foreign_arrays import matrix_of

A = np.array([[1.0, 0, 2], [0, 3, 0], [0, 0, 4], [5, 0, 0]])
X = np.array([1.0, 2, 3])


class Tensor:
    def __init__(self, array, device=1):
        self._array, self._device, self.shape = array, device, array.shape

    def __dlpack__(self, **options):
        return self._array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._device, 0


@pytest.mark.parametrize("array", [A, A.T, A[::2], A.astype("c8")], ids=range(4))
def test_dlpack_is_not_copied(array):
    assert np.shares_memory(sla.as_matrix(Tensor(array)).read_in_place(), array)
    assert_array_equal(sla.as_matrix(Tensor(array)).to_dense(), array)


def test_what_dlpack_cannot_give_is_refused():
    with pytest.raises(sla.InputError, match=r"CUDA device.*\.cpu\(\)"):
        sla.as_matrix(Tensor(A, device=2))
    with pytest.raises(sla.InputError, match="through DLPack"):
        sla.as_matrix(Tensor(A.astype(A.dtype.newbyteorder())))


def test_other_objects_are_left_alone():
    for other in (pyarrow.array(X), scipy.sparse.csr_array(A), A, Tensor, object()):
        assert matrix_of(other) is None


def coo(array, fill=0):
    places = np.nonzero(array != fill)
    parts = np.array(places), array[places], array.shape
    return sparse.COO(*parts, has_duplicates=False, sorted=True, fill_value=fill)


@pytest.mark.parametrize("form", [Tensor, coo, lambda array: array.astype(ml_dtypes.bfloat16)])
def test_the_tasks(form):
    assert_allclose(sla.approximate(form(A), rng=0).to_dense(), A, atol=1e-5)
    assert_allclose(sla.cur(form(A), rank=3, rng=0).to_dense(), A, atol=1e-5)
    assert_allclose(sla.lstsq(form(A), form(A @ X), rng=0).x, X, rtol=1e-5)
    matrix = sla.as_matrix(form(A.reshape(2, 2, 3)))
    assert_array_equal(matrix.to_dense(), A.reshape(2, 6))
    assert matrix.reading.shape == (2, 2, 3)


def test_sparse_arrays_stay_sparse():
    compressed = (
        sparse.GCXS((one.data, one.indices, one.indptr), A.shape, compressed_axes=(axis,))
        for axis, one in enumerate((scipy.sparse.csr_array(A), scipy.sparse.csc_array(A)))
    )
    for array in (coo(A), coo(A.astype("f2")), *compressed):
        matrix = sla.as_matrix(array)
        assert matrix.access == "sparse"
        assert_array_equal(matrix.to_dense(), A)


def test_another_fill_value_is_not_taken_for_zero():
    with pytest.raises(sla.InputError, match=r"leaves out are 1\.0"):
        sla.as_matrix(coo(A + 1, fill=1))
