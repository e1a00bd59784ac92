"""Inverses and products of bidiagonal matrices against their definitions."""

import numpy as np
import pytest
import scipy.stats

import sublinalg as sla
from sublinalg import testing
from sublinalg_bidiagonal import BidiagonalProduct, InverseBidiagonal

from support import gaussian

DOUBLE = np.dtype(float)


def square(multiplier, n, seed=0):
    return multiplier.draw((n, n), DOUBLE, np.random.default_rng(seed)).to_dense()


@pytest.mark.parametrize(
    "multiplier",
    [
        InverseBidiagonal(offset=3, diagonal=-1, off_diagonal=1, columns="leftmost"),
        InverseBidiagonal(offset=-9, diagonal=101, scales=[1, -2, 4], permuted=False),
        BidiagonalProduct(depth=1),
        BidiagonalProduct(depth=8, cyclic=True),
        BidiagonalProduct(depth=20),
    ],
    ids=repr,
)
def test_conformance(multiplier):
    testing.check(multiplier)


@pytest.mark.parametrize("offset", [-50, -9, -2, -1, 1, 3, 22])
@pytest.mark.parametrize(("diagonal", "off_diagonal"), [(1, 1), (-1, -1), (1, -1), (101, 0.5)])
def test_inverse_of_fixed_diagonals(offset, diagonal, off_diagonal):
    multiplier = InverseBidiagonal(
        offset=offset,
        diagonal=diagonal,
        off_diagonal=off_diagonal,
        permuted=False,
        columns="leftmost",
    )
    expected = np.linalg.inv(diagonal * np.eye(23) + off_diagonal * np.eye(23, k=offset))
    for count in (5, 23):
        drawn = multiplier.draw((23, count), DOUBLE, np.random.default_rng(0))
        np.testing.assert_allclose(drawn.apply(np.eye(23)), expected[:, :count], atol=1e-14)


def test_random_signs_and_scales():
    b = square(InverseBidiagonal(offset=2, diagonal=3, scales=[1, -2, 8], permuted=False), 60)
    scales = 3 * np.diag(b)
    assert set(scales.round(12)) == {1, -2, 8}
    other = np.linalg.inv(b) * scales - 3 * np.eye(60)
    np.testing.assert_allclose(abs(other), np.eye(60, k=2), atol=1e-12)
    assert set(np.diag(other, 2).round()) == {-1, 1}


def test_the_rows_are_permuted():
    b = square(InverseBidiagonal(off_diagonal=-1), 30)
    assert np.triu(b, 1).any()
    np.testing.assert_array_equal(b[np.argsort(b.sum(axis=1))], np.tri(30))


def test_condition_number_of_the_inverse():
    expected = np.cos(np.pi / 401) / np.sin(np.pi / 802)
    assert np.linalg.cond(square(InverseBidiagonal(), 200)) == pytest.approx(expected)


def test_a_far_offset_needs_no_wide_band():
    n, multiplier = 200_000, InverseBidiagonal(offset=-100_000, off_diagonal=-1, permuted=False)
    x = gaussian((1, n))
    expected = x + np.pad(x[:, n // 2 :], ((0, 0), (0, n // 2)))
    np.testing.assert_allclose(
        multiplier.draw((n, n), DOUBLE, np.random.default_rng(0)).apply(x), expected
    )


@pytest.mark.parametrize("cyclic", [False, True])
def test_one_factor_is_a_permuted_bidiagonal(cyclic):
    b = square(BidiagonalProduct(depth=1, cyclic=cyclic), 30) * np.sqrt(2)
    pattern = np.eye(30) + np.eye(30, k=-1) + cyclic * np.eye(30, k=29)
    order = np.argmin(abs(abs(b)[:, :, None] - pattern[:, None]).sum(axis=0), axis=0)
    assert np.any(np.diff(order) < 0)
    np.testing.assert_allclose(abs(b[:, order]), pattern)
    np.testing.assert_allclose(np.diag(b[:, order]), 1)
    assert b.min() < 0


@pytest.mark.parametrize("depth", [2, 5, 7])
def test_determinant_counts_the_factors(depth):
    b = square(BidiagonalProduct(depth=depth), 12) * 2 ** (depth / 2)
    np.testing.assert_allclose(b, b.round(), atol=1e-12)
    assert abs(np.linalg.det(b)) == pytest.approx(1)


def test_twenty_factors_have_normal_entries_but_lose_rank():
    b = square(BidiagonalProduct(depth=20, cyclic=True), 1024) * 32
    assert scipy.stats.kstest(np.diag(b), "norm").pvalue > 0.01
    assert np.linalg.matrix_rank(b, rtol=1e-6) == pytest.approx(831, abs=15)


def test_a_thousand_factors_collapse():
    assert np.linalg.matrix_rank(square(BidiagonalProduct(depth=1000), 32), rtol=1e-6) <= 4


@pytest.mark.parametrize("depth", [1, 3, 6])
def test_support_doubles_with_each_factor(depth):
    drawn = BidiagonalProduct(depth=depth).draw((10**12, 5), DOUBLE, np.random.default_rng(0))
    assert len(drawn.support) == 5 * 2**depth
    assert len(drawn.columns(np.array([2])).support) == 2**depth
    np.testing.assert_allclose(np.linalg.norm(drawn.to_dense(), axis=0), 1)


@pytest.mark.parametrize(
    ("family", "option", "value"),
    [
        *[(InverseBidiagonal, "offset", value) for value in (0, 1.0, True)],
        *[(InverseBidiagonal, "diagonal", value) for value in (0, np.inf, "1")],
        *[(InverseBidiagonal, "off_diagonal", value) for value in (-2, "signs", np.nan, None)],
        *[(InverseBidiagonal, "scales", value) for value in (2, [], [1, 0], ["1"])],
        (InverseBidiagonal, "permuted", 1),
        (BidiagonalProduct, "depth", 0),
        (BidiagonalProduct, "cyclic", "yes"),
    ],
)
def test_bad_options(family, option, value):
    with pytest.raises(sla.InputError, match=f"^{option} "):
        family(**{option: value})


@pytest.mark.parametrize("multiplier", [InverseBidiagonal(), BidiagonalProduct(depth=60)])
def test_a_draw_beyond_memory_is_refused(multiplier):
    with pytest.raises(sla.InputError, match="memory"):
        multiplier.draw((10**14, 2), DOUBLE, np.random.default_rng(0))
