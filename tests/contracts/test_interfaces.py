"""Every task means the same as a function, a stack and a command, and on a cluster."""

import json

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sublinalg as sla

from support import gaussian, hilbert, relative_error, with_spectrum

TABLE = hilbert(120, 120) + 1e-4 * gaussian((120, 120))
COLUMN = np.linspace(1, 2, 120)[:, None]
# For each task: its arguments, and the same as flags. An array stands for a file that holds it.
CASES = [
    ("approximate", {"rank": 4, "value_tol": 1e-8}, "--rank 4 --value-tol 1e-8"),
    (
        "approximate",
        {"rank": 3, "algorithm": "cross", "check": None},
        "--rank 3 --algorithm cross --check none",
    ),
    ("cur", {"tol": 0.1, "algorithm": "auto"}, "--tol 0.1 --algorithm auto"),
    ("cur", {"rank": 5, "check": {"name": "full", "probes": 3}}, "--rank 5 --check full:probes=3"),
    ("lstsq", {"b": np.hstack([COLUMN, COLUMN**2]), "ridge": 0.5}, "--rhs b.npy --ridge 0.5"),
    (
        "lstsq",
        {"b": TABLE[:, :2], "weights": COLUMN, "rcond": 1e-3},
        "--rhs b.npy --weights weights.npy --rcond 1e-3",
    ),
    ("regress", {"weights": COLUMN, "ridge": 0.5}, "--weights weights.npy --ridge 0.5"),
    (
        "regress",
        {"y": COLUMN[:, 0], "ridge": 0.5, "intercept": False},
        "--y y.npy --ridge 0.5 --no-intercept",
    ),
    (
        "hierarchical",
        {"tol": 0.1, "points": -COLUMN, "memory": "1GB"},
        "--tol 0.1 --points points.npy --memory 1GB",
    ),
    ("multipole", {"tol": 0.1, "points": COLUMN}, "--tol 0.1 --points points.npy"),
    ("krige", {"coordinates": [0, 1], "noise": 1e-7}, "--coordinates 0,1 --noise 1e-7"),
    ("pca", {"variance": 0.99, "scale": True}, "--variance 0.99 --scale"),
    ("pca", {"rank": 2, "center": False}, "--rank 2 --no-center"),
    ("eigh", {"rank": 9, "which": "largest"}, "--rank 9 --which largest"),
    ("coordinates", {"rank": 3, "metric": "cityblock"}, "--rank 3 --metric cityblock"),
    ("band", {"width": 2, "reader": "entries"}, "--width 2 --reader entries"),
    (
        "centred",
        {"rank": 2, "center": False, "weights": COLUMN},
        "--rank 2 --no-center --weights weights.npy",
    ),
]


def test_the_table_has_every_task(toy):
    assert sorted({task for task, *_ in CASES}) == sla.registry.tasks.names()


@pytest.mark.parametrize(("task", "arguments", "flags"), CASES)
def test_function_stack_and_command_agree(
    task, arguments, flags, toy, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    files = {key: f"{key}.npy" for key in arguments if isinstance(arguments[key], np.ndarray)}
    for key, name in files.items():
        np.save(name, arguments[key])
    np.save("a.npy", TABLE + TABLE.T if task == "eigh" else TABLE)

    function = getattr(sla, task, None) or sla.registry.tasks.get(task).run
    expected = function("a.npy", **arguments, rng=7)
    stack = sla.Stack(task, "a.npy", **arguments | files, rng=7)
    (tmp_path / "stack.toml").write_text(stack.to_toml())
    status, printed = command(task, "a.npy", *flags.split(), "--seed", 7, "--json", "--output", "c")
    assert status == command("run", "stack.toml", "--output", "r")[0] == 0

    by_stack = stack.run()
    for result in (by_stack, sla.load("c"), sla.load("r"), by_stack.report.stack.run()):
        for name, array in expected.to_saved()[1].items():
            assert_array_equal(result.to_saved()[1][name], array)
        assert result.report == by_stack.report
    for field in ("error", "check", "converged", "method", "entries_read", "tol", "memory"):
        assert getattr(by_stack.report, field) == getattr(expected.report, field)
    assert json.loads(printed).items() >= json.loads(json.dumps(expected.summary())).items()


@pytest.mark.parametrize("task", ["approximate", "lstsq", "band"])
def test_a_bad_argument_is_refused_alike(task, toy, command):
    for attempt in (
        lambda: sla.registry.tasks.get(task).run(TABLE, tol=-1),
        lambda: sla.Stack(task, tol=-1),
    ):
        with pytest.raises(sla.InputError, match="tol must be a finite number above 0"):
            attempt()
    assert "tol must be a finite number above 0" in command(task, "shaw", "--tol", -1)[1]


@pytest.mark.parametrize("spec", ["auto", {"name": "auto"}, sla.registry.algorithms.create("auto")])
def test_an_alias_holds_in_a_stack(spec):
    g = np.random.default_rng(0)
    dense = g.standard_normal((600, 400)) / np.arange(1, 401) @ g.standard_normal((400, 400))
    result = sla.Stack("cur", tol=0.1, algorithm=spec, rng=0).run(dense)
    assert relative_error(dense, result) <= 0.1
    assert result.report == sla.cur(dense, tol=0.1, algorithm=spec, rng=0).report


def test_a_check_s_options_hold_for_a_dask_array():
    dense = gaussian((4000, 5)) @ gaussian((5, 4000), seed=1)
    dense[1234, 2345] += 500
    check = {"name": "sampled", "samples": 4000}
    result = sla.approximate(dask.array.from_array(dense, 200), tol=1e-6, check=check, rng=0)
    assert max(relative_error(dense, result), result.report.error) < 1e-13
    assert result.report.estimator == check


def test_the_report_has_the_probes_that_a_backend_used():
    array = dask.array.from_array(TABLE, 40)
    few, many = (
        sla.approximate(array, rank=3, check={"name": "full", "probes": probes}, rng=0).report
        for probes in (1, 40)
    )
    assert few == sla.approximate(array, rank=3, rng=0).report
    assert (many.estimator["probes"], many.error != few.error) == (40, True)


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
def test_what_another_check_finds_in_a_dask_array_is_repaired(task):
    dense = with_spectrum((300, 200), 0.97 ** np.arange(200))

    class Strict:
        def estimate(self, matrix, approximation, rng):
            return sla.protocols.ErrorEstimate(error=1.1 * relative_error(dense, approximation))

    result = task(dask.array.from_array(dense, 100), tol=0.1, check=Strict(), rng=0)
    assert relative_error(dense, result) <= 0.1 / 1.1


def test_a_backend_stands_in_only_for_what_it_would_give():
    class Mine(sla.registry.algorithms.get("auto")):
        def approximate(self, matrix, goal, rng):
            return sla.LowRank(TABLE[:, :3], TABLE[:3]).found_by("mine")

    array = dask.array.from_array(TABLE, 40)
    assert len(sla.approximate(array, rank=3, algorithm="auto-cur", rng=0).cols) == 3
    assert sla.approximate(array, rank=3, algorithm=Mine(), check=None).report.method == "mine"


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("chunks", [-1, 70])
def test_pivots_are_guarded_for_a_dask_array(chunks, transposed):
    g = np.random.default_rng(0)
    lower = np.eye(200, 60) - 0.99 * np.tri(200, 60, -1) * g.uniform(0.999, 1, (200, 60))
    u, v = np.linalg.qr(lower)[0], np.linalg.qr(g.standard_normal((150, 60)))[0]
    dense = u * 0.95 ** np.arange(60) @ v.T
    dense = np.pad(dense, ((0, 0), (0, 100))).T if transposed else dense
    result = sla.cur(dask.array.from_array(dense, chunks), rank=60, rng=0)
    assert relative_error(dense, result) < 1e-13
