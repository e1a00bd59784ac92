import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_cli import main

from support import HILBERT_VALUES, hilbert


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in a folder that holds h.npy; gives its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", hilbert())

    def invoke(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *more])
        return stop.value.code, *capsys.readouterr()

    return invoke


def test_json_and_output(run):
    status, out, err = run("approximate h.npy --rank 5 --seed 3 --json --output result.npz")
    printed = json.loads(out)
    assert (status, err, printed["shape"], printed["rank"]) == (0, "", [300, 200], 5)
    assert_allclose(printed["singular_values"], HILBERT_VALUES, atol=1e-8)
    expected = sla.approximate("h.npy", rank=5, rng=3)
    fields = expected.report.to_dict() | {"input": str(Path("h.npy").absolute())}
    assert printed.items() >= fields.items()
    assert_array_equal(sla.load("result.npz").to_dense(), expected.to_dense())


def test_summary(run):
    status, out, _ = run("approximate gravity:n=1e4 --tol 1e-8 --seed 0")
    assert status == 0
    for expected in ("10,000 x 10,000", "sampled check, within tol 1e-08", "6.459", "isolated"):
        assert expected in out


def test_cur(run):
    printed = json.loads(run("cur h.npy --rank 4 --seed 0 --check none --json")[1])
    expected = sla.cur("h.npy", rank=4, check=None, rng=0)
    assert (printed["rows"], printed["cols"]) == (list(expected.rows), list(expected.cols))
    assert printed["converged"] is None
    assert "columns" in run("cur h.npy --rank 9")[1]


def test_the_printed_seed_repeats_a_random_input(run):
    line = "approximate two-cubes:n=200,kernel=log,length_scale=0.5 --json"
    line += " --algorithm adaptive-cross:block_size=8 --check full:probes=40"
    first = json.loads(run(line)[1])
    second = json.loads(run(f"{line} --seed {first['seed']}")[1])
    assert first["singular_values"] == second["singular_values"]
    assert first["estimator"] == {"name": "full", "probes": 40}


def test_a_missed_tolerance_has_status_1_and_still_gives_the_result(run):
    status, out, err = run("approximate h.npy --tol 1e-12 --memory 6e4 --json --output a.npz")
    assert (status, json.loads(out)["converged"], sla.load("a.npz").rank) == (1, False, 5)
    assert err.startswith("warning: ")
    assert "memory budget" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("approximate gravty", "Did you mean 'gravity'"),
        ("approximate gravity:m=5", "no option 'm'"),
        ("approximate gravity:n=1,000", "no commas inside numbers"),
        ("approximate gravity:n=5,n=6", "twice"),
        ("approximate gravity:n=ten", "n must be an integer"),
        ("approximate gravity:n=1e30", "below 2**63"),
        ("approximate two-cubes:n=1e15", "Out of memory"),
        ("approximate absent.npy", "no file 'absent.npy'"),
        ("run absent.toml", "absent.toml: Cannot read"),
        ("plugins hadamrd", "Did you mean 'hadamard'"),
        ("approximate h.npy --rank 999", "at most 200"),
        ("approximate h.npy --rank many", "--rank"),
        ("approximate h.npy --tol nan", "tol must be"),
        ("approximate h.npy --check ful", "Did you mean 'full'"),
        ("cur h.npy --output absent/a.npz", "Cannot write"),
        ("cur h.npy --output ~nobody-at-all/a.npz", "Cannot write"),
        ("cur two-cubes:n=1e19", "Use fewer"),
        ("cur h.npy --output ./h.npy", "is the input"),
    ],
)
def test_bad_input_has_status_2(run, line, message):
    status, out, err = run(line, "--json")
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err
    assert_array_equal(np.load("h.npy"), hilbert())


def test_a_crash_is_not_mistaken_for_a_missed_tolerance(run, register):
    class Crashing:
        def generate(self, rng=None):
            raise ZeroDivisionError

    register("inputs", "crashing", Crashing)
    status, _, err = run("approximate crashing")
    assert status == 3
    assert "ZeroDivisionError" in err


@pytest.mark.parametrize(
    "line", ["approximate", "approximate h.npy --output", "cur h.npy --check", ""]
)
@pytest.mark.parametrize("prefix", ["", "--"])
def test_users_text_stays_text(run, line, prefix):
    _, out, err = run(line, f"{prefix}[red]\x1b]0;title\x07.npz")
    assert "[red]" in out + err
    assert not {"\x1b", "\x07"} & set(out + err)


def test_plugins(run):
    listing = json.loads(run("plugins --json")[1])
    assert {"full", "sampled"} <= {entry["name"] for entry in listing["estimators"]}
    assert all(
        entry["summary"] and not entry["error"] for kind in listing.values() for entry in kind
    )
    assert "adaptive-cross" in run("plugins")[1]


def test_plugins_lists_the_kinds_that_plugins_own(run):
    listing = json.loads(run("plugins --json")[1])
    assert "coulomb" in {entry["name"] for entry in listing["kernels"]}
    assert json.loads(run("plugins iterative --json")[1])["covariances"]["options"]["probes"] == 8


def test_one_plugin_s_options(run):
    shown = run("plugins cross")[1]
    for expected in ("sublinear at its defaults: yes", "loops = 5", '"maxvol"', "local optimum"):
        assert expected in shown
    entry = json.loads(run("plugins range_finder --json")[1])["algorithms"]
    assert (entry["sublinear"], entry["options"]["power_steps"]) == (False, 0)


def test_run(run):
    Path("stack.toml").write_text('rank = 5\nrng = 1\ninput = "h.npy"\nalgorithm = "range-finder"')
    status, out, _ = run("run stack.toml --json")
    assert status == 0
    assert_allclose(json.loads(out)["singular_values"], HILBERT_VALUES, atol=1e-8)
    printed = json.loads(run("run stack.toml shaw:n=50 --seed 0 --json")[1])
    assert (printed["shape"], printed["seed"]) == ([50, 50], 0)
    for name in ("stack.toml", "h.npy"):
        assert "is the input" in run(f"run stack.toml --output {name}")[2]


def test_lstsq(run):
    t = np.linspace(0, 1, 50)
    np.save("a.npy", np.column_stack([t**0, t, 2 + 3 * t]))
    np.save("b.npy", 1j * t**0)
    status, out, _ = run("lstsq a.npy --json --output x.npz")
    printed = json.loads(out)
    assert (status, printed["shape"], printed["rank"], printed["converged"]) == (
        0,
        [50, 2],
        2,
        True,
    )
    assert_allclose([printed["x"], sla.load("x.npz").x], [[2, 3], [2, 3]])
    assert "-0.666667, 0.333333" in run("lstsq a.npy --target 1")[1]
    pairs = json.loads(run("lstsq a.npy --rhs b.npy --json")[1])["x"]
    assert_allclose(np.load("a.npy") @ pairs, np.outer(t**0, [0, 1]), atol=1e-12)
    assert run("lstsq gaussian --solver sketch-and-solve:rows=150 --tol 0.01")[0] == 1
    for bad in (
        "--rhs h.npy",
        "--target 3",
        "--rhs b.npy --target 0",
        "--rhs b.npy --output b.npy",
    ):
        assert run(f"lstsq a.npy {bad}")[0] == 2


def test_an_algorithm_s_failure_has_status_1(run):
    status, out, err = run("approximate wing --rank 30 --algorithm range-finder")
    assert (status, out) == (1, "")
    assert "numerical rank" in err


def test_a_plugin_can_add_a_command(run):
    class Plugin:
        @sla.hooks.hookimpl
        def sublinalg_add_commands(self, app):
            app.command("greet")(lambda: print("hello"))

    with sla.hooks.using(Plugin()):
        assert run("greet") == (0, "hello\n", "")


def test_the_progress_bar_appears_on_a_terminal_and_leaves_the_json_clean():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "sublinalg_cli", "approximate", "gravity:n=200000", "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as child:
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(screen, 4096):
                shown += chunk
        except OSError:  # how Linux reports that the other end has closed
            pass
        os.close(screen)
        assert json.load(child.stdout)["converged"]
    assert b"checking" in shown
