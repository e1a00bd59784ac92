"""Inputs on which low-rank tools have failed their users, for every algorithm they can reach."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla

from support import (
    ALGORITHMS,
    FORMS,
    HILBERT_VALUES,
    as_function,
    as_operator,
    hilbert,
    relative_error,
)

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@every_algorithm
@every_form
@pytest.mark.parametrize("shape", [(1, 5), (5, 1)])
def test_thin_shapes(algorithm, form, shape):
    line = np.reshape([2, 3, 6, 0, 0], shape)
    result = sla.approximate(form(line), algorithm=algorithm, rng=0)
    assert_allclose(result.svd()[1], [7])
    assert_allclose(result.to_dense(), line, atol=1e-14)


@pytest.mark.parametrize("algorithm", [name for name in ALGORITHMS if name != "auto-cur"])
@pytest.mark.parametrize("dense", [hilbert(), hilbert().T], ids=["tall", "wide"])
def test_operator_that_is_not_square(algorithm, dense):
    result = sla.approximate(as_operator(dense), rank=5, algorithm=algorithm, rng=0)
    assert_allclose(result.svd()[1], HILBERT_VALUES, atol=1e-8)


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
def test_rank_too_large(task):
    with pytest.raises(sla.InputError, match="at most 5"):
        task(hilbert(9, 5), rank=12)


@every_algorithm
@every_form
def test_integers(algorithm, form):
    table = np.outer(np.arange(1, 41), np.arange(1, 31)).astype(np.int16)
    result = sla.approximate(form(table), algorithm=algorithm, rng=0)
    assert result.dtype == np.float64
    assert_allclose(result.svd()[1], [14468.368947], atol=1e-6)


def _layout(name, folder):
    """The Hilbert matrix in some layout, and the array that owns its bytes."""
    h = hilbert()
    if name == "fortran":
        owner = np.asfortranarray(h)
        return owner, owner
    if name == "reversed":
        owner = h[::-1, ::-1].copy()
        return owner[::-1, ::-1], owner
    if name == "strided":
        owner = np.kron(h, [[1, 7, 7], [7, 7, 7]])
        return owner[::2, ::3], owner
    if name == "read-only":
        h.flags.writeable = False
        return h, h
    if name == "mapped":
        np.save(folder / "h.npy", h)
        owner = np.load(folder / "h.npy", mmap_mode="r+")
        return owner, owner

    def views(rows, cols):
        runs = [np.array_equal(x, np.arange(x[0], x[0] + len(x))) for x in (rows, cols)]
        return h[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1] if all(runs) else h[rows][:, cols]

    return sla.Matrix.from_function(views, h.shape), h


@every_algorithm
@pytest.mark.parametrize("check", ["sampled", "full"])
@pytest.mark.parametrize("name", ["fortran", "reversed", "strided", "read-only", "mapped", "views"])
def test_input_is_not_overwritten(algorithm, check, name, tmp_path):
    source, owner = _layout(name, tmp_path)
    before = owner.tobytes()
    result = sla.approximate(source, tol=1e-10, algorithm=algorithm, check=check, rng=0)
    assert owner.tobytes() == before
    assert relative_error(hilbert(), result) <= 1e-10


@every_algorithm
@every_form
def test_adjoint_is_not_the_transpose(algorithm, form):
    phase = np.subtract.outer(np.arange(64) / 64, np.arange(48) / 48)
    waves = sum((4 - p) * np.exp(2j * np.pi * p * phase) for p in (1, 2, 3)) / np.sqrt(3072)
    result = sla.approximate(form(waves), algorithm=algorithm, rng=0)
    u, s, vh = result.svd()
    assert_allclose(s, [3, 2, 1])
    assert_allclose((u * s) @ vh, waves, atol=1e-14)
    assert_allclose(result.H.to_dense(), waves.conj().T, atol=1e-14)


@every_algorithm
@every_form
def test_float32(algorithm, form):
    single = hilbert().astype(np.float32)
    result = sla.approximate(form(single), tol=1e-4, algorithm=algorithm, rng=0)
    assert {part.dtype for part in result.svd()} == {np.dtype(np.float32)}
    assert relative_error(single, result) <= 1e-4
    assert result.report.converged is True

    with pytest.warns(sla.AccuracyWarning, match="double precision"):
        result = sla.approximate(form(single), tol=1e-12, algorithm=algorithm, rng=0)
    assert result.report.converged is False
    assert relative_error(single, result) < 1e-5
    assert result.rank < 20


@every_algorithm
@pytest.mark.parametrize("form", ["array", "function", "sparse"])
@pytest.mark.parametrize("check", ["auto", "sampled", None])
def test_infinite_entries_are_named(algorithm, form, check):
    with np.errstate(divide="ignore"):
        singular = 1 / np.abs(np.subtract.outer(np.arange(50.0), np.arange(50.0)))
    with pytest.raises(sla.InputError, match=r"Entry \((\d+), \1\) of the matrix is inf"):
        sla.approximate(FORMS[form](singular), algorithm=algorithm, check=check, rng=0)


@every_algorithm
@pytest.mark.parametrize("form", ["array", "function", "sparse"])
def test_a_single_nan_is_named(algorithm, form):
    dense = hilbert()
    dense[171, 133] = np.nan
    with pytest.raises(sla.InputError, match=r"Entry \(171, 133\) of the matrix is nan"):
        sla.approximate(FORMS[form](dense), rank=3, algorithm=algorithm, rng=0)


def _twice_with_global_draws(run):
    first = run()
    np.random.random(10)  # noqa: NPY002
    before = np.random.get_state()  # noqa: NPY002
    second = run()
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    return first, second


@every_algorithm
@every_form
@pytest.mark.parametrize("check", sla.registry.estimators.names())
def test_seed_is_not_lost(algorithm, form, check):
    first, second = _twice_with_global_draws(
        lambda: sla.approximate(form(hilbert()), tol=1e-6, algorithm=algorithm, check=check, rng=0)
    )
    assert_array_equal(first.to_dense(), second.to_dense())
    assert first.report == second.report


@pytest.mark.parametrize("name", sla.registry.inputs.names())
def test_seed_of_an_input_is_not_lost(name):
    generator = sla.registry.inputs.create(name, n=40)
    assert_array_equal(*_twice_with_global_draws(lambda: generator.generate(rng=0).to_dense()))


@every_algorithm
@every_form
@pytest.mark.parametrize("check", ["sampled", "full"])
def test_zero_pivots(algorithm, form, check):
    ramp = np.maximum(np.arange(400) - 199, 0)
    result = sla.approximate(form(np.outer(ramp, ramp)), algorithm=algorithm, check=check, rng=0)
    assert_allclose(result.svd()[1], [2686700])

    zero = sla.approximate(form(np.zeros((400, 300))), algorithm=algorithm, check=check, rng=0)
    assert [part.shape for part in zero.svd()] == [(400, 0), (0,), (0, 300)]
    assert (zero.rank, zero.report.error, zero.report.converged) == (0, 0, True)
    assert_array_equal(zero @ np.ones(300), np.zeros(400))


@pytest.mark.parametrize("form", [np.asarray, as_function])
@pytest.mark.parametrize("algorithm", ["auto", "adaptive-cross"])
@pytest.mark.parametrize("goal", [{"tol": 1e-8}, {"tol": 1e-2}, {"rank": 2}], ids=str)
def test_no_block_is_missed(form, algorithm, goal):
    t = np.linspace(0, 1, 1000)
    first, second = (np.exp(-(((t - centre) / 0.03) ** 2)) for centre in (0.2, 0.8))
    source = form(np.outer(first, first) + 0.9 * np.outer(second, second))
    for seed in range(50):
        result = sla.approximate(source, **goal, algorithm=algorithm, check="sampled", rng=seed)
        assert_allclose(result.svd()[1], [37.56182, 33.80564], atol=1e-5)


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
@pytest.mark.parametrize("form", [np.asarray, as_function])
def test_isolated_entry(task, form):
    for seed, (row, col) in enumerate(np.random.default_rng(0).integers(200, size=(12, 2))):
        spiked = hilbert()
        spiked[row + 100, col] += 1
        found = task(form(spiked), tol=1e-8, check="full", rng=seed)
        assert relative_error(spiked, found) <= 1e-8
        assert (found.report.check, found.report.converged) == ("full", True)
    assert task(form(spiked), tol=1e-8, check="sampled", rng=0).report.check == "sampled"
