import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg import testing
from sublinalg.protocols import ErrorEstimate

from support import FORMS, best_errors, gaussian, hilbert, relative_error


def run(source, name, *, rank=None, tol=None, rng=0, **options):
    algorithm = {"name": name, **options}
    return sla.approximate(source, rank=rank, tol=tol, algorithm=algorithm, check=None, rng=rng)


@pytest.mark.parametrize(
    "options",
    [
        {"left": "fourier", "right": "fourier"},
        {"left": "hadamard", "inner": "adaptive-cross"},
        {"left": "circulant", "right": "givens", "inner": "range-finder"},
    ],
    ids=str,
)
def test_conformance(options):
    testing.check(sla.registry.algorithms.create("preprocessed", **options))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_recovery_equals_undoing_the_multipliers(form):
    dense = gaussian((30, 20), "complex128")
    squares = {size: gaussian((size, size), "complex128", size) for size in dense.shape}
    found = []

    class Known:
        def draw(self, shape, dtype, rng):
            return sla.drawn.from_dense(squares[shape[0]])

    class Spy:
        def approximate(self, matrix, goal, rng):
            assert_allclose(matrix.to_dense(), squares[30].conj().T @ dense @ squares[20])
            found.append(sla.registry.algorithms.create("cross").approximate(matrix, goal, rng))
            return found[0]

    result = run(form(dense), "preprocessed", rank=4, left=Known(), right=Known(), inner=Spy())
    undone = np.linalg.inv(squares[30].conj().T) @ found[0].to_dense() @ np.linalg.inv(squares[20])
    assert_allclose(result.to_dense(), undone, atol=1e-10)


def test_mixing_rescues_the_primitive_algorithm():
    dense = sla.registry.inputs.create("laplacian", n=256).generate().to_dense()
    sides = {"left": "bidiagonal-product", "right": "bidiagonal-product", "inner": "primitive"}
    plain, mixed = (
        np.median(
            [relative_error(dense, run(dense, name, rank=31, rng=s, **more)) for s in range(9)]
        )
        for name, more in (("primitive", {}), ("preprocessed", sides))
    )
    assert mixed < 1e-3 < plain


def test_an_adaptive_inner_algorithm_and_the_zero_matrix():
    result = run(hilbert(), "preprocessed", tol=1e-8, inner="adaptive-cross", left="hadamard")
    assert relative_error(hilbert(), result) <= 1e-8
    assert run(np.zeros((50, 40)), "preprocessed", rank=2).rank == 0


def test_the_order_of_attempts_and_the_best_result():
    seen, errors = [], [0.9, 0.8, 0.3, 0.7, 0.6, 0.5, 0.4]

    @attrs.frozen
    class Notes:
        multiplier: object = sla.registry.multipliers.field("sub-identity")

        def approximate(self, matrix, goal, rng):
            drawn = self.multiplier.draw((500, 3), matrix.dtype, rng)
            seen.append(sla.as_matrix(np.eye(500)).sketch_columns(drawn))
            return sla.LowRank([[len(seen)]], [[1]])

    class Scripted:
        def estimate(self, matrix, approximation, rng):
            return ErrorEstimate(error=errors[len(seen) - 1])

    best = run([[1]], "retry", tol=0.1, inner=Notes(), estimator=Scripted())
    assert (len(seen), best.to_dense()) == (7, 3)
    first, second, third, sum_of_two, sum_of_three, *products = map(np.abs, seen)
    assert_allclose(sum_of_two, first + second)
    assert_allclose(sum_of_three, first + second + third)
    assert [np.count_nonzero(product) for product in products] == [3, 3]

    seen.clear()
    assert run([[1]], "retry", tol=0.85, inner=Notes(), estimator=Scripted()).to_dense() == 2


def test_retry_succeeds_where_single_draws_mostly_fail():
    dense = np.zeros((400, 400))
    dense[:, ::25] = gaussian((400, 4)) @ gaussian((4, 16), seed=1)
    inner = {"name": "range-finder", "multiplier": "hadamard", "oversampling": 2}

    def successes(**algorithm):
        count = 0
        for seed in range(20):
            try:
                count += relative_error(dense, run(dense, rank=4, rng=seed, **algorithm)) < 1e-9
            except sla.AlgorithmFailure:
                continue
        return count

    assert successes(**inner) <= 5
    assert successes(name="retry", inner=inner) >= 19


def test_retry_without_multipliers_and_without_success():
    dense = sla.registry.inputs.create("gravity", n=300).generate().to_dense()
    tol = 30 * best_errors(dense)[10]
    options = {"inner": "primitive", "attempts": 60, "estimator": "exact"}
    assert relative_error(dense, run(dense, "retry", rank=10, tol=tol, **options)) <= tol
    with pytest.raises(sla.AlgorithmFailure, match="Every attempt failed"):
        run(np.ones((50, 50)), "retry", rank=2)
