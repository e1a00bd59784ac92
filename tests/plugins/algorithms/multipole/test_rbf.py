"""`RBFInterpolator` against SciPy's."""

import pickle

import numpy as np
import pytest
import scipy.interpolate

import sublinalg as sla
from sublinalg_multipole import RBFInterpolator, _rbf, _rbf_system


def data(n, dimension):
    g = np.random.default_rng(0)
    y = g.random((n, dimension))
    return y, np.sin(5 * y.sum(axis=1)), g.uniform(-0.05, 1.05, (50, dimension))


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(_rbf, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(_rbf, "_MOST_DENSE", 0)


CASES = [
    (2, {}),
    (3, {"kernel": "linear"}),
    (2, {"kernel": "cubic", "degree": 2}),
    (3, {"kernel": "quintic", "smoothing": 1e-4}),
    (2, {"kernel": "multiquadric", "epsilon": 20}),
    (3, {"kernel": "inverse_multiquadric", "epsilon": 5, "degree": -1}),
    (1, {"kernel": "inverse_quadratic", "epsilon": 9, "smoothing": 0.01}),
    (2, {"kernel": "gaussian", "epsilon": 4, "smoothing": np.linspace(0.01, 0.1, 300)}),
    (2, {"epsilon": 7, "smoothing": 0.3}),
    (2, {"degree": -1}),
]


@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize(("dimension", "given"), CASES, ids=str)
def test_it_is_scipys_interpolant(dimension, given, iterates, request):
    if iterates:
        request.getfixturevalue("iterating")
    y, d, x = data(300, dimension)
    ours = RBFInterpolator(y, d, **given, tol=1e-9)
    assert ours(x) == pytest.approx(scipy.interpolate.RBFInterpolator(y, d, **given)(x), abs=1e-6)


def test_a_multipole_form_leaves_the_residual_that_it_states(iterating, monkeypatch):
    monkeypatch.setitem(_rbf_system._FEWEST_FOR_MULTIPOLE, 2, 0)
    y, d, x = data(2000, 2)
    y, x = 1e4 * y + 5e6, 1e4 * x + 5e6  # as on a map
    ours = pickle.loads(pickle.dumps(RBFInterpolator(y, d)))
    residual = np.linalg.norm(ours(y) - d) / np.linalg.norm(d)
    assert ours.residual / 3 < residual < min(3 * ours.residual, 1e-6)
    assert ours(x) == pytest.approx(scipy.interpolate.RBFInterpolator(y, d)(x), abs=1e-4)


@pytest.mark.parametrize("neighbors", [None, 20])
def test_values_keep_their_shape_and_type(neighbors):
    y, d, x = data(40, 2)
    d = d[:, None, None] * np.array([[1j, 0, 2], [3, 4, 1 + 1j]])
    ours, theirs = (
        kind(y, d, neighbors) for kind in (RBFInterpolator, scipy.interpolate.RBFInterpolator)
    )
    assert ours(x) == pytest.approx(theirs(x))
    assert ours(x[:0]).shape == (0, 2, 3)


def test_as_many_points_as_monomials_give_the_polynomial():
    assert RBFInterpolator([[0, 0], [1, 0], [0, 1]], [1, 3, 4])([[2, 2]]) == pytest.approx([11])


@pytest.mark.parametrize("iterates", [False, True])
def test_a_kernel_too_flat_for_noisy_data_warns(iterates, request):
    if iterates:
        request.getfixturevalue("iterating")
    y, d = data(100, 2)[0], np.random.default_rng(1).standard_normal(100)
    with pytest.warns(sla.AccuracyWarning, match="raise `smoothing`"):
        RBFInterpolator(y, d, kernel="gaussian", epsilon=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": "spline"}, "thin_plate_spline"),
        ({"kernel": "gaussian"}, "epsilon"),
        ({"y": np.arange(20.0)}, "row of"),
        ({"y": np.outer(np.arange(20), [1, 2])}, "one line"),
        ({"y": np.resize(data(19, 2)[0], (20, 2))}, "repeat"),
        ({"d": np.full(20, np.nan)}, "missing"),
        ({"d": np.ones(19)}, "for each"),
        ({"smoothing": -1}, "negative"),
        ({"degree": 5}, "21 points"),
    ],
)
def test_bad_input_is_named(change, message):
    y, d, _ = data(20, 2)
    with pytest.raises(sla.InputError, match=message):
        RBFInterpolator(**{"y": y, "d": d} | change)
