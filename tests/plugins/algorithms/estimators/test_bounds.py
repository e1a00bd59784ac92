"""Each bound against a value worked by hand, and against simulation on its hardest spectrum."""

import numpy as np
import pytest
import scipy.linalg

import sublinalg as sla
from sublinalg_estimators import bounds

from support import gaussian

RANK, N = 3, 80
# A dominant head over a flat tail is the worst case: sigma = 1 and tau^2 = N - RANK.
HARD = np.diag(np.where(np.arange(N) < RANK, 1e6, 1.0))
TAU = np.sqrt(N - RANK)
E = np.e


def residual(dense, multiplier):
    basis = np.linalg.qr(dense @ multiplier)[0]
    return dense - basis @ (basis.conj().T @ dense)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_values():
    failure = 4 / 2**6  # t = 2 at 6 extra columns
    u = np.sqrt(2 * np.log(32))
    assert bounds.gaussian_frobenius(10, 16) == pytest.approx(3**0.5)
    assert bounds.gaussian_spectral(10, 16, spread=3) == pytest.approx(1 + 2**0.5 + 2 * E)
    base, slope = 1 + 2 * np.sqrt(30 / 7), 8 * E / 7
    assert bounds.gaussian_frobenius(10, 16, failure=failure, spread=3) == pytest.approx(
        base + slope * u / 3
    )
    assert bounds.gaussian_spectral(10, 16, failure=failure, spread=3) == pytest.approx(
        base + slope * (3 + u)
    )
    assert bounds.two_sided(5, 10, 20, real=False) == bounds.two_sided(5, 11, 23) == 2
    assert bounds.transform_size(2, 1024) == 236
    assert bounds.transform(2, 896, 1024) == 3
    assert bounds.factor_gaussian(4, 16, 100) == pytest.approx(np.hypot(1, 4 * E))
    assert bounds.leverage_distortion(1, 48, failure=2 / E**3) == pytest.approx(0.5)
    assert bounds.leverage_cur_sizes(2, 1.5, row_quality=0.5) == (51200, 25600 * 51200**2)
    assert bounds.pivoted_rows(2, 8, bound=2) == pytest.approx(7)


def test_gaussian_bounds():
    size = 9
    residuals = [residual(HARD, gaussian((N, size), seed=seed)) for seed in range(400)]
    frobenius = np.linalg.norm(residuals, axis=(1, 2)) / TAU
    spectral = np.linalg.norm(residuals, 2, axis=(1, 2))
    assert 0.9 < rms(frobenius) / bounds.gaussian_frobenius(RANK, size) <= 1
    assert 0.3 < spectral.mean() / bounds.gaussian_spectral(RANK, size, spread=TAU) <= 1
    for errors, bound in (
        (frobenius, bounds.gaussian_frobenius),
        (spectral, bounds.gaussian_spectral),
    ):
        assert 0.1 < np.quantile(errors, 0.95) / bound(RANK, size, failure=0.05, spread=TAU) <= 1


@pytest.mark.parametrize("real", [True, False])
def test_two_sided_bound(real):
    size, left_size, dtype, errors = 8, 14, "float64" if real else "complex128", []
    for seed in range(600):
        basis = np.linalg.qr(HARD @ gaussian((N, size), dtype, 2 * seed))[0]
        left = gaussian((left_size, N), dtype, 2 * seed + 1)
        fit = basis @ np.linalg.pinv(left @ basis) @ (left @ HARD)
        errors.append(np.linalg.norm(HARD - fit) / TAU)
    assert 0.9 < rms(errors) / bounds.two_sided(RANK, size, left_size, real=real) <= 1
    assert (rms(errors) > bounds.two_sided(RANK, size, left_size, real=False)) == real


def test_transform_bound():
    n, rng = 256, np.random.default_rng(0)
    size, dense = bounds.transform_size(2, n), np.diag(np.where(np.arange(n) < 2, 1e6, 1.0))
    for unitary in (scipy.linalg.hadamard(n), scipy.linalg.dft(n)):
        multiplier = rng.choice([-1, 1], (n, 1)) * unitary[:, rng.permutation(n)[:size]]
        assert 1 <= np.linalg.norm(residual(dense, multiplier), 2) <= bounds.transform(2, size, n)


@pytest.mark.parametrize("noise", [1e-8, 10])
def test_factor_gaussian_bound_for_any_noise_and_conditioning(noise):
    size, ratios = 9, []
    multiplier = np.eye(N, size) * np.logspace(0, -4, size)
    for seed in range(200):
        error = np.zeros((40, N))
        error[:size, :size] = noise * np.eye(size)  # all of it in the columns that are read
        dense = gaussian((40, RANK), seed=999) @ gaussian((RANK, N), seed=seed) + error
        ratios.append(np.linalg.norm(residual(dense, multiplier), 2) / noise)
    assert 0.1 < rms(ratios) / bounds.factor_gaussian(RANK, size, N) <= 1
    assert np.quantile(ratios, 0.95) <= bounds.factor_gaussian(RANK, size, N, failure=0.05)


def test_leverage_distortion():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(gaussian((3000, 5)) / np.arange(1, 3001)[:, None])[0]
    chances = np.sum(basis**2, axis=1) / 5
    size, strays = bounds.leverage_size(5, 0.5, failure=0.1), []
    for rows in rng.choice(3000, (200, size), p=chances):
        sample = basis[rows] / np.sqrt(size * chances[rows, None])
        strays.append(np.abs(scipy.linalg.svdvals(sample) ** 2 - 1).max())
    assert 0.2 < np.quantile(strays, 0.9) <= bounds.leverage_distortion(5, size, failure=0.1) <= 0.5
    assert bounds.leverage_distortion(5, size - 1, failure=0.1) > 0.5


def test_leverage_cur_at_its_sizes():
    rng, dense = np.random.default_rng(0), gaussian((60, 50)) + 3
    _, values, vh = np.linalg.svd(dense)
    col_count, row_count = bounds.leverage_cur_sizes(1, 2)
    c = dense[:, rng.multinomial(col_count, vh[0] ** 2) > 0]
    chances = np.sum(np.linalg.qr(c)[0] ** 2, axis=1) / c.shape[1]
    weights = np.sqrt(rng.multinomial(row_count, chances) / chances)[:, None]
    fit = c @ np.linalg.lstsq(weights * c, weights * dense)[0]
    assert np.linalg.norm(dense - fit) <= 2 * np.linalg.norm(values[1:])


def test_pivoted_rows():
    assert bounds.pivoted_rows(1, 49) == pytest.approx(7)  # attained by a constant column
    for seed in range(10):
        basis = np.linalg.qr(gaussian((200, 6), seed=seed))[0]
        least = scipy.linalg.svdvals(basis[sla.linalg.maxvol(basis, bound=1.05)])[-1]
        assert 1 / least <= bounds.pivoted_rows(6, 200, bound=1.05)


@pytest.mark.parametrize("failure", [None, 1e-6])
@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("gaussian_frobenius", {}),
        ("gaussian_spectral", {"spread": 4}),
        ("factor_gaussian", {"n": 9999}),
    ],
)
def test_sizes_are_the_least(name, given, failure):
    bound, suggest = getattr(bounds, name), getattr(bounds, f"{name}_size")
    for size in (14, 15, 700):
        factor = bound(10, size, failure=failure, **given)
        assert suggest(10, factor, failure=failure, **given) == size


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("factor", [1.4, 2.1, 50])
def test_two_sided_sizes_have_the_least_sum(real, factor):
    sizes = bounds.two_sided_sizes(5, factor, real=real)
    assert bounds.two_sided(5, *sizes, real=real) <= factor
    assert sum(sizes) == min(
        size + left
        for size in range(6 + real, 50)
        for left in range(size + 1 + real, 130)
        if bounds.two_sided(5, size, left, real=real) <= factor
    )


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: bounds.gaussian_frobenius(10, 11), "size"),
        (lambda: bounds.gaussian_frobenius(10, 13, failure=0.1), "size"),
        (lambda: bounds.gaussian_frobenius(2.5, 13), "rank"),
        (lambda: bounds.gaussian_spectral(2, 13, spread=0.5), "spread"),
        (lambda: bounds.gaussian_frobenius_size(2, 1), "factor"),
        (lambda: bounds.gaussian_frobenius_size(2, 2, failure=0), "failure"),
        (lambda: bounds.factor_gaussian_size(2, 1.5, 100), "factor"),
        (lambda: bounds.two_sided(2, 5, 6), "left_size"),
        (lambda: bounds.transform(2, 100, 1024), "size"),
        (lambda: bounds.leverage_distortion(5, 50, failure=0.1), "size"),
        (lambda: bounds.leverage_cur_sizes(5, 3), "factor"),
    ],
)
def test_outside_its_range_a_bound_refuses(call, name):
    with pytest.raises(sla.InputError, match=f"^{name} "):
        call()
