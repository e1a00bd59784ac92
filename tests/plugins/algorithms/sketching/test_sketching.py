import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg import testing

from support import FORMS, best_errors, best_rank, gaussian, hilbert, relative_error, with_spectrum

MULTIPLIERS = sla.registry.multipliers.names()


def run(source, name, *, rank=None, tol=None, rng=0, **options):
    algorithm = {"name": name, **options}
    return sla.approximate(source, rank=rank, tol=tol, algorithm=algorithm, check=None, rng=rng)


@pytest.mark.parametrize(
    "spec",
    [
        {"name": "range-finder", "variant": "b", "power_steps": 1, "multiplier": "fourier"},
        {"name": "two-sided-sketch", "variant": "b", "right": "fourier", "left": "sub-identity"},
        {"name": "two-sided-sketch", "hermitian": True, "right": "hadamard"},
        {"name": "two-sided-sketch", "hermitian": True, "right": "fourier", "variant": "b"},
    ],
    ids=str,
)
def test_conformance(spec):
    testing.check(sla.registry.algorithms.resolve(spec))


@pytest.mark.parametrize("multiplier", MULTIPLIERS)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_multiplier_on_either_side_of_any_matrix(multiplier, form):
    dense = gaussian((103, 5)) @ gaussian((5, 77), seed=1)
    for name, option in (("range-finder", "multiplier"), ("two-sided-sketch", "right")):
        result = run(form(dense), name, rank=5, **{option: multiplier})
        assert result.dtype == np.float64
        assert relative_error(dense, result) < 1e-9


class Fixed:
    def __init__(self, array):
        self.array = array

    def draw(self, shape, dtype, rng):
        assert shape == self.array.shape
        return sla.drawn.from_dense(self.array)


@pytest.mark.parametrize("variant", ["a", "b"])
def test_against_the_formulas(variant):
    dense = gaussian((40, 30), "complex128")
    h, f = gaussian((30, 7), "complex128", 1), gaussian((40, 12), "complex128", 2).conj().T
    u = np.linalg.svd(dense @ h)[0][:, : 7 if variant == "a" else 4]
    common = {"rank": 4, "oversampling": 3, "variant": variant, "truncate": False}
    one = run(dense, "range-finder", multiplier=Fixed(h), **common)
    assert_allclose(one.to_dense(), u @ u.conj().T @ dense, atol=1e-12)
    sides = {"right": Fixed(h), "left": Fixed(f.conj().T), "left_oversampling": 5}
    two = run(dense, "two-sided-sketch", **sides, **common)
    assert_allclose(two.to_dense(), u @ np.linalg.pinv(f @ u) @ f @ dense, atol=1e-12)


def test_the_gaussian_bounds_hold_on_average():
    dense = with_spectrum((200, 150), np.r_[np.full(5, 1e4), np.ones(145)])
    least = best_errors(dense)[5] ** 2
    # With r = 5, l = 15 and k = 32: (1 + r / (l - r - 1)), and that times (1 + l / (k - l - 1)).
    for name, bound in (("range-finder", 14 / 9), ("two-sided-sketch", 14 / 9 * 31 / 16)):
        results = [run(dense, name, rank=5, rng=seed, truncate=False) for seed in range(40)]
        assert (
            0.8 * bound < np.mean([relative_error(dense, r) ** 2 for r in results]) / least < bound
        )


def test_power_steps_approach_the_optimum():
    pixels = skimage.data.camera()
    ratios = [
        relative_error(pixels, run(pixels, "range-finder", rank=30, power_steps=steps))
        / best_errors(pixels)[30]
        for steps in (0, 1, 3)
    ]
    assert ratios[0] > 1.2 > ratios[1] > 1.005 > ratios[2]


@pytest.mark.parametrize("multiplier", ["gaussian", "hadamard", "srft"])
@pytest.mark.parametrize("tol", [1e-2, 1e-7, 1e-12])
def test_the_range_finder_finds_the_rank(multiplier, tol):
    dense = with_spectrum((400, 300), 0.75 ** np.arange(120))
    result = run(dense, "range-finder", tol=tol, multiplier=multiplier)
    assert relative_error(dense, result) <= tol
    assert result.rank <= best_rank(dense, tol) + 2


def test_hermitian_form_reads_one_sketch_and_is_hermitian():
    vectors = np.linalg.qr(gaussian((300, 40), "complex128"))[0]
    dense = (vectors * (-0.3) ** np.arange(40)) @ vectors.conj().T
    result = run(dense, "two-sided-sketch", rank=10, hermitian=True, right="sub-identity")
    assert result.report.entries_read == 20 * 300
    assert_allclose(result.to_dense(), result.H.to_dense(), atol=1e-13)
    assert relative_error(dense, result) < 1.1 * best_errors(dense)[10]
    for other in (gaussian((30, 30)), hilbert()):
        with pytest.raises(sla.InputError, match="not Hermitian"):
            run(other, "two-sided-sketch", rank=3, hermitian=True)


def test_failure_is_typed():
    leading = {"name": "sub-identity", "columns": "leftmost"}
    dense = np.zeros((200, 200))
    dense[-5:, -5:] = np.eye(5)
    with pytest.raises(sla.AlgorithmFailure, match="A H has numerical rank 0"):
        run(dense, "range-finder", rank=5, multiplier=leading)
    with pytest.raises(sla.AlgorithmFailure, match="F U has numerical rank 0"):
        run(dense, "two-sided-sketch", rank=5, left=leading)


def test_the_zero_matrix_has_rank_zero_at_a_tolerance():
    assert run(np.zeros((80, 70)), "range-finder", tol=1e-6, power_steps=1).rank == 0


def test_bad_options():
    with pytest.raises(sla.InputError, match="fixed rank"):
        run(hilbert(), "two-sided-sketch", tol=1e-3)
    with pytest.raises(sla.InputError, match="left_oversampling must be an integer >= 2"):
        run(hilbert(), "two-sided-sketch", rank=3, left_oversampling=1)
    with pytest.raises(sla.InputError, match="both sides"):
        run(hilbert(), "two-sided-sketch", rank=3, hermitian=True, left="gaussian")


@pytest.mark.parametrize("family", ["gaussian", "fourier", "srft"])
@pytest.mark.parametrize(
    ("name", "key"), [("two-sided-sketch", "right"), ("range-finder", "multiplier")]
)
def test_a_real_matrix_gets_the_same_width_from_every_multiplier(family, name, key):
    A = np.random.default_rng(0).standard_normal((1001, 301))
    algorithm = {"name": name, key: family, "oversampling": 0, "truncate": False}
    found = sla.approximate(A, rank=8, algorithm=algorithm, rng=0)
    assert (found.rank, found.dtype) == (8, A.dtype)
