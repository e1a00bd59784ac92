"""The parts for multipliers, and sketches of every kind of matrix, against dense products."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import sublinalg as sla
from sublinalg import drawn

from draws import assert_is, draw, whole
from support import DTYPES, FORMS, Counting, gaussian

N = 40


class Foreign:
    """Has the protocol and nothing more."""

    def __init__(self, inner):
        self.shape, self.support = inner.shape, inner.support
        self.apply, self.to_dense = inner.apply, inner.to_dense
        self.columns = lambda indices: Foreign(inner.columns(indices))


def dense(count, dtype):
    array = gaussian((N, count), dtype, 1)
    return drawn.from_dense(array), array


def sparse(count, dtype, per_column=2):
    cols = np.repeat(np.arange(count), per_column)
    rows = np.random.default_rng(per_column).integers(N, size=len(cols))
    values, array = gaussian(len(cols), dtype, 2), np.zeros((N, count), dtype)
    np.add.at(array, (rows, cols), values)
    return drawn.from_entries(array.shape, rows, cols, values), array


def filled(count, dtype):
    return sparse(count, dtype, 30)


def zero(count, dtype):
    return drawn.from_entries((N, count), [3], [0], np.zeros(1, dtype)), np.zeros((N, count), dtype)


def transform(count, dtype):
    t, cols = gaussian((N, N), dtype, 3), None if count == N else np.arange(count) ** 2 % 7
    made = drawn.from_transform(
        N, t.dtype, from_right=lambda x: x @ t, from_left=lambda x: t @ x, cols=cols
    )
    return made, t if cols is None else t[:, cols]


def foreign(count, dtype):
    made, array = sparse(count, dtype, 3)
    return Foreign(made), array


def summed(count, dtype):
    (a, x), (b, y) = sparse(count, dtype), foreign(count, dtype)
    return drawn.signed_sum([a, b], [1, -2]), x - 2 * y


def chained(count, dtype):
    (a, x), (b, y) = foreign(N, dtype), sparse(count, dtype)
    return drawn.product(a, b), x @ y


KINDS = [dense, sparse, filled, zero, transform, foreign, summed, chained]


@pytest.mark.parametrize("first", KINDS)
@pytest.mark.parametrize("second", KINDS)
def test_every_pair_multiplies_and_adds(first, second):
    (a, x), (b, y), (c, z) = first(N, "float64"), second(9, "complex128"), first(9, "float64")
    cols = np.array([7, 0, 7, 2])
    for made, array in [
        (drawn.product(a, b), x @ y),
        (drawn.signed_sum([c, b], [-1, 3]), 3 * y - z),
    ]:
        if zero not in (first, second):
            assert_is(made, array)
            assert_is(made.columns(cols).columns(np.array([3, 0])), array[:, [2, 7]])
        np.testing.assert_allclose(whole(made.columns(cols)), array[:, cols], atol=1e-11)
        np.testing.assert_allclose(sla.as_matrix(np.eye(N)).sketch_columns(made), array, atol=1e-11)


def test_zero_rows_cost_nothing_and_cancelled_ones_leave_the_support():
    rows = np.array([10**15 - 1, 5, 5, 8, 8])
    made = drawn.from_entries((10**15, 2), rows, [0, 1, 1, 0, 0], np.array([1.0, 2, 3, 4, -4]))
    assert made.support.tolist() == [5, 10**15 - 1]
    assert made.to_dense().tolist() == [[0, 5], [1, 0]]


def test_a_wide_foreign_factor_is_formed_in_parts():
    n = 3000
    first, second = draw("hadamard", (n, n)), draw("gaussian", (n, 2))
    tracemalloc.start()
    actual = drawn.product(Foreign(first), second).to_dense()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 2
    np.testing.assert_allclose(first.apply(actual.T).T, second.to_dense(), atol=1e-13)


def test_a_transform_never_returns_its_block():
    identity = drawn.from_transform(3, float, from_right=lambda x: x, from_left=lambda x: x)
    block = np.ones((2, 3))
    assert not np.shares_memory(identity.apply(block), block)


def test_mismatches_are_refused():
    a, b = dense(3, "float64")[0], dense(4, "float64")[0]
    for call, message in [
        (lambda: drawn.product(a, b), "do not chain"),
        (lambda: drawn.signed_sum([a, b], [1, 1]), "one shape"),
        (lambda: drawn.signed_sum([a, a], [1]), "a sign for each"),
        (lambda: drawn.from_entries((3, 1), [3], [0], [1.0]), "from 0 to 2"),
        (lambda: sla.as_matrix(np.ones((N, 5))).sketch_columns(a), "with 5 rows"),
        (lambda: sla.as_matrix(np.ones((5, N))).sketch_rows(a), "with 5 rows"),
    ]:
        with pytest.raises(sla.InputError, match=message):
            call()


def mapped(array, folder):
    path = folder / f"{len(array)}.npy"
    np.save(path, array)
    return np.load(path, mmap_mode="r")


LAYOUTS = {"fortran": np.asfortranarray, "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2]}


@pytest.mark.parametrize("form", [*FORMS, *LAYOUTS, "mapped"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_sketches_agree_and_read_only_the_support(form, dtype, tmp_path):
    convert = (FORMS | LAYOUTS).get(form, lambda a: mapped(a, tmp_path))
    array = gaussian((13, N), dtype)
    array[::3, ::2] = 0
    wide, tall = sla.as_matrix(convert(array)), sla.as_matrix(convert(array.conj().T.copy()))
    assert wide.dtype == tall.dtype == dtype
    for kind in KINDS:
        made, truth = kind(5, dtype)
        read = array if form == "operator" else array[:, truth.any(axis=1)]
        cost = np.count_nonzero(read) if form == "sparse" else read.size
        before = wide.entries_read, tall.entries_read
        for sketch in (wide.sketch_columns(made), tall.sketch_rows(made).conj().T):
            assert sketch.dtype == dtype
            np.testing.assert_allclose(sketch, array @ truth, atol=1000 * np.finfo(dtype).eps)
        assert (wide.entries_read - before[0], tall.entries_read - before[1]) == (cost, cost)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("spec", ["sparse-sign", "count-sketch", "hadamard", "srht"])
def test_sketches_of_many_panels(spec, threads, monkeypatch):
    monkeypatch.setattr(sla.threads, "available", lambda: threads)
    array = np.random.default_rng(0).random((9000, 500), np.float32)
    matrix = sla.as_matrix(array)
    right, left = draw(spec, (500, 80), "float32"), draw(spec, (9000, 80), "float32")
    np.testing.assert_allclose(matrix.sketch_columns(right), array @ whole(right), atol=1e-3)
    np.testing.assert_allclose(matrix.sketch_rows(left), whole(left).T @ array, atol=1e-3)
    assert matrix.entries_read == 9000 * len(right.support) + 500 * len(left.support)
    array[8000, right.support[-1]] = np.nan
    with pytest.raises(sla.InputError, match=rf"Entry \(8000, {right.support[-1]}\)"):
        matrix.sketch_columns(right)


@pytest.mark.parametrize("order", ["C", "F"])
def test_complex_sketches_in_either_order(order):
    array, made = (
        np.asarray(gaussian((64, 64), "complex128"), order=order),
        draw("fourier", (64, 6)),
    )
    matrix, truth = sla.as_matrix(array), whole(made)
    np.testing.assert_allclose(matrix.sketch_columns(made), array @ truth, atol=1e-13)
    np.testing.assert_allclose(matrix.sketch_rows(made), truth.conj().T @ array, atol=1e-13)


@pytest.mark.parametrize("spec", ["sparse-sign", "srht"])
def test_long_rows_are_applied_singly(spec):
    made, block = draw(spec, (40_000, 20)), gaussian((3, 40_000))
    np.testing.assert_allclose(made.apply(block), block @ made.to_dense(), atol=1e-10)


def test_a_function_is_asked_for_the_support_alone():
    function = Counting(lambda rows, cols: np.add.outer(rows, cols % 7).astype(float))
    matrix = sla.Matrix.from_function(function, (500, 10**9), dtype=float, max_block=1000)
    made = draw("hadamard", (10**9, 4))
    expected = function.block(np.arange(500), made.support) @ made.to_dense()
    np.testing.assert_allclose(matrix.sketch_columns(made), expected, atol=1e-10)
    assert matrix.entries_read == function.entries == 500 * 32
    assert function.largest <= 1000


def test_a_sparse_sketch_of_a_sparse_matrix_forms_neither():
    n = 200_000
    made = draw("count-sketch", (n, n // 2))
    sketch = sla.as_matrix(scipy.sparse.eye_array(n, 3)).sketch_rows(made)
    np.testing.assert_array_equal(sketch.T, made.apply(np.eye(3, n)))


@pytest.mark.parametrize("form", ["array", "function"])
def test_a_run_records_the_lines_of_a_partial_support(form):
    matrix = sla.as_matrix(FORMS[form](gaussian((N, N))))._for_run()
    made = sparse(3, "float64")[0]
    matrix.sketch_columns(transform(3, "float64")[0])
    matrix.sketch_rows(made)
    assert [lines.tolist() for lines in matrix.seen] == [made.support.tolist(), []]


@pytest.mark.parametrize("spec", ["gaussian", "count-sketch", "srft"])
@pytest.mark.parametrize("form", ["array", "function"])
def test_a_bad_entry_is_named(spec, form):
    array = gaussian((N, 9))
    array[17, 4] = np.inf
    matrix = sla.as_matrix(FORMS[form](array))
    for sketch, size in [(matrix.sketch_columns, 9), (matrix.sketch_rows, N)]:
        with pytest.raises(sla.InputError, match=r"Entry \(17, 4\)"):
            sketch(draw(spec, (size, 3)))


@pytest.mark.parametrize("form", ["array", "function", "sparse"])
def test_overflow_is_refused(form):
    matrix = sla.as_matrix(FORMS[form](np.full((2, 2), 1e308)))
    with pytest.raises(sla.InputError, match="overflows"):
        matrix.sketch_columns(drawn.from_entries((2, 1), [0, 1], [0, 0], np.ones(2)))
