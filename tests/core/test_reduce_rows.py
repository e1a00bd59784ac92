"""One pass over the rows gives the same for every kind of storage."""

import operator

import dask.array
import numpy as np
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg import passes

from support import gaussian

DENSE, TARGETS, GROUPS = gaussian((1000, 7)), gaussian((1000, 2)) + 1, np.arange(1000) ** 2 % 5


def saved(path):
    np.save(path / "a.npy", DENSE)
    return path / "a.npy"


STORAGE = {
    "memory": lambda _: DENSE,
    "function": lambda _: sla.Matrix.from_function(
        lambda i, j: DENSE[np.ix_(i, j)], DENSE.shape, dtype=float
    ),
    "mapped": saved,
    "chunks": lambda path: zarr.create_array(path / "a.zarr", data=DENSE, chunks=(130, 3)),
    "dask": lambda _: dask.array.from_array(DENSE, chunks=(170, 4)),
}


def scores_by_group(band, targets, groups):
    return np.eye(5)[groups].T @ (band * targets.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("shares", [1, 4])
@pytest.mark.parametrize("targets", [TARGETS, dask.array.from_array(TARGETS, chunks=300)], ids=type)
@pytest.mark.parametrize("storage", STORAGE)
def test_vectors_travel_beside_the_rows(storage, targets, shares, tmp_path):
    matrix, beside = sla.as_matrix(STORAGE[storage](tmp_path)), (sla.as_matrix(targets), GROUPS)
    found = passes.reduce_rows(
        matrix, scores_by_group, operator.add, *beside, entries=500, shares=shares
    )
    assert_allclose(found, scores_by_group(DENSE, TARGETS, GROUPS))
    assert matrix.entries_read == DENSE.size


@pytest.mark.parametrize("storage", STORAGE)
def test_parts_are_combined_in_order(storage, tmp_path):
    matrix = sla.as_matrix(STORAGE[storage](tmp_path))
    for transposed, expected in ((False, DENSE), (True, DENSE.T)):
        parts = passes.reduce_rows(
            matrix, lambda band: [band.copy()], operator.add, entries=500, transposed=transposed
        )
        assert np.array_equal(np.vstack(parts), expected)


def test_a_sparse_matrix_comes_in_dense_bands():
    matrix = sla.as_matrix(scipy.sparse.csr_array(DENSE))
    assert_allclose(passes.reduce_rows(matrix, np.sum, operator.add), DENSE.sum())


def test_a_vector_of_another_length_is_refused():
    with pytest.raises(sla.InputError, match="beside 1000 rows"):
        passes.reduce_rows(sla.as_matrix(DENSE), np.dot, operator.add, GROUPS[1:])
