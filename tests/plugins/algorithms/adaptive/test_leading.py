"""The leading singular triplets, against dense LAPACK and closed forms."""

import json
import tracemalloc

import attrs
import dask.array
import h5py
import numpy as np
import pytest
import scipy.sparse
import skimage.data
import sklearn.datasets
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.extmath import svd_flip

import sublinalg as sla
from sublinalg_cli import main
from sublinalg_sklearn import LowRankSVD

import spectra
from support import (
    DTYPES,
    FORMS,
    as_function,
    best_rank,
    gaussian,
    hilbert,
    relative_error,
    skew,
    with_spectrum,
)

every_source = pytest.mark.parametrize("source", spectra.SOURCES.values(), ids=spectra.SOURCES)


def value_error(result, exact):
    return np.abs(result.svd()[1] / exact[: result.rank] - 1).max()


def assert_leading(result, exact, tol=1e-6):
    assert (result.rank, result.report.converged) == (len(exact), True)
    assert value_error(result, exact) <= min(tol, 3 * result.report.value_error)


def diagonal(values):
    return scipy.sparse.diags_array(np.asarray(values, float)).tocsr()


@pytest.mark.parametrize("seed", range(60))
def test_seeded_spectra(seed, tmp_path):
    label, report, miss, misestimate = spectra.trial(seed, tmp_path, longest=400)
    assert report.converged, label
    assert miss <= 1, label
    assert misestimate <= 3, label


@every_source
@pytest.mark.parametrize("wide", [False, True])
def test_real_data_gives_the_same_triplets_from_every_source(source, wide, tmp_path):
    digits = sklearn.datasets.load_digits().data
    digits = digits.T if wide else digits
    left, values, right = np.linalg.svd(digits, full_matrices=False)
    left, right = svd_flip(left[:, :10], right[:10], u_based_decision=False)
    result = sla.approximate(source(digits, tmp_path), rank=10, rng=0)
    assert_leading(result, values[:10])
    u, _, vh = result.svd()
    assert_allclose(u, left, atol=1e-3)
    assert_allclose(vh, right, atol=1e-3)
    assert max(skew(u), skew(vh.T)) < 1e-13


@pytest.mark.parametrize("size", [10_000, 200_000])
@pytest.mark.parametrize("leader", [2, 1.0001])
def test_a_flat_tail_does_not_hide_the_leader(size, leader):
    matrix = diagonal(np.append(leader, np.ones(size - 1)))
    assert_leading(sla.approximate(matrix, rank=1, rng=0), np.array([leader]))


def test_nor_does_it_in_the_estimator():
    fitted = LowRankSVD(1, random_state=0).fit(diagonal(np.append(2, np.ones(999_999))))
    assert_allclose(fitted.singular_values_, [2], rtol=1e-6)
    assert fitted.components_[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("source", ["array", "file", "function", "operator", "dask"])
def test_a_mean_under_noise(source, tmp_path):
    dense = gaussian((4000, 2000)) + 0.1
    result = sla.approximate(spectra.SOURCES[source](dense, tmp_path), rank=1, rng=0)
    assert result.svd()[1] == pytest.approx([292.5267], abs=3e-4)
    assert result.report.converged
    assert result.report.error < 1


@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize("copies", [7, 16, 17, 70, 500])
@pytest.mark.parametrize("width", [0, 1e-4])
def test_repeated_and_clustered_values(form, copies, width):
    values = np.concatenate([[3], 2 + width * np.linspace(1, 0, copies), np.linspace(1, 0.1, 300)])
    result = sla.approximate(FORMS[form](diagonal(values)), rank=40, rng=0)
    assert_leading(result, values[:40])


@every_source
@pytest.mark.parametrize("wide", [False, True])
def test_one_huge_line_leaves_the_others_their_values(source, wide, tmp_path):
    table = gaussian((3000, 100))
    table[:, 50] *= 10
    table[:, 0] = 1.7e9
    table = (table.T if wide else table).astype(np.float32)
    form = source(table, tmp_path)
    result = sla.approximate(form, rank=2, rng=0)
    u, s, vh = result.svd()
    assert s[1] == pytest.approx(544.905, rel=1e-4)
    assert np.abs(u[:, 1] if wide else vh[1]).argmax() == 50
    assert result.report.converged


def test_the_same_in_the_estimator_and_for_nanoseconds():
    table = gaussian((3000, 100))
    table[:, 50] *= 10
    for dtype, huge in ((np.float32, 1.7e9), (np.float64, 1.7e18)):
        table[:, 0] = huge
        fitted = LowRankSVD(30, random_state=0).fit(table.astype(dtype))
        assert fitted.singular_values_[1] == pytest.approx(544.905, rel=1e-5)
        assert fitted.components_[1].argmax() == 50


def test_values_that_a_huge_row_drowns_are_not_passed_in_silence():
    table = gaussian((3000, 100))
    table[7] *= 1e30
    with pytest.warns(sla.AccuracyWarning, match="dwarf"):
        assert sla.approximate(table, rank=3, rng=0).report.converged is False


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_lines_that_fade_gradually_end_at_rounding(form, dtype):
    for dense in (gaussian((150, 140)) * 0.7 ** np.arange(140), np.diag(0.5 ** np.arange(140))):
        dense = dense.astype(dtype)
        result, exact = sla.approximate(form(dense), rank=139, rng=0), np.linalg.svdvals(dense)
        values = np.pad(result.svd()[1], (0, 140 - result.rank))
        assert_allclose(values, exact, rtol=1e-4, atol=32 * np.finfo(dtype).eps * exact[0])


@every_source
def test_a_few_nonzero_lines_are_simply_of_low_rank(source, tmp_path):
    for axis in (0, 1):
        dense = np.zeros((400, 300))
        np.moveaxis(dense, axis, 0)[[5, 170]] = gaussian((2, dense.shape[1 - axis]))
        result = sla.approximate(source(dense, tmp_path), rank=5, rng=0)
        assert_leading(result, np.linalg.svdvals(dense)[:2], 1e-13)


@pytest.mark.parametrize("algorithm", ["auto", "gram", "lanczos"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(500, 240), (240, 500)])
def test_squaring_loses_nothing(algorithm, dtype, shape):
    eps = np.finfo(dtype).eps
    values = np.append(np.geomspace(1, 3000 * eps, 12), 1000 * eps * np.linspace(1, 0.5, 200))
    dense = with_spectrum(shape, values, dtype)
    result = sla.approximate(dense, rank=15, algorithm=algorithm, rng=0)
    assert (result.dtype, result.report.converged) == (dtype, True)
    assert_allclose(result.svd()[1], values[:15], rtol=result.report.value_tol, atol=10 * eps)


@pytest.mark.parametrize("algorithm", ["gram", "lanczos"])
def test_an_exact_rank_is_recovered_to_rounding(algorithm):
    dense = with_spectrum((400, 300), np.geomspace(1, 1e-5, 6))
    for rank in (6, 30):
        result = sla.approximate(dense, rank=rank, algorithm=algorithm, rng=0)
        assert result.rank == 6
        assert relative_error(dense, result) < 1e-14


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("float64", 1e-290), ("float64", 1e250), ("float32", 1e-30), ("float32", 1e25)],
)
def test_scale_does_not_matter(form, dtype, scale):
    dense = gaussian((300, 120))
    result = sla.approximate(form((dense * scale).astype(dtype)), rank=4, rng=0)
    assert_allclose(result.svd()[1] / scale, np.linalg.svdvals(dense)[:4], rtol=1e-5)


@every_source
def test_zeros_and_a_nan(source, tmp_path):
    zero = sla.approximate(source(np.zeros((200, 90)), tmp_path), rank=3, rng=0)
    assert (zero.rank, zero.report.value_error, zero.report.converged) == (0, 0, True)
    dense = gaussian((200, 90))
    dense[150, 80] = np.nan
    with pytest.raises(sla.InputError, match=r"Entry \(150, 80\)|not finite in"):
        sla.approximate(source(dense, tmp_path), rank=3, rng=0)


@pytest.mark.parametrize(
    ("make", "rank", "method"),
    [
        (lambda: gaussian((3000, 200)), 10, "gram"),
        (lambda: gaussian((200, 3000)), 10, "gram"),
        (lambda: gaussian((900, 800)) / np.arange(1, 801), 3, "lanczos"),
        (lambda: scipy.sparse.csc_array(gaussian((300, 200))), 3, "lanczos"),
        (lambda: hilbert(900, 800), 8, "adaptive-cross"),
        (lambda: gaussian((40, 30)), 3, "truncated-svd"),
    ],
)
def test_the_report_names_the_method(make, rank, method):
    for task in (sla.approximate, sla.cur):
        report = task(make(), rank=rank, rng=0).report
        assert (report.method, report.converged) == (method, True)


def test_other_tasks_and_named_algorithms_name_theirs():
    assert sla.approximate(hilbert(), rank=3, algorithm="cross").report.method == "cross"
    assert sla.lstsq(gaussian((50, 3)), np.ones(50)).report.method == "direct"
    assert sla.hierarchical(np.eye(50)).report.method == "hss"


@pytest.mark.parametrize(("noise", "passes"), [(0, 1), (1e-5, 2)])
def test_a_fast_decay_keeps_the_cross(noise, passes):
    dense = with_spectrum((1200, 1000), np.linspace(2, 1, 10)) + noise / 1000 * gaussian(
        (1200, 1000)
    )
    result = sla.approximate(as_function(dense), rank=10, rng=0)
    assert_leading(result, np.linalg.svdvals(dense)[:10])
    assert result.report.method == "adaptive-cross"
    assert result.report.entries_read < (passes + 0.4) * dense.size


@pytest.mark.parametrize("name", ["a.npy", "plain.h5", "chunked.h5"])
@pytest.mark.parametrize("wide", [False, True])
def test_a_file_takes_three_passes_and_is_never_held(name, wide, tmp_path, monkeypatch):
    monkeypatch.setattr("sublinalg.passes.BLOCK_ENTRIES", 2**17)
    monkeypatch.setattr("sublinalg.sources._chunked._CALL_ENTRIES", 2**17)
    monkeypatch.setattr("sublinalg.sources._chunked._KEPT_BYTES", 0)
    dense = gaussian((15_000, 300)) / np.arange(1, 301) ** 0.3
    dense = np.ascontiguousarray(dense.T) if wide else dense
    if name == "a.npy":
        np.save(tmp_path / name, dense)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("A", data=dense, chunks=(100, 100) if "chunked" in name else None)
    matrix = sla.as_matrix(tmp_path / name)
    tracemalloc.start()
    result = sla.approximate(matrix, rank=5, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_leading(result, np.linalg.svdvals(dense)[:5])
    assert (result.report.method, result.report.entries_read) == ("gram", 3 * dense.size)
    assert peak < dense.nbytes / 2


def test_lanczos_restarts_within_the_budget():
    values = np.linspace(1, 0, 30_000) ** 40
    matrix, budget = sla.as_matrix(diagonal(values)), 30_000_000
    tracemalloc.start()
    result = sla.approximate(matrix, rank=10, memory=2 * budget, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_leading(result, values[:10])
    assert peak <= 2 * budget < 16 * result.report.reads.passes * values.nbytes


def test_an_iteration_that_gets_nowhere_warns(monkeypatch):
    monkeypatch.setattr("sublinalg_adaptive._krylov._PATIENCE", 2)
    values = np.cos(np.linspace(0, 1.5, 3000))
    with pytest.warns(sla.AccuracyWarning, match="stopped making progress"):
        result = sla.approximate(diagonal(values), rank=3, rng=0)
    assert result.report.converged is False
    assert 1e-6 < value_error(result, values) <= 3 * result.report.value_error


@pytest.mark.parametrize("value_tol", [1e-2, 1e-12])
def test_value_tol_sets_the_work(value_tol):
    values = np.arange(1, 3001) ** -0.2
    default, chosen = (
        sla.approximate(diagonal(values), rank=20, value_tol=tol, rng=0)
        for tol in (None, value_tol)
    )
    assert_leading(chosen, values[:20], value_tol)
    assert (default.report.value_tol, chosen.report.value_tol) == (1e-6, value_tol)
    assert (chosen.report.entries_read < default.report.entries_read) == (value_tol > 1e-6)


@every_source
def test_value_tol_holds_beside_tol(source, tmp_path):
    pixels = skimage.data.camera().astype(float)
    exact = np.linalg.svdvals(pixels)
    loose = sla.approximate(source(pixels, tmp_path), tol=0.1, rng=0)
    assert loose.report.value_tol is None
    assert 1e-8 < value_error(loose, exact) <= 3 * loose.report.value_error
    result = sla.approximate(source(pixels, tmp_path), tol=0.1, value_tol=1e-8, rng=0)
    assert_leading(result, exact[: result.rank], 1e-8)
    assert relative_error(pixels, result) <= 0.1
    assert result.rank <= 1.2 * best_rank(pixels, 0.1) + 2


@pytest.mark.parametrize("algorithm", ["range-finder", "subspace-iteration", "adaptive-cross"])
def test_a_named_algorithm_is_held_only_to_a_value_tol_that_is_given(algorithm):
    dense = gaussian((300, 200))
    quiet = sla.approximate(dense, rank=5, algorithm=algorithm, rng=0)
    assert (quiet.report.converged, quiet.report.value_tol) == (True, None)
    assert 1e-4 < value_error(quiet, np.linalg.svdvals(dense)) <= 3 * quiet.report.value_error
    with pytest.warns(sla.AccuracyWarning, match="above value_tol=0.0001.*default algorithm"):
        held = sla.approximate(dense, rank=5, value_tol=1e-4, algorithm=algorithm, rng=0)
    assert held.report.converged is False
    assert_array_equal(held.to_dense(), quiet.to_dense())


def test_a_check_that_cannot_judge_the_values_says_so():
    options = {"rank": 3, "algorithm": "range-finder", "check": "exact", "rng": 0}
    assert sla.approximate(hilbert(), **options).report.value_error is None
    with pytest.warns(sla.AccuracyWarning, match="cannot tell"):
        sla.approximate(hilbert(), value_tol=1e-3, **options)


def test_a_claim_is_tested_by_the_check():
    @attrs.frozen
    class Boastful:
        leading_values = True

        def approximate(self, matrix, goal, rng):
            u, s, vh = np.linalg.svd(matrix.to_dense(), full_matrices=False)
            inflated = sla.LowRank.from_svd(u[:, :2], 1.01 * s[:2], vh[:2])
            return inflated.found_by("boast", value_errors=np.zeros(3))

    with pytest.warns(sla.AccuracyWarning, match="above value_tol"):
        report = sla.approximate(gaussian((90, 60)), rank=2, algorithm=Boastful(), rng=0).report
    assert report.method == "boast"
    assert 0.01 / 3 < report.value_error < 0.03
    with pytest.raises(sla.InputError, match="2 numbers"):
        sla.LowRank([[1]], [[1]]).found_by("short", value_errors=np.zeros(1))


@pytest.mark.parametrize("algorithm", ["gram", "lanczos", "truncated-svd"])
def test_cur_holds_the_svd_to_value_tol_and_not_itself(algorithm):
    dense = gaussian((200, 90)) / np.arange(1, 91)
    report = sla.cur(
        dense @ gaussian((90, 90), seed=1), rank=5, value_tol=1e-6, algorithm=algorithm
    ).report
    assert (report.converged, report.value_error > 1e-3) == (True, True)


def test_gram_refuses_what_it_cannot_do():
    with pytest.raises(sla.InputError, match="lanczos"):
        sla.approximate(diagonal(np.ones(9)), rank=1, algorithm="gram")
    with pytest.raises(sla.InputError, match="memory budget"):
        sla.approximate(gaussian((900, 900)), rank=1, algorithm="gram", memory="1MB")


class TestSampled:
    """A function of over 2^24 entries."""

    @staticmethod
    def matrix(noise):
        x = np.linspace(0, 1, 4200)

        def block(rows, cols):
            scrambled = np.sin(np.multiply.outer(rows + 1.0, cols + 1.0) * 12.9898)
            return 1 / (0.1 + np.add.outer(x[rows], x[cols])) + noise * scrambled

        return sla.Matrix.from_function(block, (4200, 4200))

    def test_a_smooth_one_is_not_held_to_the_default(self):
        matrix = self.matrix(1e-5)
        result = sla.approximate(matrix, rank=4, rng=0)
        exact = sla.approximate(matrix, rank=4, check="full", value_tol=1e-10, rng=0).svd()[1]
        assert (result.report.check, result.report.value_tol) == ("sampled", None)
        assert result.report.entries_read < 4200**2 / 10
        assert value_error(result, exact) / 3 <= result.report.value_error < 1e-2
        with pytest.warns(sla.AccuracyWarning, match='above value_tol.*check="full"'):
            sla.approximate(matrix, rank=4, value_tol=1e-9, rng=0)

    @pytest.mark.parametrize("task", [sla.approximate, sla.cur])
    def test_a_noisy_one_stays_sublinear_and_warns(self, task):
        with pytest.warns(sla.AccuracyWarning, match='check="full"'):
            report = task(self.matrix(1), rank=6, rng=0).report
        assert (report.check, report.converged) == ("sampled", False)
        assert report.value_error > 1e-2
        assert report.entries_read < 4200**2 / 10

    @pytest.mark.parametrize("name", ["foxgood", "two-cubes", "gravity"])
    def test_the_estimate_is_at_least_a_third_of_the_truth(self, name):
        matrix = sla.registry.inputs.create(name, n=1000).generate(rng=0)
        exact = np.linalg.svdvals(matrix.to_dense())
        for seed in range(12):
            result = sla.approximate(matrix, rank=1 + seed % 6, check="sampled", rng=seed)
            assert value_error(result, exact) <= 3 * result.report.value_error

    @pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
    @pytest.mark.parametrize("shape", [(300, 200), (200, 300)])
    def test_a_run_that_takes_passes_anyway_is_exact(self, form, shape):
        dense = gaussian(shape)
        result = sla.approximate(form(dense), rank=30, check="sampled", rng=0)
        assert_leading(result, np.linalg.svdvals(dense)[:30])
        assert result.report.value_error < 1e-6

    def test_a_value_tol_that_is_given_takes_more_terms(self):
        x = np.linspace(0, 1, 4200)
        matrix = sla.Matrix.from_function(
            lambda i, j: np.exp(-5 * abs(x[i, None] - x[j])), (4200,) * 2
        )
        default, asked = (sla.approximate(matrix, rank=1, value_tol=t, rng=0) for t in (None, 1e-3))
        assert asked.report.value_error <= 1e-3 < default.report.value_error

    def test_a_dask_array_warns_too(self):
        dense = gaussian((1600, 1600)) + np.outer(gaussian(1600, seed=1), gaussian(1600, seed=2))
        with pytest.warns(sla.AccuracyWarning, match='check="full"'):
            result = sla.approximate(
                dask.array.from_array(dense, 50), rank=2, check="sampled", rng=0
            )
        assert result.report.entries_read < dense.size / 2


class TestSigns:
    @staticmethod
    def assert_signed(result, **options):
        u, s, vh = result.svd(**options)
        largest = np.take_along_axis(vh, np.abs(vh).argmax(axis=1)[:, None], axis=1)
        assert (largest.real > 0).all()
        assert (largest.imag == 0).all()
        assert_allclose((u * s) @ vh, result.to_dense(), atol=1e-12)

    def test_seeds_agree(self):
        matrix = scipy.sparse.csr_array(hilbert())
        first, *others = (sla.approximate(matrix, rank=3, rng=seed).svd() for seed in range(5))
        for u, _, vh in others:
            assert_allclose(u, first[0], atol=1e-7)
            assert_allclose(vh, first[2], atol=1e-7)
        assert_allclose(LowRankSVD(3).fit(matrix).components_, first[2], atol=1e-7)

    @pytest.mark.parametrize("dtype", ["float64", "complex128"])
    @pytest.mark.parametrize("algorithm", ["auto", "auto-cur", "lanczos", "range-finder"])
    def test_every_result_follows_the_rule(self, dtype, algorithm):
        result = sla.approximate(gaussian((40, 70), dtype), rank=6, algorithm=algorithm, rng=0)
        for derived in (result, result.T, result.H, result.T.truncate(rank=3), result.T.T):
            self.assert_signed(derived)
            self.assert_signed(derived, copy=False)

    def test_so_do_factors_and_an_svd_given_by_hand(self):
        dense = gaussian((30, 20), "complex128")
        self.assert_signed(sla.LowRank(dense, dense.T))
        self.assert_signed(sla.LowRank.from_svd(*np.linalg.svd(dense, full_matrices=False)))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_interpolative_of_the_matrix_itself(form):
    pixels = skimage.data.camera().astype(float)
    result = sla.approximate(pixels, tol=0.05, rng=0)
    for tol, options in ((0.05, {}), (0.2, {"tol": 0.2})):
        cols, coefficients = result.interpolative(form(pixels), **options)
        assert_array_equal(coefficients[:, cols], np.eye(len(cols)))
        error = np.linalg.norm(pixels - pixels[:, cols] @ coefficients) / np.linalg.norm(pixels)
        assert tol / 2 < error <= tol
    assert len(sla.approximate(pixels, rank=9, rng=0).interpolative(form(pixels))[0]) == 9
    with pytest.raises(sla.InputError, match="shapes"):
        result.interpolative(pixels[1:])


def test_results_are_not_taken_for_arrays_of_objects():
    dense = hilbert(40, 40)
    for result in (sla.approximate(dense), sla.cur(dense), sla.hierarchical(dense)):
        with pytest.raises(TypeError, match="to_dense"):
            np.asarray(result)
        assert_allclose(np.ones(40) @ result, dense.sum(axis=0), rtol=1e-6)
        assert np.array([result, result], dtype=object)[1] is result
    assert_allclose(np.asarray(sla.lstsq(np.eye(2), [3, 4])), [3, 4])


def test_stacks_and_the_command_line(tmp_path, capsys):
    dense, path = gaussian((300, 200)), tmp_path / "a.npy"
    np.save(path, dense)
    result = sla.Stack("approximate", path, rank=3, value_tol=1e-9).run()
    (tmp_path / "again.toml").write_text(result.report.stack.to_toml())
    assert sla.Stack.from_toml(tmp_path / "again.toml").run().report == result.report
    assert result.report.value_tol == 1e-9

    def run(options):
        with pytest.raises(SystemExit) as stop:
            main(["approximate", str(path), "--rank", "3", *options.split()])
        return stop.value.code, capsys.readouterr().out

    status, out = run("--value-tol 1e-9 --json")
    printed = json.loads(out)
    assert (status, printed["value_tol"], printed["method"]) == (0, 1e-9, "gram")
    assert printed["value_error"] < 1e-9
    assert printed["singular_values"] == pytest.approx(np.linalg.svdvals(dense)[:3], rel=1e-9)
    assert {"within value_tol 1e-06", "method           gram"} <= {
        part for line in run("")[1].splitlines() for part in line.split(", ")
    }
    status, out = run("--value-tol 1e-9 --algorithm range-finder")
    assert (status, "ABOVE value_tol" in out) == (1, True)
