"""The `hierarchical` command, against dense LAPACK."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg_cli import main

from support import relative_error

POINTS = np.random.default_rng(0).uniform(0, 20, 201)
KERNEL = np.exp(-np.square(POINTS[:, None] - POINTS))
MATRIX = -KERNEL - np.eye(201)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in a folder with a.npy and its points, x.npy."""
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", MATRIX)
    np.save("x.npy", POINTS)

    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(["hierarchical", "--seed", "0", *line.split()])
        return stop.value.code, *capsys.readouterr()

    return invoke


def test_the_determinant_and_the_saved_result(run):
    status, out, err = run("a.npy --points x.npy --slogdet --json --output h.npz")
    printed, saved = json.loads(out), sla.load("h.npz")
    assert (status, err, printed["converged"]) == (0, "", True)
    assert_allclose((printed["sign"], printed["logdet"]), np.linalg.slogdet(MATRIX))
    assert printed["rank"] == max(printed["level_ranks"]) == saved.rank < 30
    assert relative_error(MATRIX, saved) < 1e-10
    assert_allclose(saved.report.stack.run().to_dense(), saved.to_dense(), atol=1e-14)


def test_a_complex_matrix_with_its_points_in_one_file(run):
    np.savez("both.npz", a=np.exp(0.1j) * MATRIX, x=POINTS)
    printed = json.loads(run("both.npz --variable a --points-variable x --slogdet --json")[1])
    assert_allclose(complex(*printed["sign"]), -np.exp(20.1j))
    assert printed["rank"] < 30


def test_the_summary_of_another_compressor(run):
    status, out, _ = run(
        "a.npy --points x.npy --compressor hodlr:algorithm=cross --rank 14 --check none --slogdet"
    )
    assert status == 0
    for expected in "201 x 201", "not checked", f"{np.linalg.slogdet(MATRIX)[1]:.12g}"[:8]:
        assert expected in out


def test_a_missed_tolerance(run):
    status, out, err = run("a.npy --memory 200KiB")
    assert status == 1
    assert "ABOVE tol" in out
    assert "not ordered by position" in err


def test_a_singular_matrix_is_still_saved(run):
    np.save("singular.npy", KERNEL)
    status, out, err = run("singular.npy --points x.npy --slogdet --output h.npz")
    assert (status, out) == (2, "")
    assert "singular" in err
    assert_allclose(sla.load("h.npz").shift(1).slogdet(), (1, np.linalg.slogdet(MATRIX)[1]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x.npy", "square"),
        ("kernel:n=50 --points x.npy", "Give 50 points"),
        ("a.npy --points y.npy", "no file 'y.npy'"),
        ("a.npy --points x.npy --output x.npy", "is the input"),
    ],
)
def test_bad_input(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert_allclose(np.load("x.npy"), POINTS)
