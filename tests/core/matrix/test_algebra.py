"""Transposes, multiples, sums and products of matrices, against NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla
from sublinalg_pairwise import pairwise

RNG = np.random.default_rng(0)
REAL = RNG.standard_normal((30, 20))
COMPLEX = REAL + 1j * RNG.standard_normal((30, 20))
SPARSE = scipy.sparse.csr_array(COMPLEX * (RNG.random((30, 20)) < 0.1))
LEFT, RIGHT = RNG.standard_normal((7, 30)), COMPLEX[:20, :9]
SOURCES = {
    "array": sla.as_matrix,
    "function": lambda a: sla.Matrix.from_function(lambda i, j: a[np.ix_(i, j)], a.shape),
    "sparse": lambda a: sla.as_matrix(scipy.sparse.csc_array(a)),
    "operator": lambda a: sla.as_matrix(aslinearoperator(a)),
    "chunks": lambda a: sla.Matrix.from_chunks(
        lambda i, j: (a[i, j], 8), a.shape, dtype=a.dtype, chunks=(7, 6)
    ),
}


def adjoint(A):
    return A.H if isinstance(A, sla.Matrix) else A.conj().T


def lazily(A, R):
    return sla.as_matrix(R) if isinstance(A, sla.Matrix) else R


EXPRESSIONS = {
    "transpose": lambda A: A.T,
    "adjoint": adjoint,
    "multiple": lambda A: -(np.complex64(2j) * A) / 4,
    "sparse term": lambda A: SPARSE - A,
    "dense term": lambda A: REAL + A + A,
    "dense factors": lambda A: LEFT @ A @ lazily(A, RIGHT),
    "sparse on the left": lambda A: SPARSE.T @ A,
    "sparse on the right": lambda A: A @ scipy.sparse.csr_matrix(SPARSE.T),
    "diagonal factor": lambda A: scipy.sparse.diags_array(COMPLEX[:, 0]) @ A,
    "nested": lambda A: adjoint(1j * (A + SPARSE)).T - 2 * SPARSE,
}


@pytest.mark.parametrize("expression", EXPRESSIONS.values(), ids=EXPRESSIONS)
@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_every_way_to_read_agrees_with_numpy(source, expression):
    for dense in (REAL, COMPLEX):
        view, truth = expression(source(dense)), np.asarray(expression(dense))
        (m, n), close = truth.shape, np.testing.assert_allclose
        x, y, rows, cols = COMPLEX[:n, :2], REAL[:m, :3], [4, 0, 4], [6, 6, 1, 2]
        close(view.to_dense(), truth, atol=1e-12)
        close(view.block(rows, cols), truth[np.ix_(rows, cols)], atol=1e-12)
        close(view.blocks([rows] * 2, [cols] * 2)[1], truth[np.ix_(rows, cols)], atol=1e-12)
        close(view.part(rows, cols).to_dense(), truth[np.ix_(rows, cols)], atol=1e-12)
        close(view @ x, truth @ x, atol=1e-11)
        close(y[:, 0] @ view, y[:, 0] @ truth, atol=1e-11)
        close(aslinearoperator(view).H @ y, truth.conj().T @ y, atol=1e-11)
        drawn = sla.registry.multipliers.create("hadamard").draw((m, 4), view.dtype, RNG)
        full = np.zeros((m, 4), view.dtype)
        full[drawn.support] = drawn.to_dense()
        close(view.sketch_rows(drawn), full.conj().T @ truth, atol=1e-11)
        rest, sparse = view.split_sparse()
        close(rest.to_dense() + (0 if sparse is None else sparse), truth, atol=1e-12)
    values = sla.approximate(view, rank=3, rng=0).svd()[1]
    close(values, np.linalg.svd(truth)[1][:3], rtol=1e-5)


def test_nothing_is_read_until_asked_for_and_then_all_count_it():
    A, B = SOURCES["chunks"](REAL), SOURCES["function"](REAL)
    first = B.block([0], [0]).size + 1  # and one to learn its dtype
    view = (2 * A + B + SPARSE).T
    assert (A.entries_read, B.entries_read) == (0, first)
    view.block([1, 2], [3, 4, 5])
    assert (A.entries_read, B.entries_read - first, view.entries_read) == (6, 6, 12)
    assert view.bytes_read == A.bytes_read > 0
    picks = scipy.sparse.csr_array(([1, 2, 3], ([0, 0, 1], [4, 9, 5])), (2, 30))
    (product := picks @ A).block([0], [7, 8])
    assert (product.entries_read, A.entries_read) == (4, 10)


def test_a_product_with_an_array_is_still_an_array():
    assert isinstance(sla.as_matrix(REAL) @ RIGHT, np.ndarray)
    with pytest.raises(TypeError, match="to_dense"):
        np.asarray(sla.as_matrix(REAL))


def test_single_precision_and_symmetry_are_kept():
    gram = (REAL.T @ REAL).astype("f4")
    A = sla.Matrix.from_function(lambda i, j: gram[np.ix_(i, j)], gram.shape, hermitian=True)
    shifted = -3.5 * A.T + scipy.sparse.eye_array(20, dtype="f4")
    assert (shifted.dtype, (2j * A).dtype) == ("f4", "c8")
    assert shifted.traits.hermitian
    assert not any(one.traits.hermitian for one in (2j * A, A + scipy.sparse.eye_array(20, k=1)))


def test_views_can_be_pickled():
    view = LEFT @ (sla.as_matrix(REAL) + SPARSE).T.T
    np.testing.assert_allclose(pickle.loads(pickle.dumps(view)).to_dense(), view.to_dense())


def test_labels_follow_and_must_agree():
    frame = pd.DataFrame(REAL[:3, :2], index=list("abc"), columns=list("xy"))
    A = sla.as_matrix(frame)
    assert (list((A.T @ A).row_labels), list((REAL[:3, :2] + A).row_labels)) == (
        ["x", "y"],
        list("abc"),
    )
    for attempt in (lambda B: A + B, lambda B: A.T @ B):
        with pytest.raises(sla.InputError, match="labelled 'a' in one matrix and 'c'"):
            attempt(sla.as_matrix(frame[::-1]))


def deep(A):
    for _ in range(40):
        A = A + A.T.T
    return A


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda A: A + 1, "eye_array"),
        (lambda A: A * REAL, "Use `@`"),
        (lambda A: np.nan * A, "finite"),
        (lambda A: A + REAL.T, "cannot be added"),
        (lambda A: A @ A, "cannot be multiplied"),
        (lambda A: A + pd.DataFrame(REAL), "as_matrix"),
        (lambda A: A.fields([0.0]), "kernel_matrix"),
        (deep, "at most 32 deep"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(sla.InputError, match=message):
        attempt(sla.as_matrix(REAL))


def test_a_sampled_check_does_not_pass_a_sparse_term_by():
    x = np.linspace(0, 1, 6000)
    smooth = sla.Matrix.from_function(lambda i, j: np.exp(np.outer(x[i], x[j])), (6000, 6000))
    A = smooth + scipy.sparse.csr_array(([1.0], ([1234], [4321])), smooth.shape)
    found = sla.approximate(A, tol=1e-8, rng=0)
    assert found.report.check == "sampled"
    assert found.block([1234], [4321]) == pytest.approx(np.exp(x[1234] * x[4321]) + 1)


@pytest.mark.parametrize(
    "expression", [lambda D: D.T, lambda D: LEFT @ D, lambda D: D + SPARSE.real]
)
def test_a_view_of_a_costly_matrix_computes_no_entry_twice(expression):
    calls = []
    D = pairwise(range(30), lambda i, j: calls.append((i, j)) or REAL[i, j], others=range(20))
    found = sla.approximate(expression(D), rank=2, rng=0)
    assert found.svd()[1] == pytest.approx(np.linalg.svd(expression(REAL))[1][:2], rel=1e-5)
    assert len(calls) == len(set(calls)) == found.report.evaluations == 600
