"""The HSS form itself, against a dense matrix assembled from its definition."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg.hierarchy import Level, leaf_slots

from support import DTYPES, ROOT, gaussian


def random_form(n, ranks, dtype="float64", seed=0):
    """A `Hierarchical` with these ranks from the leaves up, and its dense matrix."""
    order = np.random.default_rng(seed).permutation(n)
    slots = leaf_slots(order, 2 ** len(ranks))
    used = slots >= 0
    nodes, size = slots.shape
    diagonal = gaussian((nodes, size, size), dtype, seed) * used[:, None] * used[:, :, None]
    dense = scipy.linalg.block_diag(*diagonal)
    levels, full = [], [np.eye(slots.size)] * 2
    for wanted in ranks:
        rank, seed = min(wanted, size), seed + 3
        bases = [
            gaussian((nodes, size, rank), dtype, seed + i) / (size or 1) ** 0.5 for i in (0, 1)
        ]
        bases = bases if levels else [basis * used[:, :, None] for basis in bases]
        couplings = gaussian((nodes, rank, rank), dtype, seed + 2)
        full = [old @ scipy.linalg.block_diag(*new) for old, new in zip(full, bases, strict=True)]
        rows, cols = (np.hsplit(side, nodes) for side in full)
        dense = dense + sum(rows[i] @ couplings[i] @ cols[i ^ 1].T for i in range(nodes))
        levels.append(
            Level(
                row_bases=bases[0],
                col_bases=bases[1],
                couplings=couplings,
                ranks=np.full(nodes, rank),
            )
        )
        nodes, size = nodes // 2, 2 * rank
    places = np.flatnonzero(used)[np.argsort(order)]
    return sla.Hierarchical(order, diagonal, levels), dense[np.ix_(places, places)]


@given(
    n=st.integers(8, 70),
    ranks=st.lists(st.integers(0, 6), max_size=3),
    dtype=st.sampled_from(DTYPES),
    seed=st.integers(0, 99),
)
def test_every_operation_agrees_with_dense_arithmetic(n, ranks, dtype, seed):
    result, dense = random_form(n, ranks, dtype, seed)
    rounding = 100 * np.finfo(dtype).eps * np.linalg.norm(dense)
    x = gaussian((n, 2), dtype, seed)
    rows, cols = np.random.default_rng(seed).integers(n, size=(2, 5))
    for found, expected in [
        (result.to_dense(), dense),
        (result @ x, dense @ x),
        (result @ (1j * x[:, 0]), dense @ (1j * x[:, 0])),
        (result.H @ x, dense.conj().T @ x),
        (result.T @ x, dense.T @ x),
        (result.rmatvec(x[:, 0]), dense.conj().T @ x[:, 0]),
        (result.block(rows, cols), dense[np.ix_(rows, cols)]),
        (result.norm(), np.linalg.norm(dense)),
        (result.shift(2 - 1j).to_dense(), dense + (2 - 1j) * np.eye(n)),
    ]:
        assert_allclose(found, expected, atol=rounding, rtol=0)

    condition = np.linalg.cond(dense)
    if condition * np.finfo(dtype).eps < 1e-2:
        solved = result.solve(x)
        assert solved.dtype == dtype
        assert np.linalg.norm(dense @ solved - x) <= rounding / 10 * np.linalg.norm(solved)
        atol = 10 * n * condition * np.finfo(dtype).eps
        assert_allclose(result.slogdet(), np.linalg.slogdet(dense), atol=atol, rtol=0)


def test_a_few_entries_of_a_form_with_large_nodes():
    result, dense = random_form(1200, [50, 50, 50])
    rows, cols = np.random.default_rng(0).integers(1200, size=(2, 7))
    assert_allclose(result.block(rows, cols), dense[np.ix_(rows, cols)], atol=1e-12)


def test_a_sparse_right_hand_side_and_a_shift_held_in_an_array():
    result, dense = random_form(40, [3])
    inverse = result.shift(np.array(30.0)).solve(scipy.sparse.eye_array(40))
    assert_allclose(inverse, np.linalg.inv(dense + 30 * np.eye(40)), atol=1e-14)


def test_singular_diagonal_blocks_need_no_pivoting():
    dense = np.eye(200, k=1) + np.eye(200, k=-1)
    result = sla.hierarchical(dense, compressor={"name": "hss", "leaf_size": 25})
    assert_allclose(dense @ result.solve(np.arange(200)), np.arange(200), atol=1e-10)
    assert_allclose(result.slogdet(), (1, 0), atol=1e-12)


def test_the_factorization_is_made_once():
    stages = []

    class Observer:
        @sla.hooks.hookimpl
        def sublinalg_progress(self, event):
            stages.append(event.stage)

    result, _ = random_form(40, [3])
    with sla.hooks.using(Observer()):
        result.solve(np.ones(40)), result.solve(np.ones((40, 2))), result.slogdet()
    assert stages == ["factoring"]
    for twin in copy.deepcopy(result), pickle.loads(pickle.dumps(result)):
        assert_array_equal(twin.solve(np.ones(40)), result.solve(np.ones(40)))


def test_a_crude_form_preconditions_and_does_not_pass_for_a_solver():
    dense = np.exp(-(np.abs(np.subtract.outer(*2 * [np.linspace(0, 30, 600)])) ** 2)) + np.eye(600)
    crude, b = sla.hierarchical(dense, rank=2, rng=0), gaussian(600)
    x, failed = scipy.sparse.linalg.gmres(
        dense, b, M=crude.preconditioner(), rtol=1e-12, restart=25, maxiter=2
    )
    assert not failed
    assert_allclose(x, np.linalg.solve(dense, b), atol=1e-10)
    assert_allclose(crude.H @ (crude.preconditioner().H @ b), b, atol=1e-10)
    with pytest.warns(sla.AccuracyWarning, match="far from that for the original"):
        crude.solve(b)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.solve(np.ones(39)), "40 rows"),
        (lambda h: h.solve(np.full(40, np.nan)), "inf or NaN"),
        (lambda h: h @ np.ones(3), "40 rows"),
        (lambda h: h.shift("1"), "must be a number"),
        (lambda h: h.shift(np.inf), "not finite"),
        (lambda h: h.shift(10**400), "too large"),
        (lambda h: sla.Hierarchical([0, 0], np.ones((1, 2, 2)), []), "each of the indices"),
        (lambda h: sla.Hierarchical([0, 1], np.ones((2, 1, 1)), []), "a level for each"),
        (lambda h: sla.Hierarchical([0], np.full((1, 1, 1), np.inf), []), "inf or NaN"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sla.InputError, match=message):
        call(random_form(40, [3])[0])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("symmetric", [False, True])
def test_save_and_load(dtype, symmetric, tmp_path):
    _, dense = random_form(150, [2], dtype)
    result = sla.hierarchical(
        (dense + symmetric * dense.T).astype(dtype), points=np.arange(150) % 7
    )
    result.save(tmp_path / "h.npz")
    loaded = sla.load(tmp_path / "h.npz")
    assert (loaded.report, loaded.rank, loaded.dtype) == (result.report, result.rank, dtype)
    assert_array_equal(loaded.to_dense(), result.to_dense())


@pytest.mark.parametrize(
    "damage",
    [{"couplings_0": 1.0}, {"ranks_0": [3, -3]}, {"order": np.zeros(40, int)}, {"diagonal": []}],
)
def test_damaged_files(damage, tmp_path):
    random_form(40, [3])[0].save(tmp_path / "h.npz")
    with np.load(tmp_path / "h.npz") as arrays:
        np.savez(tmp_path / "damaged.npz", **dict(arrays) | damage)
    with pytest.raises(sla.InputError, match="damaged"):
        sla.load(tmp_path / "damaged.npz")


def test_a_file_of_format_version_1_opens():
    loaded = sla.load(ROOT / "tests" / "saved" / "version-1-hss.npz")
    x = np.arange(21) * 8 % 21
    assert_allclose(loaded.to_dense(), np.exp(-np.abs(x[:, None] - x) / 5), atol=1e-14)
    assert (loaded.rank, loaded.report.check, loaded.report.seed) == (2, "full", 0)
