"""The dense and the sparse random multipliers, against their distributions."""

import numpy as np
import pytest
import scipy.stats

import sublinalg as sla
import sublinalg.testing

from draws import assert_is, draw, whole

ISOTROPIC = ["gaussian", "rademacher", "ternary", "count-sketch", "sparse-sign", "srht", "srft"]


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("name", ISOTROPIC)
def test_the_expected_outer_product_is_the_identity(name, dtype):
    draws = np.hstack([whole(draw(name, (21, 10), dtype, seed)) for seed in range(200)])
    mean = draws @ draws.conj().T / 200
    assert abs(mean - np.eye(21)).max() < 0.13  # four standard deviations on the diagonal
    assert abs(np.trace(mean) / 21 - 1) < 0.03


def test_gaussian_entries_are_normal():
    real, both = (whole(draw("gaussian", (400, 25), dtype)).ravel() for dtype in (float, complex))
    for sample in (5 * real, 50**0.5 * both.real, 50**0.5 * both.imag):
        assert scipy.stats.kstest(sample, "norm").pvalue > 0.001


@pytest.mark.parametrize(("name", "levels"), [("rademacher", [-1, 1]), ("ternary", [-1, 0, 1])])
def test_levels_are_equally_likely(name, levels):
    values, counts = np.unique(whole(draw(name, (400, 25))), return_counts=True)
    np.testing.assert_allclose(values / values.max(), levels)
    assert scipy.stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(("nonzeros", "count"), [(1, 7), (3, 7), (8, 50), (8, 5)])
def test_every_row_has_its_nonzeros(nonzeros, count):
    dense = whole(draw({"name": "sparse-sign", "nonzeros": nonzeros}, (50, count)))
    kept = min(nonzeros, count)
    assert set(np.count_nonzero(dense, axis=1)) == {kept}
    np.testing.assert_allclose(abs(dense[dense != 0]), kept**-0.5)
    assert dense.any(axis=0).all()


def test_count_sketch_deals_rows_evenly():
    dense = whole(draw("count-sketch", (60, 20)))
    np.testing.assert_array_equal(dense.T @ dense, 3 * np.eye(20))


def test_sub_identity():
    assert_is(draw({"name": "sub-identity", "columns": "leftmost"}, (9, 4)), np.eye(9, 4))
    made = draw("sub-identity", (10**15, 30))
    assert made.support[-1] > 10**14
    np.testing.assert_array_equal(made.to_dense().T @ made.to_dense(), np.eye(30))


@pytest.mark.parametrize("name", [*ISOTROPIC, "product"])
def test_a_draw_too_large_to_hold_is_refused(name):
    with pytest.raises(sla.InputError, match="over half of the memory"):
        draw(name, (10**15, 10))


@pytest.mark.parametrize(
    "spec",
    [{"name": "sub-identity", "columns": "leftmost"}, {"name": "sparse-sign", "nonzeros": 2}],
    ids=str,
)
def test_conformance(spec):
    sublinalg.testing.check(sla.registry.multipliers.resolve(spec))
