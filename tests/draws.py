"""Drawing multipliers, and comparing them with dense arrays."""

import numpy as np

import sublinalg as sla

from support import gaussian


def whole(multiplier):
    rows = multiplier.to_dense()
    dense = np.zeros(multiplier.shape, rows.dtype)
    dense[multiplier.support] = rows
    return dense


def draw(spec, shape, dtype="float64", seed=0):
    family = sla.registry.multipliers.resolve(spec)
    return family.draw(shape, np.dtype(dtype), np.random.default_rng(seed))


def assert_is(multiplier, array):
    np.testing.assert_array_equal(multiplier.support, np.flatnonzero(array.any(axis=1)))
    np.testing.assert_allclose(whole(multiplier), array, atol=1e-11)
    block = gaussian((3, len(array)), "complex128")
    actual = multiplier.apply(block[:, multiplier.support])
    np.testing.assert_allclose(actual, block @ array, atol=1e-11)
