import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import sublinalg as sla
from sublinalg_vecchia import InverseFactors, groups_of

POINTS = np.random.default_rng(0).random((400, 2))
DENSE = np.exp(-5 * cdist(POINTS, POINTS))


def factors(dense, neighbours, **options):
    groups = groups_of(POINTS, neighbours, np.random.default_rng(0))
    return InverseFactors(sla.as_matrix(dense), groups, **options)


@pytest.mark.parametrize("definite", [True, False])
def test_with_all_neighbours_it_is_the_inverse(definite):
    dense = DENSE if definite else DENSE * np.exp(1j * POINTS[:, :1])
    found = factors(dense, 400, definite=definite)
    assert_allclose(found.solve(dense), np.eye(400), atol=1e-8)
    assert_allclose(found.solve(dense.conj().T, adjoint=True), np.eye(400), atol=1e-8)


def test_few_neighbours_nearly_whiten_and_bound_the_determinant():
    found = factors(DENSE, 48)
    whitened = found.adjoint_times(DENSE @ found.times(np.eye(400)))
    assert_allclose(whitened.diagonal(), 1)
    assert np.linalg.cond(whitened) < 5 < np.linalg.cond(DENSE) / 1000
    assert 0 < np.log(found.conditional_variances()).sum() - np.linalg.slogdet(DENSE)[1] < 2
