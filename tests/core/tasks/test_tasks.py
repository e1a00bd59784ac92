"""`approximate`'s arguments and report, and what it asks of components."""

import json

import attrs
import dask.array
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import sublinalg as sla
from sublinalg.protocols import ErrorEstimate
from sublinalg_kernels import kernel_matrix

from support import FORMS, best_errors, gaussian, hilbert, relative_error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"rank": bad}, "rank must be an integer >= 1") for bad in (0, -1, 2.5, True, "3")),
        *(({"tol": bad}, "tol must be") for bad in (0, -1e-3, 1, np.nan, np.inf, "1e-3", 1j)),
        *(({"value_tol": bad}, "value_tol must be") for bad in (0, -1, 1, np.nan, "1e-3", True)),
        *(({"rng": bad}, "is no seed") for bad in (-1, 1.5, "seed")),
        *(({"memory": bad}, "memory must be") for bad in (-1, "lots", True, np.nan)),
        ({"memory": "1kB"}, "needs at least 11.72 KiB"),
        ({"rank": 100, "memory": "0.5 MiB"}, "Rank 100 .* budget is 512 KiB"),
        ({"check": "ful"}, "Did you mean 'full'"),
        ({"check": True}, "cannot serve as estimator"),
        ({"algorithm": "adaptive-cros"}, "Did you mean 'adaptive-cross'"),
        ({"algorithm": {"name": "adaptive-cross", "blocksize": 8}}, "Did you mean 'block_size'"),
        ({"algorithm": {"name": "adaptive-cross", "block_size": 0}}, "block_size must be"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_read(arguments, message):
    matrix = sla.as_matrix(hilbert())
    with pytest.raises(sla.InputError, match=message):
        sla.approximate(matrix, **arguments)
    assert matrix.entries_read == 0


def test_a_matrix_whose_factors_cannot_fit_is_refused():
    vast = sla.registry.inputs.create("gravity", n=10**15).generate()
    with pytest.raises(sla.InputError, match="memory budget"):
        sla.approximate(vast)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_default_tolerance_follows_the_dtype(dtype):
    dense = hilbert().astype(dtype)
    result = sla.approximate(dense, rng=0)
    assert result.report.tol == pytest.approx(np.sqrt(np.finfo(dtype).eps))
    assert result.report.tol / 10 < relative_error(dense, result) <= result.report.tol


def test_rank_is_a_cap_beside_tol():
    assert sla.approximate(hilbert(), rank=50, tol=1e-2, rng=0).rank == 4
    with pytest.warns(sla.AccuracyWarning, match="rank cap") as caught:
        capped = sla.approximate(hilbert(), rank=3, tol=1e-8, rng=0)
    assert caught[0].filename == __file__
    assert (capped.rank, capped.report.converged) == (3, False)
    assert capped.report.error == pytest.approx(best_errors(hilbert())[3], rel=0.01)


def test_without_a_check_nothing_is_claimed():
    report = sla.approximate(hilbert(), tol=1e-6, check=None, rng=0).report
    assert (report.error, report.check, report.converged) == (None, None, None)


@pytest.mark.parametrize(("n", "lazy_check"), [(500, "full"), (4200, "sampled")])
def test_which_check_auto_picks(n, lazy_check, tmp_path):
    ones = np.ones((n, n), np.int8)
    np.save(tmp_path / "ones.npy", ones)
    for source, expected in [
        (ones, "full"),
        (FORMS["function"](ones), lazy_check),
        (tmp_path / "ones.npy", "full"),
        (dask.array.ones((n, n)), "full"),
        (kernel_matrix(np.zeros(n)), "full"),
        (sla.LowRank(ones[:, :1], ones[:1]), "full"),
    ]:
        assert sla.approximate(source, rng=0).report.check == expected


def test_auto_samples_beyond_what_a_pass_may_cost():
    n = 2**16 + 1
    for source in (kernel_matrix(np.zeros(2**14 + 1)), np.broadcast_to(1.0, (n, n))):
        assert sla.approximate(source, rng=0).report.check == "sampled"
    assert sla.approximate(scipy.sparse.eye_array(n, k=n - 1), rng=0).report.check == "full"


@pytest.mark.parametrize("task", ["approximate", "cur", "hierarchical", "lstsq"])
def test_a_run_that_has_read_a_quarter_gets_the_full_check(task, monkeypatch):
    monkeypatch.setattr("sublinalg.tasks._check._MOST_COMPUTED", 0)
    dense = gaussian((300, 300)) + 40 * np.eye(300)
    matrix = sla.Matrix.from_function(lambda i, j: dense[np.ix_(i, j)], dense.shape, dtype=float)
    data = {"A": matrix} | ({"b": dense[0]} if task == "lstsq" else {})
    goal = {"rank": 40} if task in ("approximate", "cur") else {"tol": 0.1}
    result = getattr(sla, task)(**data, **goal, rng=0)
    assert (result.report.check, result.report.converged) == ("full", True)
    assert result.report.stack.run(**data).report == result.report


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
@pytest.mark.parametrize(
    "rng",
    [None, 7, np.int64(7), 2**100, [1, 2], np.random.default_rng(3), np.random.SeedSequence(4)],
)
def test_the_report_repeats_the_run(task, rng):
    first = task(
        hilbert(),
        tol=np.float32(1e-5),
        algorithm={"name": "adaptive_cross", "block_size": np.int64(6)},
        check={"name": "sampled", "samples": 5},
        rng=rng,
    )
    saved = json.loads(json.dumps(first.report.to_dict()))
    assert saved["algorithm"] == {"name": "adaptive-cross", "block_size": 6}
    again = task(
        hilbert(),
        rank=saved["requested_rank"],
        tol=saved["tol"],
        algorithm=saved["algorithm"],
        check=saved["estimator"],
        rng=saved["seed"],
        memory=saved["memory"],
    )
    assert_array_equal(again.to_dense(), first.to_dense())
    assert again.report == first.report


def test_each_run_has_its_own_count():
    matrix = sla.as_matrix(hilbert())
    first, second = (sla.approximate(matrix, rank=3, rng=0).report.entries_read for _ in range(2))
    assert first == second == matrix.entries_read / 2


@attrs.frozen
class Exact:
    def estimate(self, matrix, approximation, rng):
        return ErrorEstimate(error=relative_error(matrix.to_dense(), approximation))


def test_any_estimator_can_be_the_check_and_drive_repair(register):
    register("estimators", "dense", Exact)
    dense = hilbert(1500, 1500)
    dense[1000, 700] += 1
    result = sla.approximate(dense, tol=1e-7, check="dense", rng=0)
    assert result.report.check == "dense"
    assert result.report.error == pytest.approx(relative_error(dense, result))
    assert result.report.error <= 1e-7


@attrs.frozen
class Returns:
    value: object

    def approximate(self, matrix, goal, rng):
        return self.value

    def estimate(self, matrix, approximation, rng):
        return self.value


@pytest.mark.parametrize(
    "arguments",
    [
        {"algorithm": Returns(hilbert())},
        {"algorithm": Returns(sla.LowRank(np.ones((3, 1)), np.ones((1, 3))))},
        {"check": Returns(0.0)},
        {"check": Returns(ErrorEstimate(error=np.nan))},
    ],
)
def test_a_component_that_breaks_its_protocol_is_caught(arguments):
    with pytest.raises(sla.PluginError, match="returned"):
        sla.approximate(hilbert(), **arguments)


def test_an_algorithm_cannot_vouch_for_itself():
    earlier = sla.approximate(hilbert(), tol=1e-9, rng=0)
    with pytest.warns(sla.AccuracyWarning):
        result = sla.approximate(2 * hilbert(), tol=1e-9, algorithm=Returns(earlier), rng=0)
    assert result.report.error == pytest.approx(0.5, rel=0.01)
    assert earlier.report.converged
