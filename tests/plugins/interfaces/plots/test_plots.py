"""Plots show the result's own numbers, keep text as text, and refuse early."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import matplotlib.figure
import matplotlib.image
import numpy as np
import pytest

import sublinalg as sla
from sublinalg_cli import main
from sublinalg_plots import plot

HILBERT = 1 / (np.add.outer(np.arange(300), np.arange(200)) + 1)


def panel(figure, name):
    (axes,) = (axes for axes in figure.axes if axes.get_label() == name)
    return axes


def line(axes, label):
    (found,) = (line for line in axes.lines if line.get_label().startswith(label))
    return np.asarray(found.get_ydata())


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def test_the_spectrum_is_lapacks():
    result = sla.approximate(HILBERT, tol=1e-6, rng=0)
    axes = panel(plot(result), "spectrum")
    values = np.linalg.svdvals(HILBERT) / np.linalg.norm(HILBERT)
    errors = [np.linalg.norm(values[k:]) for k in range(result.rank + 1)]
    assert np.allclose(line(axes, "singular"), values[: result.rank], rtol=1e-3, atol=0)
    assert np.allclose(line(axes, "error at"), errors, rtol=0.05, atol=0)
    assert (line(axes, "checked")[0], line(axes, "tol")[0]) == (result.report.error, 1e-6)
    assert axes.get_ylim()[0] < result.report.error


def test_a_miss_and_a_missing_check_are_said():
    with pytest.warns(sla.AccuracyWarning):
        missed = sla.cur(HILBERT, rank=2, tol=1e-9, rng=0)
    assert "MISSED" in plot(missed).get_suptitle()
    unchecked = plot(sla.approximate(HILBERT, rank=2, check=None, rng=0))
    assert "not checked" in unchecked.get_suptitle()
    assert len(panel(unchecked, "spectrum").lines) == 1


def test_the_map_shows_the_lines_of_a_skeleton_and_reads_nothing():
    matrix = sla.as_matrix(HILBERT[:100, :90])
    result = sla.cur(matrix, rank=3, algorithm="primitive", check=None, rng=0)
    shares = panel(plot(result), "entries_read").collections[0].get_array()
    read = np.zeros(matrix.shape, bool)
    read[result.rows] = read[:, result.cols] = True
    assert np.array_equal(~shares.mask, read)
    assert matrix.entries_read == result.report.entries_read


def test_the_rank_map_puts_each_rank_on_its_block():
    dense, rng = np.eye(512), np.random.default_rng(0)
    coupling = rng.standard_normal((128, 5)) @ rng.standard_normal((5, 128))
    dense[:128, 128:256], dense[128:256, :128] = coupling, coupling.T
    axes = panel(plot(sla.hierarchical(dense, rng=0)), "rank_map")
    numbers = {text.get_position(): text.get_text() for text in axes.texts}
    assert [numbers[at] for at in [(384, 128), (192, 64), (64, 192), (448, 320)]] == list("0550")


@pytest.mark.parametrize(
    "make",
    [
        lambda: sla.approximate(np.zeros((4, 3))),
        lambda: sla.approximate([[1e300j]]),
        lambda: sla.approximate(HILBERT.astype("f") * 1e-30, rank=3, check="variance-test", rng=0),
        lambda: sla.LowRank(np.eye(5, 2), np.zeros((2, 4))),
        lambda: sla.hierarchical(np.eye(3)),
        lambda: sla.lstsq(HILBERT[:, :4], 1j * HILBERT[:, 5:12], check=None),
    ],
    ids=["zero", "one entry", "interval", "by hand", "no levels", "complex targets"],
)
def test_odd_results_are_drawn_without_a_warning(make, tmp_path):
    plot(make(), tmp_path / "a.png")
    assert matplotlib.image.imread(tmp_path / "a.png").std() > 0.01


def test_users_text_stays_text(tmp_path):
    labels = [r"$\nonsense{$", "<b>&", "\x1b[31m\n", "\U0010fffd", "é" * 500]
    matrix = sla.as_matrix(np.eye(5)).with_metadata(col_labels=labels)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure = plot(sla.lstsq(matrix, np.arange(5)), tmp_path / "a.svg", title="$5 and $6_")
    texts = set(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())
    assert {"$5 and $6_", *labels[:2], r"\x1b[31m\n", r"\U0010fffd"} <= texts
    assert max(map(len, texts)) < 200
    assert [bar.get_width() for bar in panel(figure, "coefficients").patches] == [0, 1, 2, 3, 4]


def test_an_interrupted_plot_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(self, file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", interrupted)
    (tmp_path / "a.png").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        plot(sla.approximate(np.eye(2)), tmp_path / "a.png")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_bad_arguments(tmp_path):
    result = sla.approximate(np.eye(2))
    for arguments, message in [
        ((HILBERT,), "Cannot plot a ndarray"),
        ((result, tmp_path / "a.jpg"), "ends in .png"),
        ((result, 3), "ends in .png"),
        ((result, tmp_path / "absent" / "a.png"), "Cannot write"),
    ]:
        with pytest.raises(sla.InputError, match=message):
            plot(*arguments)


def test_matplotlib_is_loaded_late_and_pyplot_never():
    code = (
        "import sys, sublinalg as sla, sublinalg_plots\n"
        "result = sla.approximate([[1.0]])\n"
        "assert 'matplotlib' not in sys.modules\n"
        "assert sublinalg_plots.plot(result)._repr_png_().startswith(b'\\x89PNG')\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "name", "start", "expected"),
    [
        (["approximate", "shaw:n=200", "--rank", 2, "--tol", 1e-9], "a.PNG", b"\x89PNG", 1),
        (["lstsq", "gaussian:m=200,n=4"], "a.svg", b"<?xml", 0),
        (["hierarchical", "shaw:n=200"], "a.pdf", b"%PDF", 0),
        (["run", "stack.toml"], "a.png", b"\x89PNG", 0),
    ],
)
def test_the_commands(arguments, name, start, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stack.toml").write_text('task = "cur"\nrank = 3\ninput = { name = "shaw" }')
    assert status(*arguments, "--plot", name, "--json") == expected
    assert json.loads(capsys.readouterr().out)["rank"] > 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["a.jpg"], "ends in .png"),
        (["absent/a.png"], "Cannot write"),
        (["."], "Cannot write"),
        (["in.png"], "--plot 'in.png' is the input"),
        (["a.png", "--output", "./a.png"], "the same file"),
        (["a.png"], "pip install '.[plot]'"),
    ],
)
def test_the_command_refuses_before_it_runs(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sla.Stack, "run", lambda _: pytest.fail("it ran"))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    (tmp_path / "in.png").touch()
    assert status("approximate", "in.png", "--plot", *flags) == 2
    assert message in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["in.png"]


@pytest.mark.parametrize(
    "run",
    [
        lambda table: sla.approximate(table, rank=2),
        lambda table: sla.lstsq(table, table[:, 0] ** 2),
        lambda table: sla.hierarchical(table[:6]),
    ],
)
def test_a_small_table_gets_no_panel_of_one_colour(run):
    figure = plot(run(np.random.default_rng(0).random((50, 6))))
    meshes = [mesh for axes in figure.axes for mesh in (*axes.collections, *axes.images)]
    assert "rank_map" not in [axes.get_label() for axes in figure.axes]  # it would be all grey
    assert all(np.ptp(mesh.get_array()) > 0 for mesh in meshes if mesh.get_array() is not None)
