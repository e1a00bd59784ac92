"""Classical scaling, against LAPACK on the whole centred matrix."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import sublinalg as sla
from sublinalg_cli import main
from sublinalg_pairwise import pairwise
from sublinalg_pca import principal_coordinates

ALL = load_digits().data[:620]
DIGITS, TABLE = ALL[:600], cdist(ALL, ALL, "braycurtis")
D = TABLE[:600, :600]
CENTRING = np.eye(600) - 1 / 600
VALUES, VECTORS = (side[..., ::-1] for side in np.linalg.eigh(-CENTRING @ D**2 @ CENTRING / 2))
SCORES = VECTORS[:, :3] * np.sqrt(VALUES[:3])
PLACED = ((D**2).mean(axis=0) - TABLE[600:, :600] ** 2) @ SCORES / VALUES[:3] / 2  # by Gower


def error_of(scores, found=None, truth=SCORES):
    rotation = scipy.linalg.orthogonal_procrustes(scores, SCORES)[0]
    found = scores if found is None else found
    return np.linalg.norm(found @ rotation - truth) / np.linalg.norm(truth)


def lookup(i, j):
    return TABLE[i, j]


@pytest.mark.parametrize(
    ("source", "options", "new"),
    [
        (D, {}, TABLE[600:, :600]),
        (D, {"memory": "1MB"}, TABLE[600:, :600]),
        (DIGITS, {"metric": "braycurtis"}, ALL[600:]),
        (pairwise(DIGITS, "braycurtis"), {}, ALL[600:]),
        (pairwise(range(600), lookup), {"check": "full"}, range(600, 620)),
    ],
    ids=["array", "streamed", "metric", "cheap", "full check"],
)
def test_the_exact_answer(source, options, new):
    found = principal_coordinates(source, rank=3, rng=0, **options)
    assert error_of(found.scores) < max(3 * found.report.error, 1e-13) < 1e-9
    assert_allclose(found.values, VALUES[:3])
    assert_allclose(found.least_value, VALUES[-1], rtol=1e-3)
    assert error_of(found.scores, found.transform(new), PLACED) < 1e-8
    assert (found.report.check, found.report.converged) == ("full", True)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_buys_an_answer_whose_error_is_known(seed):
    calls = []
    costly = pairwise(range(600), lambda i, j: calls.append(i) or TABLE[i, j], budget=0.3)
    found = principal_coordinates(costly, rank=3, tol=0.08, rng=seed)
    assert found.report.error / 2 < error_of(found.scores) < min(2 * found.report.error, 0.08)
    assert len(calls) <= 0.3 * 600 * 599 / 2
    assert_allclose(found.least_value, VALUES[-1], rtol=0.3)
    assert_allclose(found.scores.T @ found.scores, np.diag(found.values), atol=1e-10)
    calls.clear()
    assert error_of(found.scores, found.transform(range(600, 620)), PLACED) < 0.12
    assert len(calls) == 20 * len(found.landmarks)
    assert_allclose(found.transform(range(5)), found.scores[:5], atol=1e-10)


def test_a_short_budget_warns():
    with pytest.warns(sla.AccuracyWarning, match="budget of 17,970 entries"):
        found = principal_coordinates(DIGITS, rank=3, metric="braycurtis", budget=0.1, rng=0)
    assert 0.05 < error_of(found.scores) < 2 * found.report.error
    assert 17_000 < found.report.evaluations <= 17_970


def test_the_columns_do_not_grow_with_the_items():
    points = np.random.default_rng(0).standard_normal((6000, 3)) * [5, 3, 1]
    found = principal_coordinates(pairwise(points, "euclidean"), rng=0)
    u, values, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    assert_allclose(abs(found.scores), abs(u * values)[:, :2], atol=1e-8)
    assert found.report.evaluations < 25 * 6000


def test_an_interrupted_run_resumes_to_the_same_answer(tmp_path):
    calls = []

    def distance(i, j):
        calls.append(i)
        if len(calls) == 20_000:
            raise KeyboardInterrupt
        return TABLE[i, j]

    def run(**options):
        return principal_coordinates(pairwise(range(600), distance, **options), tol=0.1, rng=0)

    with pytest.raises(KeyboardInterrupt):
        run(cache=tmp_path / "cache")
    resumed, spent = run(cache=tmp_path / "cache"), len(calls)
    assert_array_equal(resumed.scores, run().scores)
    assert spent == len(calls) - spent + 1 + 6


def test_axes_beyond_the_data_are_zero():
    found = principal_coordinates([[0, 1, 3], [1, 0, 1], [3, 1, 0]], rank=3)
    assert_allclose(found.values, [4.5, 0, -5 / 6], atol=1e-12)
    assert_allclose(abs(found.scores), [[1.5, 0, 0], [0, 0, 0], [1.5, 0, 0]], atol=1e-12)
    assert not principal_coordinates(np.zeros((500, 500))).scores.any()


def test_a_saved_result_places_by_distances(tmp_path):
    found = principal_coordinates(pairwise(range(600), lambda i, j: TABLE[i, j]), tol=0.2, rng=0)
    found.save(tmp_path / "c.npz")
    for twin in (sla.load(tmp_path / "c.npz"), pickle.loads(pickle.dumps(found))):
        with pytest.raises(sla.InputError, match="distances="):
            twin.transform(range(3))
        for distances in (D[:3], D[:3, twin.landmarks]):
            assert_allclose(twin.transform(distances=distances), found.scores[:3])


def test_a_table_keeps_its_labels_and_matches_columns_by_name(tmp_path):
    table = pd.DataFrame(DIGITS[:40], pd.date_range("2020", periods=40)).add_prefix("p")
    found = principal_coordinates(table, metric="cosine", drop=["p9"])
    assert_allclose(found.transform(table.iloc[:3, ::-1]), found.scores[:3])
    found.save(tmp_path / "c.npz")
    assert list(sla.load(tmp_path / "c.npz").frame().index) == list(table.index)


def test_the_command(tmp_path, capsys):
    names = pd.Index([f"d{k}" for k in range(600)], name="digit")
    pd.DataFrame(DIGITS, names).add_prefix("p").to_csv(tmp_path / "a.csv")
    outputs = "--scores", tmp_path / "s.csv", "--plot", tmp_path / "c.svg"
    command = "coordinates", tmp_path / "a.csv", "--metric", "braycurtis", "--rank", 3, "--json"
    with pytest.raises(SystemExit, match="0"):
        main([*map(str, (*command, *outputs))])
    assert_allclose(json.loads(capsys.readouterr().out)["values"], VALUES[:3])
    written = pd.read_csv(tmp_path / "s.csv", index_col=0)
    assert written.index[7] == "d7"
    assert error_of(written.to_numpy()) < 1e-8
    assert "PCo2" in (tmp_path / "c.svg").read_text()


@pytest.mark.parametrize(
    ("source", "text"),
    [
        (DIGITS, "name a metric"),
        (np.exp(-D), "from itself"),
        (-D, "not negative"),
        (np.triu(D), "not symmetric"),
        (D * 1e200, "cannot be squared"),
    ],
)
@pytest.mark.parametrize("budget", [None, 0.2])
def test_what_is_no_distance_is_refused(source, text, budget):
    with pytest.raises(sla.InputError, match=text):
        principal_coordinates(source, budget=budget, rng=0)
