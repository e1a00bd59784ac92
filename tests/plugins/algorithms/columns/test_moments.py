import functools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg_columns import Moments, moments_of

from support import gaussian


@pytest.mark.parametrize("weights", [None, np.arange(300.0) // 50], ids=["equal", "some zero"])
@pytest.mark.parametrize("shift", [0, 2.0**45])
def test_merged_parts_give_the_moments_of_the_whole(shift, weights):
    spread, cuts = np.round(gaussian((300, 4)) * 64) / 64, [1, 40, 41, 200]
    shares = [None] * 5 if weights is None else np.split(weights, cuts)
    found = functools.reduce(
        Moments.merged, map(Moments.of, np.split(spread + shift, cuts), shares)
    )
    mean = np.average(spread, axis=0, weights=weights)
    assert_allclose(found.mean - shift + found.remainder, mean, atol=1e-14)
    variances = np.average((spread - mean) ** 2, axis=0, weights=weights)
    assert_allclose(found.norms**2 / found.weight, variances, rtol=1e-13)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, scipy.sparse.csr_array])
def test_any_storage_and_scale(form, scale):
    dense = np.maximum(gaussian((200, 5)), 0)
    found = moments_of(sla.as_matrix(form(dense * scale)))
    assert_allclose(found.mean / scale, dense.mean(axis=0))
    assert_allclose(found.norms / scale, dense.std(axis=0) * np.sqrt(200))
