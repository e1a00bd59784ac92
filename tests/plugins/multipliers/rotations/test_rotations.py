"""Givens and Householder multipliers against their definitions."""

import functools

import numpy as np
import pytest

import sublinalg as sla
from sublinalg import testing
from sublinalg_rotations import Givens, Householder
from sublinalg_rotations._givens import _Chain
from sublinalg_rotations._householder import _dense

from support import DTYPES, gaussian, skew

DOUBLE = np.dtype(float)
UNITARY = {"name": "abridged-circulant", "depth": 2}
FAMILIES = [
    Givens(chains=1),
    Givens(chains=3, transform=UNITARY),
    Householder(reflections=9),
    Householder(transform=UNITARY),
    Householder(reflections=3, nonzeros=4),
    Householder(nonzeros=500),
    Householder(nonzeros=3, transform=UNITARY),
]


def dense(multiplier, shape, dtype="float64"):
    drawn = multiplier.draw(shape, np.dtype(dtype), np.random.default_rng(0))
    return sla.as_matrix(np.eye(shape[0], dtype=dtype)).sketch_columns(drawn)


@pytest.mark.parametrize(
    "multiplier",
    [
        *FAMILIES,
        Givens(transform="fourier"),
        Householder(transform={"name": "fourier", "depth": 20}),
        Householder(nonzeros=4, transform="fourier"),
        Householder(nonzeros=4, transform={"name": "shift", "f": 0}),
    ],
    ids=repr,
)
def test_conformance(multiplier):
    testing.check(multiplier)


@pytest.mark.parametrize("multiplier", FAMILIES, ids=repr)
@pytest.mark.parametrize("dtype", DTYPES)
def test_columns_are_orthonormal(multiplier, dtype):
    for shape in [(1, 1), (2, 2), (7, 3), (50, 50), (101, 9)]:
        b = dense(multiplier, shape, dtype)
        assert b.dtype == dtype
        assert skew(b) < 100 * np.finfo(dtype).eps


def test_a_chain_is_the_product_of_its_rotations():
    expected = np.eye(12)
    for i, angle in enumerate(np.random.default_rng(0).uniform(0, 2 * np.pi, 11)):
        c, s = np.cos(angle), np.sin(angle)
        expected[:, i : i + 2] = expected[:, i : i + 2] @ [[c, s], [-s, c]]
    chain = _Chain(12, DOUBLE, np.random.default_rng(0))
    for b in (chain.from_right(np.eye(12)), chain.from_left(np.eye(12))):
        matches = b @ expected.T  # A signed permutation.
        np.testing.assert_allclose(abs(matches).max(axis=0), 1)
        np.testing.assert_allclose(b, matches.round() @ expected, atol=1e-14)


def test_dense_form_is_the_product_of_its_reflections():
    vectors = np.random.default_rng(0).standard_normal((4, 12))
    reflections = [np.eye(12) - 2 * np.outer(w, w) / (w @ w) for w in vectors]
    expected = functools.reduce(np.matmul, reflections)
    b = _dense(4, (12, 12), DOUBLE, np.random.default_rng(0)).to_dense()
    np.testing.assert_allclose(b, expected[:, np.argmax(expected.T @ b, axis=0)], atol=1e-14)


def test_sparse_reflections_cover_every_coordinate():
    b = dense(Householder(reflections=1, nonzeros=4), (23, 23))
    for axis in (0, 1):
        assert sorted(np.count_nonzero(b, axis=axis)) == [3] * 3 + [4] * 20


@pytest.mark.parametrize(("transform", "width"), [(None, 9), (UNITARY, 36)])
def test_sparse_draws_cost_nothing_per_zero_row(transform, width):
    multiplier = Householder(nonzeros=3, transform=transform)
    drawn = multiplier.draw((10**12, 5), DOUBLE, np.random.default_rng(0))
    assert multiplier.sublinear
    assert len(drawn.support) == 5 * width
    assert len(drawn.columns(np.array([1])).support) == width


def test_any_dense_factor_ends_sublinearity():
    assert not Householder(transform=UNITARY).sublinear
    assert not Householder(nonzeros=3, transform="circulant").sublinear
    assert not Householder(nonzeros=3, reflections=20).sublinear


@pytest.mark.parametrize("family", [Givens, Householder])
@pytest.mark.parametrize("name", ["circulant", "sparse-circulant"])
def test_the_transform_is_the_last_factor(family, name):
    b = dense(family(transform=name), (200, 6))
    last = dense(sla.registry.multipliers.create(name), (200, 6))
    np.testing.assert_allclose(b.T @ b, last.T @ last, atol=1e-11)
    assert not np.allclose(b, last)


def test_long_chains_stay_unitary():
    x = gaussian((2, 200_000))
    y = Givens().draw((200_000, 200_000), DOUBLE, np.random.default_rng(0)).apply(x)
    np.testing.assert_allclose(y @ y.T, x @ x.T, rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "option", "value"),
    [(Givens, "chains", 0), (Householder, "reflections", 1.5), (Householder, "nonzeros", 1)],
)
def test_bad_options(family, option, value):
    with pytest.raises(sla.InputError, match=f"^{option} "):
        family(**{option: value})


@pytest.mark.parametrize("multiplier", [Givens(), Householder(), Householder(nonzeros=10**7)])
def test_a_draw_beyond_memory_is_refused(multiplier):
    with pytest.raises(sla.InputError, match="memory"):
        multiplier.draw((10**14, 2), DOUBLE, np.random.default_rng(0))
