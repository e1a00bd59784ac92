import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import sublinalg as sla

from support import DTYPES, FORMS, Counting, as_function, gaussian, hilbert

LAYOUTS = FORMS | {
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder()),
    "tiled": lambda a: sla.Matrix.from_function(lambda i, j: a[i][:, j], a.shape, max_block=6),
    "old sparse": scipy.sparse.lil_matrix,
}


def indices(size):
    return st.one_of(st.slices(size), st.lists(st.integers(-size, size - 1), max_size=12))


@pytest.mark.parametrize("form", LAYOUTS.values(), ids=LAYOUTS)
@given(rows=indices(9), cols=indices(7), dtype=st.sampled_from(DTYPES))
def test_blocks_agree_with_numpy(form, rows, cols, dtype):
    dense = gaussian((9, 7), dtype)
    block = sla.as_matrix(form(dense)).block(rows, cols)
    assert_array_equal(block, dense[rows][:, cols], strict=True)
    assert block.flags.writeable
    assert not np.shares_memory(block, dense)


@pytest.mark.parametrize("form", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("operand", ["float32", "complex128"])
def test_products_agree_with_numpy(form, dtype, operand):
    dense, x, y = gaussian((9, 7), dtype), gaussian(7, operand), gaussian((9, 12), operand)
    matrix = sla.as_matrix(form(dense))
    assert_allclose(matrix @ x, dense @ x, atol=1e-5, strict=True)
    assert_allclose(matrix.rmatmat(y), dense.conj().T @ y, atol=1e-5, strict=True)


@pytest.mark.parametrize(
    ("given_dtype", "kept"),
    [("bool", "float64"), ("uint8", "float64"), ("float16", "float32"), ("longdouble", "float64")],
)
def test_other_dtypes(given_dtype, kept):
    for form in (np.asarray, as_function):
        dense = sla.as_matrix(form(np.eye(3, dtype=given_dtype))).to_dense()
        assert_array_equal(dense, np.eye(3, dtype=kept), strict=True)


@pytest.mark.parametrize("source", [np.ones((3000, 3000), np.int8), np.ones((3000, 6000))[:, ::2]])
def test_no_converted_copy_of_the_whole_array(source):
    tracemalloc.start()
    sla.approximate(source, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < source.size * 8 / 8


def test_counting_and_the_size_of_calls():
    counter = Counting(lambda rows, cols: np.add.outer(rows, cols))
    matrix = sla.Matrix.from_function(counter, (100, 80), dtype=float, max_block=500)
    matrix.block([1, 2, 3], slice(None))
    assert matrix.entries_read == 240
    matrix @ np.ones((80, 3))
    assert matrix.entries_read == counter.entries == 8240
    assert counter.largest <= 500


def test_diagonal():
    dense = hilbert(6, 4)
    given = sla.Matrix.from_function(as_function(dense).block, (6, 4), diagonal=dense.diagonal)
    for source in (dense, scipy.sparse.csr_array(dense), given):
        assert_array_equal(sla.as_matrix(source).diagonal(), 1 / np.array([1, 3, 5, 7]))
    assert as_function(dense).diagonal() is None
    dense[2, 2] = np.inf
    with pytest.raises(sla.InputError, match=r"Entry \(2, 2\)"):
        given.diagonal()


@pytest.mark.parametrize("shape", [(1, 1), (6, 4), (100, 100), (37, 90)])
def test_a_functions_diagonal_by_blocks(shape):
    dense = hilbert(*shape)
    matrix = as_function(dense)
    assert_array_equal(matrix.diagonal(by_blocks=True), dense.diagonal())
    assert matrix.entries_read <= 16 * (min(shape) + 15)


def test_access(tmp_path):
    np.save(tmp_path / "h.npy", hilbert())
    mapped = np.load(tmp_path / "h.npy", mmap_mode="r")
    sources = [mapped, np.asarray(mapped)[5:], mapped.copy(), [[1, 2]], as_function(hilbert())]
    kinds = ["mapped", "mapped", "memory", "memory", "function"]
    assert [sla.as_matrix(source).access for source in sources] == kinds


def test_a_function_may_change_its_arguments():
    def block(rows, cols):
        rows += 1
        return np.outer(rows, cols)

    rows = np.array([0, 1])
    assert_array_equal(sla.Matrix.from_function(block, (3, 3)).block(rows, [2]), [[2], [4]])
    assert_array_equal(rows, [0, 1])


def test_a_sparse_matrix_with_repeated_entries_is_untouched():
    sparse = scipy.sparse.csr_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    assert_array_equal(sla.as_matrix(sparse).to_dense(), [[2, 5], [0, 0]])
    assert (list(sparse.data), list(sparse.indices)) == ([1, 2, 4], [1, 0, 1])


def test_an_operator_may_return_its_argument():
    identity = LinearOperator((40, 40), None, lambda x: x, lambda x: x, float, lambda x: x)
    assert_allclose(sla.approximate(identity, rng=0).to_dense(), np.eye(40), atol=1e-13)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones(4), "2 dimensions"),
        (np.ones((0, 3)), "empty"),
        ([[1, 2], [3]], "same length"),
        ([["a", "b"]], "not numeric"),
        (None, "not numeric"),
        (np.ma.masked_equal([[1, 2]], 2), "masked"),
        (np.add, "from_function"),
        (sla.registry.inputs.create("shaw"), "generate"),
        ("no/such/file.npy", "no/such/file.npy.*No such file"),
        ("nul\0byte", "Cannot open"),
        (Path(__file__).parent, "No installed plugin reads"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(sla.InputError, match=message):
        sla.as_matrix(source)


@pytest.mark.parametrize("shape", [(3,), (3, 0), (3.0, 3), (True, 3), (2**63, 1), 3])
def test_bad_shapes(shape):
    with pytest.raises(sla.InputError, match="two positive integers"):
        sla.Matrix.from_function(np.add, shape)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (lambda i, j: np.ones((len(j), len(i))), r"returned shape \(2, 3\)"),
        (lambda i, j: 1.0, "broadcasting"),
        (lambda i, j: np.emath.sqrt(np.subtract.outer(i, j)), "dtype='complex128'"),
    ],
)
def test_bad_functions(block, message):
    with pytest.raises(sla.InputError, match=message):
        sla.Matrix.from_function(block, (3, 2)).to_dense()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([300], "only 300"),
        ([-301], "only 300"),
        ([0.5], "integers"),
        ([[0]], "1-D"),
        ([True], "mask"),
    ],
)
def test_bad_indices(rows, message):
    with pytest.raises(sla.InputError, match=message):
        sla.as_matrix(hilbert()).block(rows, [0])


WAVES = gaussian((30, 20), "complex128")


@pytest.mark.parametrize(
    ("forward", "backward", "dtype", "message"),
    [
        (lambda x: WAVES @ x[1:], WAVES.conj().T.dot, complex, "take both"),
        (WAVES.dot, None, complex, "no adjoint"),
        (WAVES.dot, WAVES.T.dot, complex, "not the adjoint"),
        (WAVES.dot, WAVES.conj().T.dot, float, "declared shape and dtype"),
        (lambda x: WAVES @ x * np.nan, WAVES.conj().T.dot, complex, "not finite"),
    ],
)
def test_bad_operators(forward, backward, dtype, message):
    with pytest.raises(sla.InputError, match=message):
        sla.approximate(LinearOperator(WAVES.shape, forward, backward, dtype=dtype), rank=2)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.filterwarnings("ignore:.* encountered in (matmul|dot)")
def test_a_norm_beyond_the_dtype_is_refused(form, n):
    with pytest.raises(sla.InputError, match=r"[Ss]cale"):
        sla.approximate(form(np.full((n, n), 1e38, np.float32)), rng=0)


def test_numpy_cannot_read_a_matrix_by_accident():
    with pytest.raises(TypeError, match="to_dense"):
        np.asarray(as_function(hilbert()))


@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, np.ndarray.tolist])
def test_further_axes_become_columns(wrap):
    field = np.arange(24.0).reshape(2, 3, 4)
    matrix = sla.as_matrix(wrap(field))
    assert_array_equal(matrix.to_dense(), field.reshape(2, 12))
    assert matrix.reading.shape == (2, 3, 4)


def test_an_array_s_columns_are_chosen_and_its_gaps_dropped():
    array = np.arange(20.0).reshape(4, 5)
    array[:, 1] = array[2, 3] = array[0, 4] = np.nan
    for source in (array, np.ma.masked_invalid(array), list(np.ma.masked_invalid(array))):
        matrix = sla.as_matrix(source, drop=4, missing="drop")
        assert_array_equal(matrix.to_dense(), array[np.ix_([0, 1, 3], [0, 2, 3])])
        assert (list(matrix.reading.kept_columns), matrix.reading.dropped_rows) == ([0, 2, 3], 1)
    with pytest.raises(sla.InputError, match="masked"):
        sla.as_matrix(list(np.ma.masked_invalid(array)))
