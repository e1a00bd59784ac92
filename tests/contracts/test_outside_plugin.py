"""A plugin adds a source, a format, tasks, results and a bidder, with no change to the core."""

import json
import re

import dask.array
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg import testing
from sublinalg_plots import plot
from sublinalg_studies import Study

from support import ROOT, gaussian

COLUMN = 0.1 ** np.minimum(np.arange(60), 1.5 * np.arange(60, 0, -1))
DENSE = scipy.linalg.circulant(COLUMN)


@pytest.fixture
def file(toy, tmp_path):
    (tmp_path / "a.circ").write_bytes(toy.MAGIC + COLUMN.tobytes())
    return tmp_path / "a.circ"


def band_error(width):
    return np.linalg.norm(COLUMN[width + 1 : 60 - width]) / np.linalg.norm(COLUMN)


def test_it_uses_public_names_only():
    text = (ROOT / "tests" / "outside" / "toy.py").read_text()
    assert re.findall(r"\._[a-z]\w*|def _[a-z]\w*", text) == []


def test_all_of_it_conforms(toy, file):
    testing.check(toy.Circulant(COLUMN), DENSE)
    testing.check(toy.CirculantFormat(), file)
    testing.check(toy.KeepBand, width=2)
    testing.check(toy.Centred, rank=3, weights=np.arange(96.0)[:, None])


def test_its_source_and_format_serve_the_core_s_tasks(file):
    path = file.rename(file.with_name("misnamed.csv"))
    result = sla.approximate(path, rank=1, rng=0)
    assert result.svd()[1][0] == pytest.approx(COLUMN.sum())
    assert (result.report.method, result.report.bytes_read) == ("lanczos", path.stat().st_size)
    assert_allclose(sla.lstsq(path, DENSE @ np.arange(60), rng=0).x, np.arange(60), atol=1e-10)
    assert_allclose(sla.hierarchical(path, rng=0).to_dense(), DENSE, atol=1e-9)


def test_its_task_is_checked_and_warns_with_its_own_remedy(toy, file):
    with pytest.warns(sla.AccuracyWarning, match=r"above tol=1e-06. Raise `width`"):
        result = sla.Stack("band", file, width=2, tol=1e-6, check="exact").run()
    assert result.report.error == pytest.approx(band_error(2))
    assert (result.report.converged, result.report.options) == (False, {"width": 2})
    assert result.report.algorithm == {"name": "entries", "floor": 0.0}


def test_its_task_has_a_command(file, command, tmp_path):
    saved, picture = tmp_path / "band.npz", tmp_path / "band.png"
    words = "band", file, "--width", 3, "--reader", "entries:floor=0.005", "--check", "exact"
    status, text = command(*words, "--output", saved, "--plot", picture)
    assert status == 0
    assert re.search(r"^width +3\ndiagonal +1, 1, 1, 1, 1, \.\.\., 1$", text, re.M)
    assert np.count_nonzero(sla.load(saved).entries) == 60 * np.count_nonzero(COLUMN >= 0.005)
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "The diagonals to keep" in command("band", "--help")[1]
    assert command("band", file, "--tol", 1e-9)[0] == 1
    assert command("band", file, "--width", -1) == (
        2,
        "error: width: width must be an integer >= 0, not -1.\n",
    )
    listing = json.loads(command("plugins", "--json")[1])
    for kind in ("tasks", "results", "formats", "band_readers"):
        assert "toy" in {entry["distribution"] for entry in listing[kind]}


def test_its_result_is_drawn_from_its_summary(toy):
    axes = plot(toy.KeepBand.run(DENSE)).axes[0]
    assert_array_equal(axes.lines[0].get_ydata(), DENSE.diagonal())


def test_its_tasks_can_be_studied(toy, file, tmp_path):
    stacks = {
        f"width {width}": {"task": "band", "width": width, "measure": "frobenius"}
        for width in (1, 4)
    }
    stacks["own word"] = {"task": "centred", "center": False, "tol": 0.5, "check": "exact"}
    study = Study(inputs={"file": file}, stacks=stacks, seeds=1)
    narrow, wide, reported = study.run(journal=tmp_path / "journal").cells
    assert_allclose([narrow.error.mean, wide.error.mean], [band_error(1), band_error(4)])
    assert reported.measure == "reported"
    assert 0.4 < reported.error.mean <= 0.5
    assert study.run(journal=tmp_path / "journal").reused == 3


@pytest.mark.parametrize("form", [np.asarray, lambda a: dask.array.from_array(a, (100, 15))])
def test_a_task_built_on_the_low_rank_one(toy, form):
    table = gaussian((400, 30)) / np.arange(1, 31) + 1e6
    result = toy.Centred.run(form(table), rank=3, rng=0)
    assert_allclose(result.variances, np.linalg.eigvalsh(np.cov(table.T))[:-4:-1], rtol=1e-6)
    assert (result.report.task, result.report.converged) == ("centred", True)


def test_a_result_whose_plugin_is_gone_says_so(toy, tmp_path):
    toy.KeepBand.run(DENSE).save(tmp_path / "band.npz")
    del sla.registry.results._entries["band"]
    with pytest.raises(sla.InputError, match=r"needs a plugin .* Unknown result 'band'"):
        sla.load(tmp_path / "band.npz")
    with pytest.raises(sla.PluginError, match="Nothing could load"):
        toy.KeepBand.run(DENSE).save(tmp_path / "other.npz")


class TestBids:
    DIAGONAL = np.diag(np.append([0.5, 9, 7, 5], 1e-5 * np.ones(196)))
    CONSIDERING = {"name": "auto", "consider": "diagonal"}  # noqa: RUF012

    def test_installing_a_bidder_changes_nothing(self, request):
        before = sla.approximate(self.DIAGONAL, rank=4, rng=0)
        request.getfixturevalue("toy")
        after = sla.approximate(self.DIAGONAL, rank=4, rng=0)
        assert_array_equal(after.to_dense(), before.to_dense())
        assert after.report == before.report

    @pytest.mark.parametrize("task", [sla.approximate, sla.cur])
    @pytest.mark.parametrize("form", [np.asarray, lambda a: dask.array.from_array(a, 50)])
    def test_a_bidder_that_is_considered_runs(self, toy, task, form):
        result = task(form(self.DIAGONAL), rank=4, algorithm=self.CONSIDERING, rng=0)
        assert (result.report.method, result.report.converged) == ("diagonal", True)
        assert_allclose(result.svd()[1], [9, 7, 5, 0.5])
        assert result.report.stack.run(form(self.DIAGONAL)).report == result.report

    def test_the_lowest_bid_below_one_wins(self, toy, register):
        register("algorithms", "cheaper", type("Cheaper", (toy.Diagonal,), {}))
        for shares, winner in (((0.5, 0.2), "cheaper"), ((0.2, 0.5), "diagonal"), ((1, 3), "gram")):
            consider = [
                {"name": n, "share": s}
                for n, s in zip(("diagonal", "cheaper"), shares, strict=True)
            ]
            spec = {"name": "auto", "consider": consider}
            method = sla.approximate(self.DIAGONAL, rank=4, algorithm=spec, rng=0).report.method
            assert method == winner or (winner == "gram" and method not in ("cheaper", "diagonal"))

    @pytest.mark.parametrize("place", [(0, 1), (50, 150)], ids=["no bid", "a wrong bid"])
    def test_otherwise_the_result_is_the_default_s(self, toy, place):
        dense = self.DIAGONAL.copy()
        dense[place] = 20
        result = sla.approximate(dense, rank=4, algorithm=self.CONSIDERING, rng=0)
        assert result.report.method != "diagonal"
        assert_allclose(result.svd()[1], np.linalg.svdvals(dense)[:4], rtol=1e-6)

    def test_one_that_cannot_bid_is_refused(self):
        with pytest.raises(sla.InputError, match="'cross', which makes no bids"):
            sla.approximate(self.DIAGONAL, algorithm={"name": "auto", "consider": ["cross"]})
