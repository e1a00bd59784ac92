"""Studies against dense LAPACK and single runs, and the command that runs them."""

import csv
import importlib
import json
import os
import pty
import re
import subprocess
import sys
import types
from pathlib import Path

import attrs
import dask
import distributed
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sublinalg as sla
from sublinalg_cli import main
from sublinalg_kernels import kernel_matrix
from sublinalg_studies import Study

from support import ROOT, gaussian, hilbert

SHAW = {"name": "shaw", "n": 60}
RANDOM = {"name": "factor-gaussian", "n": 70, "rank": 4, "perturbation": 1e-3}
STACKS = {"cross": {"algorithm": "cross"}, "sketch": {"algorithm": "range-finder"}}
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
FILE = """
ranks = [3, 5]
seeds = 3
algorithm = { name = "range-finder", oversampling = 2 }

[inputs]
shaw = { name = "shaw", n = 60 }
table = "h.npy"

[stacks]
blind = { algorithm = "primitive" }
sketch.algorithm.multiplier = "hadamard"
"""


@attrs.frozen(kw_only=True)
class Moody:
    """A Gaussian multiplier that raises at one width."""

    width: int = 3

    def draw(self, shape, dtype, rng):
        if shape[1] == self.width:
            raise ZeroDivisionError("not \x1b[31mtoday")
        return sla.drawn.from_dense(rng.standard_normal(shape))


class Watcher:
    def __init__(self, stop_after=None):
        self.fractions, self.stop_after = [], stop_after

    @sla.hooks.hookimpl
    def sublinalg_progress(self, event):
        if event.stage == "study":
            self.fractions.append(event.fraction)
            if len(self.fractions) - 1 == self.stop_after:
                raise KeyboardInterrupt


def moody(**options):
    multiplier = {"name": "moody", **options}
    return {"algorithm": {"name": "range-finder", "oversampling": 0, "multiplier": multiplier}}


def errors(results):
    return [trial["error"] for trial in results.to_dict()["trials"]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", hilbert()[:50, :40])
    Path("study.toml").write_text(FILE)
    return tmp_path


@pytest.fixture
def run(folder, capsys):
    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return invoke


@pytest.mark.parametrize(("measure", "order"), [("frobenius", "fro"), ("spectral", 2)])
def test_a_trial_is_the_stack_with_its_seed(measure, order):
    seeds = [4, 9, 2]
    study = Study(inputs={"a": RANDOM}, stacks=STACKS, ranks=[3, 4], seeds=seeds, measure=measure)
    results = study.run()
    assert len(results.cells) == 4
    for cell in results.cells:
        true, ratios = [], []
        for seed in seeds:
            dense = sla.registry.inputs.resolve(RANDOM).generate(seed).to_dense()
            stack = sla.Stack(
                input=RANDOM, rank=cell.rank, rng=seed, check=None, **STACKS[cell.stack]
            )
            alone = stack.run()
            missed = np.linalg.norm(dense - alone.to_dense(), order)
            least = np.linalg.norm(np.diag(np.linalg.svdvals(dense)[cell.rank :]), order)
            true.append(missed / np.linalg.norm(dense, order))
            ratios.append(missed / least)
            assert cell.trials[seed].entries_read == alone.report.entries_read
        for found, values in ((cell.error, true), (cell.ratio, ratios)):
            expected = np.mean(values), np.std(values, ddof=1), np.median(values)
            assert attrs.astuple(found) == pytest.approx(expected, abs=2e-4 * max(values))


def test_the_optimum_is_that_of_the_rank_asked_for_or_found():
    stacks = {
        "wide": {"algorithm": {"name": "range-finder", "oversampling": 2, "truncate": False}},
        "capped": {"algorithm": "truncated-svd", "tol": 0.5},
        "short": {"algorithm": "truncated-svd", "tol": 1e-9},
    }
    matrix = np.diag(0.1 ** np.arange(12))
    results = Study(inputs={"d": matrix}, stacks=stacks, ranks=[4], seeds=1).run()
    assert [cell.optimum.mean for cell in results.cells] == pytest.approx([1e-6, 0.1, 1e-4])
    assert [cell.missed for cell in results.cells] == [0, 0, 1]
    assert results.cells[0].error.std is None


def test_a_miss_is_counted_by_the_true_error():
    stacks = {check: {"check": check} for check in ("sampled", "full")}
    inputs = {"odd": {"name": "delta", "n": 700, "dense": True, "row": 333, "col": 401}}
    sampled, full = Study(inputs=inputs, stacks=stacks, tol=1e-6, seeds=3).run().cells
    assert sampled.missed > 0 == full.missed


@pytest.mark.parametrize("matrix", [np.zeros((9, 7)), np.ones((9, 7), np.float32), 1j * np.eye(2)])
def test_exact_results_have_finite_figures(matrix):
    (cell,) = Study(inputs={"a": matrix}, stacks={"auto": {}}, ranks=[2], seeds=1).run().cells
    assert 1 <= cell.ratio.mean < 20


def test_a_large_input_has_an_error_but_no_optimum():
    matrix = scipy.sparse.diags_array(np.r_[4.0, 3.0, np.zeros(4200)])
    (cell,) = Study(inputs={"a": matrix}, stacks={"auto": {}}, ranks=[1], seeds=1).run().cells
    assert (cell.error.mean, cell.ratio.mean) == (pytest.approx(0.6), None)


@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_least_squares(ridge):
    a, b = gaussian((400, 5)), gaussian(400, seed=1)
    inputs = {"b": {"input": a, "b": b}, "target": {"input": np.c_[b, a], "target": 0}}
    solver = {"name": "sketch-and-solve", "multiplier": "gaussian"}
    study = Study(
        task="lstsq", ridge=ridge, inputs=inputs, stacks={"s": {"solver": solver}}, seeds=1
    )
    stacked, padded = np.vstack([a, np.sqrt(ridge) * np.eye(5)]), np.r_[b, np.zeros(5)]
    x = sla.lstsq(a, b, ridge=ridge, solver=solver, check=None, rng=0).x
    ours, least = (
        np.linalg.norm(stacked @ y - padded) for y in (x, np.linalg.lstsq(stacked, padded)[0])
    )
    for cell in study.run().cells:
        assert cell.error.mean == pytest.approx(ours / np.linalg.norm(b))
        assert cell.ratio.mean == pytest.approx(ours / least)


@pytest.fixture
def regression(folder):
    """A labelled table and a MATLAB file of one problem, and its least relative residual."""
    a, b = gaussian((40, 3)), gaussian(40, seed=1)
    np.savetxt("t.csv", np.c_[b, a], delimiter=",", header="Price,u,v,w", comments="")
    np.savetxt("last.csv", np.c_[a, b], delimiter=",", header="u,v,w,Price", comments="")
    scipy.io.savemat("t.mat", {"A": a, "y": b})
    return np.linalg.norm(a @ np.linalg.lstsq(a, b)[0] - b) / np.linalg.norm(b)


def test_columns_and_arrays_by_name(regression):
    inputs = {
        "named": {"input": "t.csv", "target": "Price"},
        "last": "last.csv",
        "same file": {"input": "t.mat", "variable": "A", "b_variable": "y"},
        "own file": {"input": "t.mat", "variable": "A", "b": "t.mat", "b_variable": "y"},
    }
    stacks = {"double": {}, "single": {"dtype": "float32"}}
    for cell in Study(task="lstsq", inputs=inputs, stacks=stacks, seeds=1).run().cells:
        assert (cell.error.mean, cell.optimum.mean) == pytest.approx((regression, regression))
        assert cell.entries == 40 * 4


def test_a_name_that_moves_to_another_column_is_noticed(regression):
    def run():
        inputs = {"t": {"input": "t.csv", "target": "Price"}}
        return Study(task="lstsq", inputs=inputs, stacks={"s": {}}, seeds=1).run(journal="j")

    assert (run().reused, run().reused) == (0, 1)
    Path("t.csv").write_text(Path("t.csv").read_text().replace("Price,u", "u,Price"))
    assert run().reused == 0


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"input": "t.csv", "target": "Prize"}, "target: No column .* nearest are 'Price'"),
        ({"input": "h.npy", "target": "Price"}, "target: The columns have no names"),
        ({"input": "t.csv", "target": 1.5}, "target: Give the name or the index"),
        ({"input": "t.mat", "variable": "A", "b_variable": "y", "target": 0}, "target: b is given"),
        ({"input": "t.mat", "variable": "A", "b_variable": "z"}, "b_variable: .*'z'"),
        ({"input": "t.mat", "variable": 3}, "variable: Give the name of an array"),
        ({"input": "wing", "variable": "A"}, "variable: It names an array in a file"),
        ({"input": "wing", "tol": -1}, "tol: tol must be"),
    ],
)
def test_a_fault_in_an_input_is_refused_before_any_work(regression, entry, message):
    with pytest.raises(sla.InputError, match=rf"^inputs\.t\.{message}"):
        Study(task="lstsq", inputs={"sound": "h.npy", "t": entry}, stacks={"s": {}})


def test_an_input_may_have_its_own_tolerance():
    matrix = np.diag(0.1 ** np.arange(12))
    inputs = {"shared": matrix, "own": {"input": matrix, "tol": 2e-5}}
    stacks = {"plain": {}, "fixed": {"tol": 0.2}}
    study = Study(inputs=inputs, stacks=stacks, algorithm="truncated-svd", tol=2e-3, seeds=1)
    assert [cell.rank_found.mean for cell in study.run().cells] == [3, 1, 5, 1]


def test_leverage_scores():
    dense = hilbert()[:60, :50]
    study = Study(inputs={"h": dense}, stacks=STACKS, ranks=[3], seeds=1, measure="leverage")
    found = sla.approximate(dense, rank=3, algorithm="cross", rng=0).to_dense()
    first, second = ((np.linalg.svd(a)[2][:3] ** 2).mean(axis=0) for a in (dense, found))
    assert study.run().cell("h", "cross").error.mean == pytest.approx(abs(first - second).max())


def test_options_that_follow_the_seed_or_the_rank():
    stacks = {
        "seed": {"algorithm": {"oversampling": {"by_seed": [1, 3]}}},
        "rank": {"algorithm": {"oversampling": {"times_rank": 2}}},
    }
    shared = {"name": "range-finder", "truncate": False}
    inputs = {"a": gaussian((30, 30)), "b": {"input": SHAW, "ranks": [1], "stacks": ["rank"]}}
    results = Study(inputs=inputs, stacks=stacks, algorithm=shared, ranks=[4], seeds=3).run()
    found = [[trial.rank_found for trial in cell.trials.values()] for cell in results.cells]
    assert found == [[5, 7, 5], [12, 12, 12], [3, 3, 3]]


def test_a_sweep_gives_a_cell_for_each_value():
    widths = {"name": "range-finder", "truncate": False, "oversampling": {"sweep": [0, 3]}}
    families = {"sweep": ["gaussian", {"name": "fourier", "depth": 2}]}
    stacks = {"all": {"algorithm": {"multiplier": families}}, "cross": {"algorithm": "cross"}}
    A = np.random.default_rng(0).standard_normal((60, 40))
    study = Study(inputs={"A": A}, stacks=stacks, ranks=[4], seeds=1, algorithm=widths)
    assert {cell.stack: cell.rank_found.median for cell in study.run().cells} == {
        "all (oversampling=0, multiplier=gaussian)": 4,
        "all (oversampling=0, multiplier=fourier depth=2)": 4,
        "all (oversampling=3, multiplier=gaussian)": 7,
        "all (oversampling=3, multiplier=fourier depth=2)": 7,
        "cross": 4,
    }


def test_a_failing_cell_is_recorded_and_the_rest_go_on(register, run):
    register("multipliers", "moody", Moody)
    Path("study.toml").write_text(FILE.replace('"hadamard"', '{ name = "moody", width = 5 }'))
    status, out, _ = run("compare study.toml --output out.json")
    saved = json.loads(Path("out.json").read_text())
    assert status == 1
    assert [cell["failures"] for cell in saved["cells"]] == [0, 3, 0, 0] * 2
    assert saved["cells"][1]["error_mean"] is None
    assert r"at rank 3 failed in 3 trials, first at seed 0: ZeroDivisionError: not \x1b" in out
    assert "Took 18 trials" in run("compare study.toml")[2]


@attrs.frozen
class Unruly:
    """An algorithm that prints, and then exits, is interrupted or overflows, by the rank."""

    def approximate(self, matrix, goal, rng):
        print("a word from the author")
        if goal.rank == 1:
            sys.exit("enough")
        if goal.rank == 3:
            raise KeyboardInterrupt
        m, n = matrix.shape
        return sla.LowRank(np.full((m, 1), 1e150), np.full((1, n), 1e150))


def test_an_unruly_component_spoils_nothing(register, run):
    register("algorithms", "unruly", Unruly)
    text = 'seeds = 1\ninputs.h = "h.npy"\nstacks.mine.algorithm = "unruly"\nranks = '
    Path("study.toml").write_text(text + "[1, 2]")
    status, out, err = run("compare study.toml --json")
    exited, overflowed = (trial["failure"] for trial in json.loads(out)["trials"])
    assert (status, err.count("a word from the author")) == (1, 2)
    assert re.fullmatch(r"SystemExit: enough \(test_studies.py, line \d+\)", exited)
    assert overflowed.startswith("OverflowError")
    Path("study.toml").write_text(text + "[3]")
    status, _, err = run("compare study.toml --fresh")
    assert (status, "Run it again without --fresh to resume" in err) == (130, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ranks =", "rnaks =", "rnaks: Unknown key. Did you mean 'ranks'"),
        ("ranks =", "rank =", "rank: Unknown key. A study has it under `ranks`"),
        ("[3, 5]", "[3, 0]", "ranks[1]: Give an integer >= 1"),
        ("[3, 5]", "[3, 3]", "ranks: A value is there twice"),
        ("seeds = 3", "seeds = true", "seeds: Give a count"),
        ("seeds = 3", "seeds = 1000000", "inputs.shaw: The study has over 1,000,000 trials"),
        ("seeds = 3", "format_version = 2", "format_version: This release reads version 1"),
        ("seeds = 3", 'measure = "nuclear"', "measure: approximate has no 'nuclear'"),
        ("seeds = 3", 'task = "lstsq"', "ranks: lstsq takes no rank"),
        ("seeds = 3", "task = []", "task: Unknown task"),
        ("seeds = 3", "tol = 2", "tol: tol must be"),
        ("oversampling", "oversample", "algorithm.oversample: The algorithm 'range-finder' has no"),
        ("= 2 }", "= { by_seed = [2, -1] } }", "algorithm.oversampling: Bad options"),
        ("= 2 }", "= { sweep = [2, -1] } }", "algorithm.oversampling: Bad options"),
        ("= 2 }", "= { sweep = 2 } }", "algorithm.oversampling: Write { sweep"),
        ("= 2 }", "= { sweep = [2, 2] } }", "stacks.sketch: A sweep has a value twice"),
        ("= 2 }", "= { by_seed = [] } }", "algorithm.oversampling: Write { by_seed"),
        ("= 2 }", "= { times_rank = nan } }", "algorithm.oversampling: Write { times_rank"),
        ('"hadamard"', '"hadamad"', "stacks.sketch.algorithm.multiplier: Unknown multiplier"),
        (
            '"hadamard"',
            '{ name = "sum", terms = ["x"] }',
            "stacks.sketch.algorithm.multiplier.terms[0]",
        ),
        ('{ algorithm = "primitive" }', '"primitive"', "stacks.blind: Give a table"),
        ("blind = { algorithm", '"a b" = { algoritm', 'stacks."a b".algoritm: Unknown key'),
        ("n = 60", "size = 60", "inputs.shaw.size: The input 'shaw' has no option"),
        ('"h.npy"', '"g.npy"', "inputs.table: There is no file"),
        ('"h.npy"', '"study.toml"', "inputs.table: "),
        ('"h.npy"', '"gravty"', "inputs.table: Unknown input 'gravty'. Did you mean 'gravity'"),
        ('"h.npy"', '{ input = "wing", b = "wing" }', "inputs.table.b: The task approximate takes"),
        ('"h.npy"', '{ input = "wing", stacks = ["x"] }', "inputs.table.stacks[0]: Unknown stack"),
        ('"h.npy"', "3", "inputs.table: "),
    ],
)
def test_a_fault_is_refused_with_its_path(run, old, new, message):
    Path("study.toml").write_text(FILE.replace(old, new))
    status, out, err = run("compare study.toml")
    assert (status, out) == (2, "")
    assert err.startswith(f"error: study.toml: {message}")
    assert not Path("study.journal").exists()


@pytest.mark.parametrize("output", ["out.xlsx", "absent/out.csv", "j.json --journal j.json"])
def test_a_bad_output_is_refused_before_any_work(run, folder, output):
    assert run(f"compare study.toml --output {output}")[0] == 2
    assert sorted(path.name for path in folder.iterdir()) == ["h.npy", "study.toml"]


def test_paths_are_relative_to_the_file(folder, monkeypatch):
    Path("second.toml").write_text('stacks = "study.toml"\nranks = [2]\ninputs.h = "h.npy"')
    monkeypatch.chdir(folder.parent)
    study = Study.from_toml(folder / "second.toml", seeds=1, algorithm="range-finder")
    assert [(cell.stack, cell.failures) for cell in study.run().cells] == [
        ("blind", 0),
        ("sketch", 0),
    ]


def test_an_interrupted_study_resumes(folder):
    study = Study.from_toml("study.toml")
    with sla.hooks.using(Watcher(stop_after=7)), pytest.raises(KeyboardInterrupt):
        study.run(journal="j")
    with Path("j").open("a") as file:
        file.write('{"key": "cut sh')
    watcher = Watcher()
    with sla.hooks.using(watcher):
        resumed = study.run(journal="j")
    assert watcher.fractions == [done / 24 for done in range(7, 25)]
    assert errors(resumed) == errors(study.run())
    again = study.run(journal="j")
    assert (resumed.reused, again.reused, again.rows()) == (7, 24, resumed.rows())
    assert study.run(journal="j", fresh=True).reused == 0


@pytest.mark.parametrize(
    ("old", "new", "reused", "outdated"),
    [
        ("seeds = 3", "seeds = 4", 24, 0),
        ("blind = {", "renamed = {", 24, 0),
        ("oversampling = 2", "oversampling = 3", 12, 12),
        ("n = 60", "n = 61", 12, 12),
        ("seeds = 3", 'seeds = 3\nmeasure = "chebyshev"', 0, 24),
    ],
)
def test_a_changed_study_is_noticed(folder, old, new, reused, outdated):
    Study.from_toml("study.toml").run(journal="j")
    Path("study.toml").write_text(FILE.replace(old, new))
    results = Study.from_toml("study.toml").run(journal="j")
    assert (results.reused, results.outdated) == (reused, outdated)


def test_changed_data_is_noticed(run):
    run("compare study.toml")
    table = np.load("h.npy")
    table[17, 23] *= 1 + 1e-9
    np.save("h.npy", table)
    err = run("compare study.toml")[2]
    assert "left aside 12 trials" in err
    assert "Took 12 trials" in err


def test_an_edited_component_is_noticed(folder, register, monkeypatch):
    source = Path("my_family.py")
    source.write_text(
        "import sublinalg\nclass Mine:\n    def draw(self, shape, dtype, rng):\n"
        "        return sublinalg.drawn.from_dense(rng.random(shape))\n"
    )
    monkeypatch.syspath_prepend(folder)
    register("multipliers", "mine", importlib.import_module("my_family").Mine)
    Path("study.toml").write_text(FILE.replace("hadamard", "mine"))
    Study.from_toml("study.toml").run(journal="j")
    source.write_text(source.read_text().replace("random", "standard_normal"))
    assert Study.from_toml("study.toml").run(journal="j").reused == 12


def test_what_a_journal_refuses(folder):
    study = Study.from_toml("study.toml")
    with pytest.raises(sla.InputError, match="not a journal"):
        study.run(journal="study.toml", fresh=True)
    assert Path("study.toml").read_text() == FILE
    Path("j").write_text('{"kind": "sublinalg-journal", "format_version": 2}\n')
    with pytest.raises(sla.InputError, match="format version 2"):
        study.run(journal="j")
    stacks = {"mine": {"algorithm": {"name": "range-finder", "multiplier": Moody()}}}
    unregistered = Study(inputs={"shaw": SHAW}, stacks=stacks, ranks=[2], seeds=1)
    assert unregistered.run().cells[0].failures == 0
    with pytest.raises(sla.InputError, match="Register them"):
        unregistered.run(journal="k")


def test_the_outputs_agree(run):
    status, out, err = run("compare study.toml --output a.csv --output a.json --output a.png")
    assert (status, err) == (0, "")
    saved = json.loads(Path("a.json").read_text())
    assert json.loads(run("compare study.toml --json")[1]) == saved
    assert (saved["format_version"], len(saved["trials"])) == (1, 24)
    rows = csv.DictReader(Path("a.csv").read_text().splitlines())
    for line, row, cell in zip(out.splitlines()[1:9], rows, saved["cells"], strict=True):
        assert row == {"format_version": "1"} | {key: str(value) for key, value in cell.items()}
        assert line.split()[:4] == [
            *(row[k] for k in ("input", "rank", "stack")),
            f"{cell['error_mean']:.2e}",
        ]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_and_labels_that_stay_text(folder):
    formula, mathtext = "=1+1\x1b[2J", r"_$\nonsense$"
    stacks = {mathtext: STACKS["cross"]}
    results = Study(inputs={formula: SHAW}, stacks=stacks, ranks=[5, 3], seeds=3).run()
    figure = results.plot()
    points = [[cell.entries_read.median, cell.error.median] for cell in results.cells]
    assert figure.axes[0].lines[0].get_xydata().tolist() == points[::-1]
    assert figure.legends[0].get_texts()[0].get_text() == mathtext
    results.save("a.svg")
    results.save("a.csv")
    assert r"1,'=1+1\x1b[2J," in Path("a.csv").read_text()
    assert "\x1b" not in str(results)


def test_wide_and_long_labels_stay_apart(folder):
    stacks = dict.fromkeys(("交叉", "x" * 60 + "1", "x" * 60 + "2"), STACKS["cross"])
    results = Study(inputs={"a": np.eye(9)}, stacks=stacks, ranks=[2, 10], seeds=1).run()
    wide, narrow = str(results).splitlines()[1:3]
    assert len(wide) + 2 == len(narrow)
    figure = results.plot()
    shown = [text.get_text() for text in figure.legends[0].get_texts()]
    assert (shown[0], shown[1][-1], shown[2][-1]) == (r"\u4ea4\u53c9", "1", "2")
    assert "3 failed trials" in figure.axes[0].get_xlabel()


def test_a_missing_extra_is_named(run, monkeypatch):
    for module in ("matplotlib", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    for option, extra in (("--output a.png", "plot"), ("--scheduler x", "dask")):
        status, _, err = run(f"compare study.toml {option}")
        assert (status, f".[{extra}]" in err) == (2, True)


def test_on_a_cluster(run, register):
    register("multipliers", "moody", Moody)
    stacks = STACKS | {"moody": moody()}
    study = Study(inputs={"held": hilbert(), "drawn": RANDOM}, stacks=stacks, ranks=[3, 4], seeds=2)
    with (
        distributed.LocalCluster(n_workers=2, processes=False, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = study.run(client=client, journal="j")
        status, out, _ = run(f"compare study.toml --json --scheduler {cluster.scheduler_address}")
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 4 + 6
    assert errors(remote) == pytest.approx(errors(study.run()))
    assert study.run(journal="j").reused == 20
    printed = [trial["error"] for trial in json.loads(out)["trials"]]
    assert (status, printed) == (0, pytest.approx(errors(Study.from_toml("study.toml").run())))


def test_a_trial_that_kills_its_worker_or_is_unknown_there_fails_alone(monkeypatch):
    class Fatal:  # a local class travels whole
        def draw(self, shape, dtype, rng):
            os._exit(1)

    module = types.ModuleType("only_here")
    module.Absent = type("Absent", (), {"__module__": "only_here", "draw": Moody.draw})
    monkeypatch.setitem(sys.modules, "only_here", module)
    stacks = {
        label: {"algorithm": {"name": "range-finder", "multiplier": multiplier}}
        for label, multiplier in (("a", Fatal()), ("b", module.Absent()), ("c", "gaussian"))
    }
    study = Study(inputs={"held": hilbert()[:20]}, stacks=stacks, ranks=[3], seeds=1)
    with (
        dask.config.set(
            {
                "distributed.scheduler.allowed-failures": 0,
                "distributed.deploy.lost-worker-timeout": "1h",
            }
        ),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        fatal, absent, sound = study.run(client=client).cells
    assert fatal.trials[0].failure.startswith("KilledWorker")
    assert "No module named 'only_here'" in absent.trials[0].failure
    assert sound.failures == 0


def test_a_cluster_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr("sublinalg_studies._cluster._IDLE_SECONDS", 0.05)
    study = Study(inputs={"a": SHAW}, stacks=STACKS, ranks=[3], seeds=1)
    with (
        distributed.LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
        pytest.raises(RuntimeWarning, match="no workers"),
    ):
        study.run(client=client)


def test_progress_on_a_terminal(folder):
    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "sublinalg_cli", "compare", "study.toml"]
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run(command, stderr=writer, stdout=subprocess.DEVNULL, check=True, env=environment)
    shown = os.read(reader, 2**16).decode(errors="replace")
    for descriptor in (reader, writer):
        os.close(descriptor)
    assert re.search(r"study\.toml.*100%", shown)


def test_the_hook_imports_nothing_else():
    code = (
        "import sys, sublinalg\n"
        "sublinalg.hooks.notify(sublinalg.hooks.Progress(stage=''))\n"
        "print(*(m for m in sys.modules if m.startswith(('sublinalg_studies.', 'typer', 'rich'))))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == "sublinalg_studies._hook\n"


def test_the_study_behind_the_manual_is_sound():
    study = Study.from_toml(ROOT / "docs" / "choosing.toml", seeds=1, ranks=[4], inputs={"a": SHAW})
    page = (ROOT / "docs" / "choosing.md").read_text()
    assert all(cell.stack in page and not cell.failures for cell in study.run().cells)
    Study.from_toml(ROOT / "docs" / "choosing.toml")


def test_a_stack_may_choose_its_precision():
    stacks = {name: {"dtype": name} for name in ("float32", "float64")}
    inputs = {"real": SHAW, "complex": 1j * np.eye(30)}
    study = Study(inputs=inputs, stacks=stacks, algorithm="truncated-svd", ranks=[25], seeds=1)
    single, double, *refused = study.run().cells
    assert single.error.mean > 1e-8 > 1e-13 > double.error.mean
    assert all("data is complex" in cell.trials[0].failure for cell in refused)


def test_loading_a_matrix_keeps_its_points():
    points = np.random.default_rng(0).random(300)
    matrix = kernel_matrix(points, kernel="exponential")
    inputs = {"lazy": matrix, "held": {"input": matrix, "in_memory": True}}
    study = Study(
        task="hierarchical", inputs=inputs, stacks={"h": {"compressor": "hodlr"}}, seeds=1
    )
    assert [(cell.rank_found.mean, cell.optimum.mean) for cell in study.run().cells] == [
        (1, None)
    ] * 2


def test_a_table_s_options_and_a_plot_of_one_point(folder):
    Path("t.csv").write_text("a,b,c,note\n1.5,68,24,x\n1.8,80,31,x\nNA,1,2,y\n1.6,59,19.5,y\n")
    table = {"input": "t.csv", "drop": ["note"], "missing": "drop"}
    results = Study(inputs={"t": table}, stacks={"auto": {}}, ranks=[2], seeds=1).run()
    assert results.cells[0].entries == 9
    axes = results.plot().axes[0]
    for (low, high), value in (
        (axes.get_xlim(), 9),
        (axes.get_ylim(), results.cells[0].error.median),
    ):
        assert 1.5 * low < value < high / 1.5
