import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla

from support import DTYPES, HILBERT_VALUES, gaussian, hilbert


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("in_svd_form", [False, True])
def test_behaves_as_its_dense_matrix(dtype, in_svd_form):
    left, right = gaussian((30, 4), dtype), gaussian((4, 20), dtype)
    dense, result = left @ right, sla.LowRank(left, right)
    if in_svd_form:
        result = sla.LowRank.from_svd(*result.svd())
    x, y = gaussian(20, "complex128"), gaussian((30, 3), dtype)
    for ours, expected in [
        (result.to_dense(), dense),
        (result @ x, dense @ x),
        (result.matmat(x[:, None]), dense @ x[:, None]),
        (result.H @ y, dense.conj().T @ y),
        (result.rmatvec(y[:, 0]), dense.conj().T @ y[:, 0]),
        (result @ scipy.sparse.eye_array(20, dtype=dtype), dense),
        (result.T @ y, dense.T @ y),
        (y.T @ result, y.T @ dense),
        ((2 * result + result) @ x, 3 * dense @ x),
        ((result.H @ result) @ x / 100, dense.conj().T @ dense @ x / 100),
        (result.block([3, -1], slice(2, 9)), dense[[3, -1], 2:9]),
        (result.block(slice(None), [5]), dense[:, [5]]),
        (result.svd()[1], np.linalg.svd(dense, compute_uv=False)[:4]),
    ]:
        assert_allclose(ours, expected, atol=3000 * np.finfo(dtype).eps, strict=True)
    assert isinstance(result.H, sla.LowRank)


def test_scipy_takes_it_as_an_operator():
    result = sla.approximate(hilbert(), tol=1e-12, rng=0)
    values = scipy.sparse.linalg.svds(result, 3, v0=np.ones(200), return_singular_vectors=False)
    assert_allclose(sorted(values, reverse=True), HILBERT_VALUES[:3], atol=1e-8)


def test_its_arrays_cannot_be_changed_through_svd():
    result = sla.approximate(hilbert(), rank=4, rng=0)
    before = result.to_dense()
    for part in result.svd():
        part *= 0
    assert not any(part.flags.writeable for part in result.svd(copy=False))
    assert_array_equal(result.to_dense(), before)


def test_truncate():
    diagonal = sla.LowRank(np.diag([3.0, 12, 4]), np.eye(3))
    assert_allclose(diagonal.truncate(rank=2).to_dense(), np.diag([0, 12, 4]), atol=1e-14)
    cut = diagonal.truncate(tol=5.01 / 13)
    assert_allclose(cut.svd()[1], [12])
    assert_allclose(cut.discarded.to_dense(), np.diag([3, 0, 4]), atol=1e-14)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rank", [0, 1, 6])
def test_conversions(dtype, rank):
    left, right = gaussian((90, rank), dtype), gaussian((rank, 70), dtype)
    dense, result = left @ right, sla.LowRank(left, right)
    rounding = 3000 * np.finfo(dtype).eps
    cols, coefficients = result.interpolative()
    assert_allclose(dense[:, cols] @ coefficients, dense, atol=rounding, strict=True)
    assert_array_equal(coefficients[:, cols], np.eye(rank))
    assert np.abs(coefficients).max(initial=0) <= 1.05 + rounding
    for skeleton in (result.to_cur(), result.to_cur(dense)):
        assert_allclose(skeleton.C, dense[:, skeleton.cols], atol=rounding)
        assert_allclose(skeleton.C @ skeleton.U @ skeleton.R, dense, atol=rounding, strict=True)


def test_conversions_of_a_trillion_entries():
    n, factor = 10**6, gaussian((10**6, 3))
    result = sla.LowRank(factor, factor.T)
    lazy = sla.Matrix.from_function(result.block, (n, n), dtype=float)
    assert result.to_cur(lazy, rank=2).rank == 2
    assert lazy.entries_read == 2 * (n + n)
    cols, coefficients = result.interpolative()
    assert_allclose(
        result.block([5], cols) @ coefficients, result.block([5], slice(None)), atol=1e-12
    )


def test_a_truncated_result_no_longer_claims_its_error():
    result = sla.approximate(hilbert(), tol=1e-9, rng=0)
    assert "(full)" in repr(result)
    assert result.truncate(rank=2).report.error is None
    assert repr(result.truncate(rank=2)) == "<LowRank 300 x 200, rank 2, float64, unchecked>"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sla.LowRank(np.ones((3, 2)), np.ones((3, 3))), "cannot be multiplied"),
        (lambda: sla.LowRank(np.ones(3), np.ones(3)), "2-D"),
        (lambda: sla.LowRank([[np.nan]], [[1]]), "NaN"),
        (lambda: sla.LowRank.from_svd(np.eye(2), [1, 2], np.eye(2)), "largest first"),
        (lambda: sla.LowRank.from_svd(np.eye(2) / 9, [2, 1], np.eye(2)), "not orthonormal"),
        (lambda: sla.LowRank(np.ones((3, 1)), np.ones((1, 2))) @ np.ones(3), "2 rows"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sla.InputError, match=message):
        make()
