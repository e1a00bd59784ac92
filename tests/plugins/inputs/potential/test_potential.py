"""The inputs from Laplace's equation, against quadrature, a sparse solve and reference figures."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import sublinalg as sla
import sublinalg.testing

# Name, n, m, spectral norm, Frobenius norm, singular values above 1e-5 and above 1e-6.
SPECTRA = [
    ("laplacian", 200, 200, 1.0, 1.13071367793, 25, 31),
    ("laplacian", 256, 256, 1.0, 1.13071859328, 25, 31),
    ("laplacian", 400, 400, 1.0, 1.13072313929, 25, 31),
    ("laplacian", 1024, 1024, 1.0, 1.13072581202, 25, 31),
    ("finite-difference", 160, 88, 0.813746004567, 1.13263646044, 46, 59),
    ("finite-difference", 400, 208, 0.833919608024, 1.16303745806, 43, 53),
    ("finite-difference", 800, 408, 0.939696625867, 1.53775740775, 65, 79),
    ("finite-difference", 1200, 608, 0.969417587125, 1.71091809219, 77, 93),
    ("finite-difference", 1600, 808, 0.994474503419, 1.90498496801, 93, 113),
    ("finite-difference", 3200, 1608, 1.02633784206, 2.2533560607, 125, 151),
]
# The least relative spectral error at some ranks.
FLOORS = {
    ("laplacian", 200): {3: 0.09015, 15: 0.0003513, 25: 6.726e-06, 31: 6.807e-07},
    ("laplacian", 256): {3: 0.09016, 15: 0.0003517, 25: 6.745e-06, 31: 6.835e-07},
    ("laplacian", 400): {3: 0.09016, 15: 0.000352, 25: 6.762e-06, 31: 6.861e-07},
    ("laplacian", 1024): {3: 0.09017, 15: 0.0003522, 25: 6.772e-06, 31: 6.877e-07},
    ("finite-difference", 160): {5: 0.1805},
    ("finite-difference", 400): {43: 9.328e-06},
    ("finite-difference", 800): {41: 0.0005186, 64: 1.193e-05, 78: 1.25e-06, 82: 6.474e-07},
    ("finite-difference", 1200): {94: 9.357e-07},
    ("finite-difference", 1600): {59: 0.0005139, 111: 1.051e-06, 115: 6.72e-07, 119: 4.253e-07},
    ("finite-difference", 3200): {80: 0.000545, 152: 8.44e-07, 156: 5.922e-07, 160: 4.127e-07},
}
LAPLACIAN_ENTRIES = {
    200: {
        (0, 0): 2.37161728206e-06,
        (0, 1): 1.65649605186e-05,
        (66, 4): 0.00670292112428,
        (100, 66): 0.00398408041962,
    },
    256: {
        (0, 0): 1.13115766529e-06,
        (0, 1): 7.90750127448e-06,
        (85, 5): 0.00526786366691,
        (128, 85): 0.00308225761885,
    },
    400: {
        (0, 0): 2.96594713426e-07,
        (0, 1): 2.07502256864e-06,
        (133, 8): 0.00337600046464,
        (200, 133): 0.00197573508498,
    },
    1024: {
        (0, 0): 1.76808248986e-08,
        (0, 1): 1.23755391441e-07,
        (341, 20): 0.00132311751311,
        (512, 341): 0.000773074643856,
    },
}


def build(name, **options):
    return sla.registry.inputs.create(name, **options).generate()


@pytest.mark.parametrize(("name", "n", "m", "spectral", "frobenius", "coarse", "fine"), SPECTRA)
def test_spectra(name, n, m, spectral, frobenius, coarse, fine):
    dense = build(name, n=n).to_dense()
    values = np.linalg.svd(dense, compute_uv=False)
    assert dense.shape == (m, n)
    assert (values[0], np.linalg.norm(dense)) == pytest.approx((spectral, frobenius), rel=1e-9)
    assert (np.sum(values > 1e-5), np.sum(values > 1e-6)) == (coarse, fine)
    for rank, floor in FLOORS[name, n].items():
        assert values[rank] / values[0] == pytest.approx(floor, rel=1e-3)


@pytest.mark.parametrize("n", LAPLACIAN_ENTRIES)
def test_laplacian_reference_entries(n):
    matrix = build("laplacian", n=n)
    for (i, j), value in LAPLACIAN_ENTRIES[n].items():
        assert matrix.block([i], [j]).item() == pytest.approx(value, rel=0, abs=1e-9 / n)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 40])
def test_laplacian_is_its_integral(n):
    targets = 2 * np.exp(2j * np.pi * np.arange(n) / n)[:, None]

    def potential(t):
        return np.log2(np.abs(targets - np.exp(2j * np.pi * (np.arange(n) + t) / n))) / n

    expected = scipy.integrate.quad_vec(potential, 0, 1, epsabs=1e-14, epsrel=1e-14)[0]
    np.testing.assert_allclose(build("laplacian", n=n).to_dense(), expected, 0, 1e-14)


@pytest.mark.parametrize("n", [10**9, 2**63 - 1])
def test_laplacian_keeps_relative_accuracy_at_any_size(n):
    # The integrand is a^2 near a = 0, and ln 3 at a = pi.
    near = (2 * np.pi / n) ** 2 / (3 * n * np.log(2))
    block = build("laplacian", n=n).block([0, n - 1], [0, n // 2, n - 1])
    far = np.log2(3) / n
    np.testing.assert_allclose(block, [[near, far, near], [7 * near, far, near]], rtol=1e-12)


def anticlockwise(low, high):
    up, down = range(low, high), range(high, low, -1)
    return (
        [(x, low) for x in up]
        + [(high, y) for y in up]
        + [(x, high) for x in down]
        + [(low, y) for y in down]
    )


@pytest.mark.parametrize(
    ("n", "gap", "corner"), [(20, None, 1), (40, None, 2), (40, 3, 3), (100, 1, 1), (280, None, 13)]
)
def test_finite_difference_solves_the_five_point_equations(n, gap, corner):
    grid = n // 4
    second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(grid, grid))
    boundary = np.array(anticlockwise(0, grid + 1))
    boundary = np.delete(boundary, np.s_[:: grid + 1], axis=0)  # corners have no inner neighbour
    loads = np.zeros((grid, grid, n))
    loads[*(boundary.clip(1, grid).T - 1), np.arange(n)] = 1
    solver = scipy.sparse.linalg.splu(scipy.sparse.kronsum(second, second, format="csc"))
    solution = solver.solve(loads.reshape(-1, n)).reshape(loads.shape)
    ring = np.array(anticlockwise(corner, corner + grid // 2 + 2))
    dense = build("finite-difference", n=n, gap=gap).to_dense()
    np.testing.assert_allclose(dense, solution[*(ring.T - 1)], 0, 1e-14)


def test_finite_difference_keeps_constants_beyond_the_fitted_sizes():
    matrix = build("finite-difference", n=3600)  # sinh itself would overflow here
    np.testing.assert_allclose(matrix @ np.ones(3600), 1, rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"name": "laplacian", "n": 40},
        {"name": "laplacian", "n": 10**12},
        {"name": "finite-difference", "n": 40, "gap": 1},
    ],
    ids=str,
)
def test_conformance(options):
    sublinalg.testing.check(sla.registry.inputs.resolve(options))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("laplacian", {"n": 2**63}, "n must be at most"),
        ("finite-difference", {"n": 16}, "n must be an integer >= 20"),
        ("finite-difference", {"n": 42}, "multiple of 4, such as 40"),
        ("finite-difference", {"n": 10_004}, "Use n <= 10000"),
        ("finite-difference", {"n": 40, "gap": 4}, "Use gap <= 3"),
    ],
)
def test_limits_are_enforced(name, options, message):
    with pytest.raises(sla.InputError, match=message):
        build(name, **options)
