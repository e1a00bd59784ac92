"""What the author of a task, result or source can get wrong, and is told."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest

import sublinalg as sla
from sublinalg.tasks import Approximate, Argument, LeastSquares, Task

from support import gaussian, hilbert


@pytest.mark.parametrize(
    "arguments",
    [
        *({name: Argument(int, "")} for name in ("seed", "output", "lambda", "algorithm", "a b")),
        {"order": Argument(int, "", flag="rank")},
    ],
)
def test_a_name_that_would_clash_is_refused(arguments):
    with pytest.raises(sla.PluginError, match="Rename it"):
        type("Mine", (Approximate,), {"arguments": Approximate.arguments | arguments})


def test_what_prepare_reads_is_in_the_report(toy, tmp_path):
    np.save(tmp_path / "a.npy", hilbert())
    matrix = sla.as_matrix(tmp_path / "a.npy")
    report = toy.Centred.run(matrix, rank=2, rng=0).report
    assert (report.entries_read, report.bytes_read) == (matrix.entries_read, matrix.bytes_read)


def test_a_stack_does_not_run_without_data_that_its_run_was_given(toy):
    weights = np.arange(300.0)[:, None]
    result = toy.Centred.run(hilbert(), rank=2, weights=weights)
    with pytest.raises(sla.InputError, match="was given weights"):
        result.report.stack.run(hilbert())
    assert result.report.stack.run(hilbert(), weights=weights).report == result.report


def test_an_argument_that_settles_another():
    class ByShare(Approximate):
        arguments = Approximate.arguments | {"share": Argument(float, "", excludes=("tol",))}

        def prepare(self, matrix):
            self.given["tol"] = (1 - self.given["share"]) ** 0.5
            super().prepare(matrix)

    sla.registry.tasks.register("by-share", ByShare)
    try:
        report = ByShare.run(hilbert(), share=0.99).report
        assert report.tol == pytest.approx(0.1)
        assert report.stack.run(hilbert()).report == report
    finally:
        sla.registry.tasks.unregister("by-share")
    with pytest.raises(sla.InputError, match="Keep one"):
        ByShare.run(hilbert(), share=0.9, tol=0.1)


@attrs.frozen(eq=False)
class Total(sla.results.Result):
    kind = "total"

    value: object
    report: sla.Report = attrs.field(factory=sla.Report)


def test_an_input_that_is_no_matrix():
    class Sum(Task):
        result = Total
        arguments = Approximate.arguments

        def open(self, A):
            return SimpleNamespace(cube=A, entries_read=A.size, bytes_read=None, reads=None)

        def solve(self, check, rng):
            return Total(self.matrix.cube[0].sum())

        def examine(self, check, answer):
            return SimpleNamespace(error=1 - answer.value / self.matrix.cube.sum())

    for check in ("auto", "sampled"):
        with pytest.warns(sla.AccuracyWarning, match=r"5.00e-01, above tol=0.1. Raise `tol`"):
            assert Sum.run(np.ones((2, 2, 2)), tol=0.1, check=check).report.entries_read == 8


@attrs.frozen(eq=False)
class Line(sla.Solution):
    kind = "line"

    intercept: float = 0.0


class FitLine(LeastSquares):
    result = Line

    def finish(self, answer, report):
        return Line(**attrs.asdict(super().finish(answer, report), recurse=False), intercept=3.0)


@pytest.fixture
def kinds():
    for kind in (Total, Line):
        sla.registry.results.register(kind.kind, kind)
    yield
    for kind in (Total, Line):
        sla.registry.results.unregister(kind.kind)


@pytest.mark.usefixtures("kinds")
def test_what_is_saved_with_no_further_code(tmp_path):
    path = tmp_path / "result"
    for value, loaded in ((np.float32(2), 2), (1j, 1j), (np.array(["a", "b"], object), ["a", "b"])):
        Total(value).save(path)
        assert sla.load(path).value == loaded
    FitLine.run(gaussian((9, 3))).save(path)
    assert (type(sla.load(path)), sla.load(path).intercept) == (Line, 3)
    for value in ([1j], [np.ones(2)], np.ma.masked_equal([1, 2], 1)):
        with pytest.raises(sla.PluginError, match="field 'value'"):
            Total(value).save(path)
    with pytest.raises(sla.PluginError, match="as another class"):
        Total(1, sla.lstsq([[1]], [1]).report).save(path)


class Store(sla.sources.Source):
    shape, dtype, chunk_shape = (6000, 900), np.dtype(float), (500, 900)

    def __init__(self):
        self.chunks = 0

    def read(self, rows, cols, block):
        self.chunks += len(np.unique(np.arange(6000)[rows] // 500))
        block[...] = 1


def test_a_pass_keeps_to_a_source_s_chunks():
    matrix = sla.as_matrix(source := Store())
    matrix @ np.ones(900), list(matrix.tiles()), list(sla.passes.bands(matrix))
    assert source.chunks == 3 * 12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"read": lambda self, rows, cols, block: np.ones(block.shape)}, "returned its block"),
        ({"product": lambda self, x, adjoint: np.ones((6000, 1))}, "no product of shape"),
    ],
)
def test_a_source_that_breaks_its_protocol(changes, message):
    with pytest.raises(sla.PluginError, match=message):
        sla.as_matrix(type("Faulty", (Store,), changes)()) @ np.ones((900, 2))
