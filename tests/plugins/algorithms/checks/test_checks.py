import numpy as np
import pytest

import sublinalg as sla

from support import (
    DTYPES,
    as_function,
    best_errors,
    gaussian,
    hilbert,
    relative_error,
    with_spectrum,
)

both = pytest.mark.parametrize("name", ["sampled", "full"])


def estimate(name, dense, approximation, seed=0, **options):
    check = sla.registry.estimators.create(name, **options)
    return check.estimate(sla.as_matrix(dense), approximation, np.random.default_rng(seed))


def top(dense, rank):
    u, s, vh = np.linalg.svd(dense, full_matrices=False)
    return sla.LowRank(u[:, :rank] * s[:rank], vh[:rank])


@both
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("decay", [0.2, 0.95])
def test_within_a_factor_of_three(name, dtype, decay):
    dense = with_spectrum((300, 240), decay ** np.arange(100), dtype)
    approximation, truth = top(dense, 5), best_errors(dense)[5]
    ratios = [estimate(name, dense, approximation, seed).error / truth for seed in range(30)]
    assert 1 / 3 < min(ratios) <= max(ratios) < 3
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


@both
@pytest.mark.parametrize("factor", [0, 0.5, 1.3, -1, 1e6])
def test_a_wrong_approximation_is_not_trusted(name, factor):
    dense = np.outer(np.linspace(1, 2, 300), np.linspace(1, 3, 200))
    wrong = sla.LowRank(factor * dense[:, :1], dense[:1])
    assert estimate(name, dense, wrong).error == pytest.approx(abs(1 - factor), rel=0.5)


@both
def test_anything_with_blocks_and_products_can_be_checked(name):
    other = sla.as_matrix(1.01 * hilbert())
    assert estimate(name, hilbert(), other).error == pytest.approx(0.01)


@both
def test_a_nonzero_approximation_of_zero_has_infinite_error(name):
    ones = sla.LowRank(np.ones((40, 1)), np.ones((1, 30)))
    assert estimate(name, np.zeros((40, 30)), ones).error == np.inf


@both
def test_a_known_truncation_makes_the_estimate_precise(name):
    dense = hilbert()
    cut, truth = top(dense, 14).truncate(rank=5), best_errors(dense)[5]
    for seed in range(10):
        seen = estimate(name, dense, cut, seed)
        # All that stays uncertain is the matrix's own norm, by no more than the error.
        assert seen.error == pytest.approx(truth, rel=1.01 * truth)
        assert seen.unexplained < 1e-7


def test_the_full_check_names_the_columns_to_repair():
    dense = hilbert()
    approximation = top(dense, 18)
    dense[[17, 250], [140, 60]] += [1e-3, 1e-6]
    assert list(estimate("full", dense, approximation).cols[:2]) == [140, 60]


@pytest.mark.parametrize("entry", [(0, 777), (1999, 777), (777, 0), (777, 1499)])
def test_the_sampled_check_includes_the_first_and_last_lines(entry):
    dense = np.ones((2000, 1500))
    dense[entry] += 1
    seen = estimate("sampled", dense, sla.LowRank(np.ones((2000, 1)), np.ones((1, 1500))))
    assert seen.error == pytest.approx(1 / np.linalg.norm(dense))
    assert entry[0] in seen.rows or entry[1] in seen.cols


def test_the_sampled_check_goes_on_after_an_all_zero_sample():
    dense = np.zeros((2000, 2000))
    dense[700:730, 1300:1330] = 1
    zero = sla.LowRank(np.zeros((2000, 0)), np.zeros((0, 2000)))
    # One draw of 20 inner lines and the submatrix find this patch in under 60% of runs.
    assert sum(estimate("sampled", dense, zero, seed).error == 1 for seed in range(40)) >= 34


def test_the_sampled_check_avoids_the_lines_of_the_fit_but_covers_their_crossings():
    dense = gaussian((400, 2)) @ gaussian((2, 400))
    fitted, asked = np.arange(0, 400, 4), []

    def block(rows, cols):
        asked.append((rows, cols))
        return dense[np.ix_(rows, cols)]

    class WrongWhereItLooked:
        def approximate(self, matrix, goal, rng):
            matrix.block(fitted, slice(None))
            matrix.block(slice(None), fitted)
            asked.clear()
            wrong = dense.copy()
            wrong[40, 80] += 50
            return top(wrong, 3)

    lazy = sla.Matrix.from_function(block, dense.shape)
    result = sla.approximate(lazy, rank=3, algorithm=WrongWhereItLooked(), check="sampled", rng=0)
    whole = [rows for rows, cols in asked if len(cols) == 400]
    whole += [cols for rows, cols in asked if len(rows) == 400]
    assert len(whole) == 2
    assert not set(np.concatenate(whole)) & set(fitted)
    assert result.report.error == pytest.approx(relative_error(dense, result), rel=0.01)


def test_entries_read():
    dense = hilbert(3000, 2000)
    approximation = sla.approximate(dense, rank=5, rng=0)
    reads = {}
    for name in ("sampled", "full"):
        matrix = as_function(dense)
        check = sla.registry.estimators.create(name)
        check.estimate(matrix, approximation, np.random.default_rng(0))
        reads[name] = matrix.entries_read
    assert reads["sampled"] <= 15 * 5000
    assert reads["full"] == dense.size + 1  # one entry gave the dtype
