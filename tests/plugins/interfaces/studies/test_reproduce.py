"""The paper's tables: all are complete, and a slice of them comes out as published."""

import json
import re
import tomllib

import pytest

import sublinalg as sla
from sublinalg_cli import main
from sublinalg_studies import Study, reproduce, tables
from sublinalg_studies._reproduction import Row
from sublinalg_studies._summary import Statistics

from support import ROOT

TABLES = {table.label: table for table in tables()}
LABELS = [
    *("LowRkTest3", "lsrRandom", "lsrill", "lsrsemi", "lsrcoh", "tab1", "LowRkEx"),
    *("ExpHMT1", "ExpHMT2", "SuperfastTable", "tab8.9", "tab8.10", "tb:lscore", "tb_ranrc"),
    *("tabLowRkTest2", "tb_Lp", "tb_lr", "tb_fh", "tabcadmm1", "tabcadmm", "tabhss"),
]


def contents(label):
    return tomllib.loads(TABLES[label].path.read_text())


def part(label, name, stacks, trials, **changes):
    """The rows of some stacks on one input."""
    table = contents(label)
    lender = contents("SuperfastTable") if isinstance(table["stacks"], str) else table
    study = Study.from_toml(
        TABLES[label].path,
        inputs={name: table["inputs"][name] | {"stacks": stacks} | changes},
        stacks={stack: lender["stacks"][stack] for stack in stacks},
        seeds=trials,
    )
    return TABLES[label].beside(study.run())


def command(capsys, line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code, *capsys.readouterr()


def test_the_listing(capsys):
    assert list(TABLES) == LABELS
    status, out, _ = command(capsys, "reproduce")
    assert status == 0
    assert [line.split()[:2] for line in out.splitlines()[1:22]] == [
        [table.name, table.label] for table in tables()
    ]
    page = (ROOT / "docs" / "paper.md").read_text()
    assert all(f"`{table.name}`" in page for table in tables())


@pytest.mark.parametrize("label", LABELS[1:])
def test_every_published_figure_has_a_cell(label):
    cells = Study.from_toml(TABLES[label].path)._cells
    ours = {(cell.problem.label, cell.label, cell.rank or 0) for cell in cells}
    published = [tuple(entry[:3]) for entry in contents(label)["about"]["published"]]
    assert sorted(published) == sorted(key for key in ours if "random columns" not in key[1])


@pytest.mark.parametrize(
    ("label", "name", "stacks", "trials"),
    [
        ("lsrRandom", "4096 x 100", ["3-ASPH", "Bidiagonal"], 5),
        ("lsrcoh", "4096 x 100", ["6-ASPH"], 5),
        ("ExpHMT2", "208 x 400", ["Gaussian", "3-APF", "3-APH"], 5),
        ("SuperfastTable", "finite difference", ["class 0"], 8),
        ("tabLowRkTest2", "shaw", ["Tests 2"], 1),
        ("tb_fh", "wing", ["Hadamard", "Fourier"], 1),
    ],
)
def test_a_slice_agrees(label, name, stacks, trials):
    for row in part(label, name, stacks, trials):
        assert (row.verdict, row.failures) == ("agrees", 0)
        assert row.best < row.ours.median


def test_an_impossible_figure_is_shown_as_such():
    (row,) = part("ExpHMT2", "88 x 160", ["Gaussian"], 1)
    assert (row.published, row.published_std, row.verdict) == (1.53e-5, 1.03e-5, "higher")
    assert row.best == pytest.approx(0.18, abs=0.005)


def test_the_bound_on_a_hierarchical_error():
    small = {"name": "cauchy-like", "family": "C", "n": 256}
    (row,) = part("tabhss", "C", ["5 loops, spectral"], 1, input=small, ranks=[8])
    dense = sla.registry.inputs.resolve(small).generate().to_dense()
    least = max(sla.linalg.svd(block)[1][8] for block in (dense[:128, 128:], dense[128:, :128]))
    assert row.best == pytest.approx(least / sla.linalg.svd(dense)[1][0])
    assert row.best < row.ours.mean < 30 * row.best


def test_normal_entries_do_not_make_a_gaussian_matrix():
    _, rank = reproduce("bidiagonal-normality", trials=1).rows
    assert rank.ours.mean == pytest.approx(831 / 1024, abs=0.015)


@pytest.mark.parametrize(
    ("kind", "published", "mean", "verdict"),
    [
        ("error", 1e-6, 2.9e-6, "agrees"),
        ("error", 1e-6, 3.1e-6, "higher"),
        ("error", 1e-6, 3e-7, "lower"),
        ("error", 1e-6, None, "failed"),
        ("error", None, 1e-6, None),
        ("ratio", 1.084, 1.096, "agrees"),
        ("ratio", 1.045, 1.084, "higher"),
    ],
)
def test_verdicts(kind, published, mean, verdict):
    row = Row(input="", stack="", kind=kind, published=published, ours=Statistics(mean), best=None)
    assert row.verdict == verdict


def test_the_command(capsys, tmp_path):
    options = f"--trials 1 --journal {tmp_path / 'journal'}"
    status, out, err = command(capsys, f"reproduce exphmt2 {options}")
    assert (status, err) == (0, "")
    assert re.search(r"88 x 160 +5 +Gaussian +1.53e-05 .* 1.81e-01 +[\d,]+ times higher", out)
    assert "stand-ins" in out.partition("Reading:")[2]
    out = command(capsys, f"reproduce range-finder-finite-difference --json {options}")[1]
    (table,) = json.loads(out)["tables"]
    assert (table["label"], table["trials"], len(table["rows"])) == ("ExpHMT2", 1, 21)


def test_a_wrong_name_or_count_is_refused_before_any_work(capsys):
    status, out, err = command(capsys, "reproduce tab1 cur-integrl")
    assert (status, out) == (2, "")
    assert "Did you mean 'cur-integral'" in err
    with pytest.raises(sla.InputError, match="trials must be"):
        reproduce("tab1", trials=0)
