import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg import testing

from support import FORMS, best_errors, gaussian, hilbert, relative_error

NAMES = ["primitive", "cynical", "cross", "leverage-cur", "refine"]
PAPER_TESTS = {
    1: {"loops": 0},
    2: {},
    3: {"loops": 0, "expansion": 4},
    4: {"loops": 1, "expansion": 4, "start": "vertical"},
}
# The mean relative spectral errors that Pan et al. give for five loops at n = 1000, by rank.
PUBLISHED = {
    "baart": {4: 1.69e-4, 6: 1.94e-7, 8: 2.42e-9},
    "shaw": {10: 9.75e-6, 12: 3.02e-7, 14: 5.25e-9},
    "gravity": {23: 1.32e-6, 25: 3.35e-7, 27: 9.08e-8},
    "wing": {2: 9.23e-3, 4: 1.92e-6, 6: 8.24e-10},
    "foxgood": {8: 2.54e-5, 10: 7.25e-6, 12: 1.57e-6},
    "i-laplace": {23: 1.04e-6, 25: 2.40e-7, 27: 5.53e-8},
}


def run(source, name, rank, rng=0, **options):
    return sla.cur(source, rank=rank, algorithm={"name": name, **options}, check=None, rng=rng)


def spectral(dense):
    start = gaussian(min(dense.shape))
    return scipy.sparse.linalg.svds(dense, 1, tol=1e-3, v0=start, return_singular_vectors=False)[0]


def median_error(dense, name, rank, seeds=9, **options):
    results = (run(dense, name, rank, seed, **options) for seed in range(seeds))
    return np.median([relative_error(dense, result) for result in results])


@pytest.mark.parametrize("name", PUBLISHED)
def test_cross_against_the_published_errors(name):
    dense = sla.registry.inputs.create(name).generate().to_dense()
    for rank, published in PUBLISHED[name].items():
        errors = [spectral(dense - run(dense, "cross", rank, seed).to_dense()) for seed in range(9)]
        assert np.median(errors) / spectral(dense) <= (5 if name == "i-laplace" else 3) * published


@pytest.mark.parametrize("number", PAPER_TESTS)
def test_the_four_tests_on_a_perturbed_factor_gaussian_matrix(number):
    dense = gaussian((256, 16)) @ gaussian((16, 256), seed=1) + 1e-10 * gaussian((256, 256), seed=2)
    result = run(dense, "cross", 16, **PAPER_TESTS[number])
    assert len(result.rows) == len(result.cols) == 16
    generator = dense[np.ix_(result.rows, result.cols)]
    assert_allclose(result.U @ generator, np.eye(16), atol=1e-9)
    assert median_error(dense, "cross", 16, **PAPER_TESTS[number]) < (1e-7 if number == 1 else 1e-9)


@pytest.mark.parametrize(
    "spec",
    [
        *({"name": "cross", **options} for options in PAPER_TESTS.values()),
        {"name": "cynical", "inner": "truncated-svd"},
        {"name": "leverage-cur", "scores": "uniform", "sampler": "leverage-expected"},
        {"name": "refine", "inner": "range-finder", "steps": 2},
    ],
    ids=str,
)
def test_conformance(spec):
    testing.check(sla.registry.algorithms.resolve(spec))


@pytest.mark.parametrize("sampler", sla.registry.samplers.names())
@pytest.mark.parametrize("start", ["horizontal", "vertical"])
def test_cross_with_any_sampler(sampler, start):
    dense = sla.registry.inputs.create("shaw", n=400).generate().to_dense()
    error = median_error(dense, "cross", 12, sampler=sampler, start=start, oversampling=36)
    # With the generator's pseudo-inverse uncut, this would be 1e-5.
    assert error < 5 * best_errors(dense)[12]


def test_converged_loops_give_a_dominant_generator():
    dense = gaussian((120, 100))
    result = run(dense, "cross", 6, loops=50)
    assert np.abs(result.C @ result.U).max() <= 1.06
    assert np.abs(result.U @ result.R).max() <= 1.06
    assert result.report.entries_read < 10 * 6 * 220


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_small_and_deficient_matrices(name, form):
    table = np.outer(np.arange(1, 41), np.arange(1, 31)).astype(np.int16)
    result = run(form(table), name, 3)
    assert_allclose(result.svd()[1], [14468.368947])
    assert_array_equal(result.C, table[:, result.cols])
    assert_array_equal(result.R, table[result.rows])
    assert run(form(0 * table), name, 3).rank == 0
    assert_allclose(run(form(np.array([[2], [3], [6]])), name, 1).svd()[1], [7])


def test_cross_moves_on_from_zero_lines():
    ramp = np.maximum(np.arange(400) - 199, 0)
    for seed in range(30):
        assert_allclose(run(np.outer(ramp, ramp), "cross", 1, seed).svd()[1], [2686700])


def test_looking_first_helps():
    dense = sla.registry.inputs.create("gravity", n=500).generate().to_dense()
    primitive, cynical, cross = (median_error(dense, name, 15) for name in NAMES[:3])
    assert primitive > 3 * cynical
    assert cynical > cross


def test_refinement_of_a_crude_approximation():
    dense = sla.registry.inputs.create("gravity", n=500).generate().to_dense()
    best = best_errors(dense)[15]
    assert median_error(dense, "primitive", 15) > 30 * best
    assert median_error(dense, "refine", 15) < 2 * best


def test_exact_scores_find_a_column_that_stands_alone():
    dense = gaussian((300, 3)) @ gaussian((3, 400), seed=1)
    dense[:, 222] = gaussian(300, seed=2)
    assert median_error(dense, "leverage-cur", 4) < 1e-12
    assert median_error(dense, "leverage-cur", 4, scores="uniform") > 1e-2


@pytest.mark.parametrize("name", NAMES)
def test_a_rank_is_asked_for(name):
    with pytest.raises(sla.InputError, match="Give `rank`"):
        sla.cur(hilbert(), tol=1e-3, algorithm=name)
