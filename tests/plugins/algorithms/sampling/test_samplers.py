"""The samplers' guarantees, against volumes, singular values and scores computed by NumPy."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg

import sublinalg as sla
import sublinalg.testing

from support import DTYPES, gaussian, hilbert, with_spectrum

PIVOTING = ["maxvol", "rank-revealing-lu", "strong-rrqr"]
LEVERAGE = ["leverage-exactly", "leverage-expected"]
RANDOM = [*LEVERAGE, "uniform"]


def select(name, tall, count, seed=0, **options):
    sampler = sla.registry.samplers.create(name, **options)
    return sampler.select(tall, count, np.random.default_rng(seed))


def widen(a):
    return a.astype(np.result_type(a, "float64"))


def values(a):
    return np.linalg.svd(widen(a), compute_uv=False)


def coefficients(a, rows):
    return np.linalg.lstsq(widen(a[rows]).T, widen(a).T)[0].T


def best_exchange(a, rows):
    """The largest factor by which one exchange multiplies the volume, by trying them all."""
    others = np.setdiff1d(np.arange(len(a)), rows)
    trials = np.tile(rows, (len(rows), len(others), 1))
    for place in range(len(rows)):
        trials[place, :, place] = others
    return (values(a[trials]) / values(a[rows])).prod(axis=-1).max()


def kahan(n, cosine=0.285):
    """Column pivoting leaves its columns in order, and so misses its small singular value."""
    triangle = np.eye(n) - cosine * np.triu(np.ones((n, n)), 1)
    return (1 - cosine**2) ** (np.arange(n)[:, None] / 2) * triangle * (1 - 1e-7) ** np.arange(n)


def worst_for_lu(n):
    """Partial pivoting leaves its rows in order, and so misses its small singular value."""
    return np.eye(n) - 0.999 * np.tril(np.ones((n, n)), -1)


HARD = {
    "kahan": (kahan(96).T, 95),
    "kahan-transposed": (kahan(96), 95),
    "kahan-half": (kahan(60).T, 30),
    "lu": (worst_for_lu(30), 29),
    "hilbert": (hilbert(200, 12), 7),
    "complex": (with_spectrum((150, 14), 0.5 ** np.arange(14), "complex128"), 6),
    "long": (with_spectrum((9000, 12), 0.7 ** np.arange(12)), 8),
}


@pytest.mark.parametrize("bound", [1 + 1e-15, 2, 1e300])
@pytest.mark.parametrize("name", PIVOTING)
def test_any_bound_conforms(name, bound):
    sampler = sla.registry.samplers.create(name, bound=bound)
    for check in sublinalg.testing.checks(sampler):
        if not str(check).endswith(("count", "dense_agreement")):  # hundreds of equal draws
            check()


@pytest.mark.parametrize("bound", [1, 0.5, np.inf, "2"])
def test_a_bound_must_exceed_one(bound):
    with pytest.raises(sla.InputError, match="bound must be a finite number above 1"):
        sla.registry.samplers.create("maxvol", bound=bound)


@pytest.mark.parametrize("count", [0, 11])
@pytest.mark.parametrize("name", PIVOTING + RANDOM)
def test_an_impossible_count_is_refused(name, count):
    with pytest.raises(sla.InputError, match=r"^count"):
        select(name, gaussian((10, 3)), count)


@pytest.mark.parametrize("m", [300, 9000])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", PIVOTING)
def test_square_choice_is_dominant(name, dtype, m):
    tall = gaussian((m, 20), dtype)
    rows, scales = select(name, tall, 20, bound=1.01)
    assert np.abs(coefficients(tall, rows)).max() <= 1.01
    assert np.all(scales == 1)


@pytest.mark.parametrize("m", [80, 1500])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("name", PIVOTING)
def test_rectangular_choice_has_locally_maximal_volume(name, dtype, m):
    tall, count, bound = gaussian((m, 5), dtype), 9, 1.001
    rows, _ = select(name, tall, count, bound=bound)
    assert len(set(rows)) == count
    assert best_exchange(tall, rows) <= bound
    lengths = np.linalg.norm(np.delete(coefficients(tall, rows), rows, axis=0), axis=1)
    assert lengths.max() ** 2 <= (5 + (bound**2 - 1) * count) / (count - 5 + 1)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_each_further_row_has_half_the_best_gain(dtype):
    tall = hilbert(5000, 4) @ gaussian((4, 4), dtype)
    rows, _ = select("maxvol", tall, 40, bound=100)
    for known in range(4, 40):
        lengths = np.linalg.norm(tall @ np.linalg.pinv(tall[rows[:known]]), axis=1)
        lengths[rows[:known]] = 0
        assert lengths[rows[known]] ** 2 >= lengths.max() ** 2 / 2


@pytest.mark.parametrize("case", HARD)
def test_maxvol_below_the_rank_is_dominant_in_the_leading_singular_vectors(case):
    tall, count = HARD[case]
    leading = np.linalg.svd(tall, full_matrices=False)[0][:, :count]
    assert np.abs(coefficients(leading, select("maxvol", tall, count)[0])).max() <= 1.05


@pytest.mark.parametrize("bound", [1.01, 2])
@pytest.mark.parametrize("case", HARD)
def test_gu_eisenstat_bounds(case, bound):
    tall, count = HARD[case]
    rows, _ = select("strong-rrqr", tall, count, bound=bound)
    factor = np.sqrt(1 + bound**2 * count * (len(tall) - count))
    exact, weights = values(tall), coefficients(tall, rows)
    complement = scipy.linalg.null_space(tall[rows], rcond=0)
    assert np.abs(weights).max() <= bound
    assert np.all(values(tall[rows]) >= exact[:count] / factor)
    assert np.all(values(tall @ complement) <= exact[count:] * factor)


def test_column_pivoting_alone_breaks_those_bounds_on_kahans_matrix():
    tall, count = HARD["kahan"]
    rows = scipy.linalg.qr(tall.T, pivoting=True)[2][:count]
    assert values(tall[rows])[-1] < 1e-6 * values(tall)[count - 1]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_strong_rrqr_below_the_rank_has_locally_maximal_volume(dtype, seed):
    tall = gaussian((120, 12), dtype, seed)
    assert best_exchange(tall, select("strong-rrqr", tall, 7, bound=1.001)[0]) <= 1.001


@pytest.mark.parametrize("case", ["kahan", "kahan-transposed", "lu", "hilbert", "complex"])
def test_rank_revealing_lu_has_a_pivot_block_within_pans_bounds(case):
    tall, count = HARD[case]
    (m, k), exact = tall.shape, values(tall)
    rows, _ = select("rank-revealing-lu", tall, count)
    factor = np.sqrt((1 + 1.05**2 * count * (m - count)) * (1 + 1.05**2 * count * (k - count)))
    cols, _ = select("strong-rrqr", tall.T, count)
    weights = coefficients(tall[:, cols], rows)
    assert np.abs(weights).max() <= 1.05
    assert values(tall[np.ix_(rows, cols)])[-1] >= exact[count - 1] / factor
    assert values(tall - weights @ tall[rows])[0] <= exact[count] * factor


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", PIVOTING)
def test_deficient_arrays_give_distinct_rows_that_span(name, dtype):
    repeated = np.tile(gaussian((3, 8), dtype), (500, 1))
    lonely = np.zeros((1500, 8), dtype)
    lonely[[7, 1400], [0, 5]] = 1, 1e-3
    product = with_spectrum((90, 8), [1, 0.1, 0.01], dtype)
    for tall in (repeated, lonely, product, 0 * product, product[:, :0]):
        for count in (3, 5, 8, len(tall) - 1):
            rows, _ = select(name, tall, count)
            assert len(set(rows)) == count
            residual = tall - coefficients(tall, rows) @ tall[rows]
            assert np.linalg.norm(residual) <= 100 * np.finfo(dtype).eps * np.linalg.norm(tall)


@pytest.mark.parametrize("count", [2, 3, 12])
@pytest.mark.parametrize("name", RANDOM)
def test_scaled_rows_are_unbiased(name, count):
    tall = gaussian((20, 3), "complex128") * np.linspace(0.5, 3, 20)[:, None]
    sampler, rng = sla.registry.samplers.create(name), np.random.default_rng(0)
    grams = []
    for _ in range(600):
        rows, scales = sampler.select(tall, count, rng)
        sample = tall[rows] * scales[:, None]
        grams.append(sample.conj().T @ sample)
    standard_error = np.std(grams, axis=0) / np.sqrt(len(grams))
    assert np.all(np.abs(np.mean(grams, axis=0) - tall.conj().T @ tall) < 4 * standard_error)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", LEVERAGE)
def test_scales_follow_the_scores_of_the_numerical_range(name, dtype):
    basis = np.linalg.qr(widen(gaussian((400, 3), dtype)) / np.arange(1, 401)[:, None] ** 0.5)[0]
    tall = ((basis * [1, 0.3, 0.1]) @ gaussian((3, 9), dtype, 1)).astype(dtype)
    rows, scales = select(name, tall, 60)
    chances = 60 * np.linalg.norm(basis[rows], axis=1) ** 2 / 3
    assert chances.max() > 1
    if name == "leverage-expected":
        chances = np.minimum(chances, 1)
    assert scales.dtype == tall.real.dtype
    np.testing.assert_allclose(scales, chances**-0.5, rtol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", LEVERAGE)
def test_leverage_finds_the_only_row_with_a_direction(name):
    tall = gaussian((5000, 3))
    tall[:, 2] = 0
    tall[1234, 2] = 1e-6
    assert 1234 in select(name, tall, 30)[0]


def test_uniform_draws_without_replacement():
    rows, scales = select("uniform", np.zeros((100, 2)), 64)
    assert len(set(rows)) == 64
    assert np.all(scales == 1.25)


@pytest.mark.parametrize("count", [4, 300])
@pytest.mark.parametrize("name", PIVOTING + RANDOM)
def test_memory_follows_the_array_and_not_the_count(name, count):
    tall = gaussian((50_000, 10))
    select(name, tall[:400], count)
    tracemalloc.start()
    select(name, tall, count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * tall.nbytes
