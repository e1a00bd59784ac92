"""`hierarchical` and its compressors, against dense LAPACK and closed forms."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_kernels import kernel_matrix

from support import DTYPES, FORMS, as_function, gaussian, relative_error

COMPRESSORS = ["hss", "hodlr"]


def cloud(n, dimension=1, side=30.0, seed=0):
    return np.random.default_rng(seed).random((n, dimension)) * side


def exponential(x):
    return sla.Matrix.from_function(lambda i, j: np.exp(-abs(x[i, None] - x[j])), (len(x),) * 2)


def assert_agrees(matrix, tol, **options):
    """The error is within tol and reported truly; solves are as good as that allows."""
    result = sla.hierarchical(matrix, tol=tol, rng=0, **options)
    dense = sla.as_matrix(matrix).to_dense()
    error, n = relative_error(dense, result), len(dense)
    assert result.dtype == dense.dtype
    assert error <= tol
    if error > 100 * np.finfo(dense.dtype).eps and result.report.check == "full":
        assert 1 / 2 < result.report.error / error < 2
    b = gaussian(n, dense.dtype)
    x = result.solve(b)
    assert np.linalg.norm(dense @ x - b) <= tol * np.linalg.norm(dense) * np.linalg.norm(x)
    assert_allclose(result.slogdet(), np.linalg.slogdet(dense), rtol=0, atol=30 * n * tol)
    return result


def test_the_determinant_does_not_depend_on_luck():
    matrix = exponential(np.arange(2000) / 200)
    for seed in range(50):
        result = sla.hierarchical(matrix, check=None, rng=seed)
        assert_allclose(result.slogdet(), (1, -9215.72187263), rtol=1e-11)


@pytest.mark.parametrize("compressor", COMPRESSORS)
def test_unsorted_points(compressor):
    x = (777 * np.arange(2000) % 2000) / 200
    result = sla.hierarchical(exponential(x), points=x, compressor=compressor, rng=0)
    assert_allclose(result.slogdet(), (1, -9215.72187263), rtol=1e-11)
    assert result.rank <= 2


@pytest.mark.parametrize("compressor", COMPRESSORS)
def test_zero_blocks(compressor):
    result = sla.hierarchical(0.25 * np.eye(1000), compressor=compressor)
    assert (result.rank, result.report.error) == (0, 0)
    assert_allclose(result.slogdet(), (1, -1386.29436112), rtol=1e-11)
    assert_allclose(result.solve(np.arange(1000)), 4 * np.arange(1000), rtol=1e-15)


@pytest.mark.parametrize("compressor", COMPRESSORS)
def test_the_internal_order_does_not_leak(compressor):
    i, b = np.arange(1, 301), gaussian(300)
    dense = np.add.outer(i, 2 * i) + 300 * np.eye(300)
    result = sla.hierarchical(dense, points=cloud(300), compressor=compressor, rng=0)
    assert_allclose(result @ b, dense @ b, atol=1e-9)
    assert_allclose(result.solve(b), np.linalg.solve(dense, b), atol=1e-12)
    assert_allclose(result.slogdet(), (-1, 1720.71990538), rtol=1e-11)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kernel", ["gaussian", "matern32", "log", "helmholtz"])
def test_kernels(kernel, dimension):
    points = cloud(601, dimension, side=30 / dimension**3)
    result = assert_agrees(kernel_matrix(points, kernel=kernel, nugget=3), 1e-8)
    assert result.rank < (30, 120, 300)[dimension - 1]


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_kernel_needs_no_repair(seed):
    matrix = kernel_matrix(cloud(1500, seed=seed), kernel="cauchy")
    assert relative_error(matrix.to_dense(), sla.hierarchical(matrix, check=None, rng=0)) < 1e-10


@pytest.mark.parametrize("compressor", COMPRESSORS)
@pytest.mark.parametrize(
    "points",
    [
        np.repeat(cloud(150), 4, axis=0),
        np.zeros(500),
        np.vstack([cloud(450, 2, 1e-6), 1 + cloud(100, 2, 1e-2), cloud(50, 2, 1e3)]),
        np.geomspace(1e-12, 1e3, 600),
    ],
    ids=["duplicates", "one point", "clusters", "graded"],
)
def test_awkward_points(points, compressor):
    assert_agrees(kernel_matrix(points, kernel="matern52", nugget=0.5), 1e-9, compressor=compressor)


@pytest.mark.parametrize(("dimension", "support"), [(1, 0.1), (1, 5), (2, 1.5)])
def test_compact_support(dimension, support):
    def wendland(r):
        return np.maximum(1 - r, 0) ** 4 * (4 * r + 1)

    matrix = kernel_matrix(cloud(1000, dimension), None, wendland, support, nugget=0.1)
    assert_agrees(matrix, 1e-9, check="sampled")


def spike(r):
    return np.maximum(1 - r, 0) ** 2


def clusters(count, size, dimension, spread, seed):
    centres = cloud(count, dimension, 1, seed)
    members = np.random.default_rng(seed).integers(count, size=count * size)
    return centres[members] + cloud(count * size, dimension, spread, seed + 1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("points", "kernel", "scale"),
    [
        (lambda seed: cloud(2100, 3, 1, seed), spike, 0.025),
        (lambda seed: cloud(2100, 3, 8, seed).round(), "gaussian", 0.2),
        (lambda seed: clusters(175, 12, 3, 1e-9, seed), spike, 0.08),
        (lambda seed: clusters(525, 4, 1, 1e-6, seed), "gaussian", 2e-4),
        (lambda seed: cloud(2100, 1, 1, seed), lambda r: spike(np.minimum(r, 200 - r)), 1 / 200),
    ],
    ids=["space", "lattice", "clusters", "clusters on a line", "periodic"],
)
def test_a_few_close_pairs_are_found_without_a_check(points, kernel, scale, seed):
    matrix = kernel_matrix(points(seed), None, kernel, scale)
    result, x = sla.hierarchical(matrix, check=None, rng=seed), gaussian((2100, 4))
    product = matrix.matmat(x)
    assert np.linalg.norm(result @ x - product) < 1e-10 * np.linalg.norm(product)


def test_close_pairs_are_found_without_symmetry():
    points = cloud(1500, 3, 1)
    dense = kernel_matrix(points, None, spike, 0.03).to_dense() * gaussian((1500, 1500))
    assert relative_error(dense, sla.hierarchical(dense, points=points, check=None, rng=0)) < 1e-10


def test_equal_points_stay_together():
    points = np.random.default_rng(0).integers(4, size=(1000, 3))
    same = (points[:, None] == points).all(axis=2)
    assert sla.hierarchical(same, points=points, rng=0).rank <= 6


@pytest.mark.parametrize(("dimension", "support"), [(1, 2e-4), (2, 6e-3)])
def test_the_sampled_check_reads_the_pairs_that_the_tree_separates(dimension, support):
    matrix = kernel_matrix(cloud(2000, dimension, 1), None, spike, support)
    crude = {"name": "hodlr", "algorithm": "primitive", "leaf_size": 250}
    result = sla.hierarchical(matrix, rank=1, compressor=crude, check="sampled", rng=0)
    assert 1 / 3 < result.report.error / relative_error(matrix.to_dense(), result) < 3


def test_an_unchecked_form_warns_if_tol_hides_the_nugget():
    kernel = sla.hierarchical(kernel_matrix(cloud(500)), tol=1e-6, check=None, rng=0)
    with pytest.warns(sla.AccuracyWarning, match="error that `tol` allows"):
        kernel.shift(1e-7).slogdet()
    assert kernel.shift(1e-2).slogdet()[0] == 1


@pytest.mark.parametrize("compressor", COMPRESSORS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_dtypes_without_symmetry(dtype, compressor):
    x = np.linspace(0, 9, 333)
    dense = gaussian(333, dtype) * np.cos(x[:, None]) / (1 + (x[:, None] - x + 0.3) ** 2)
    tol = 1e-4 if np.finfo(dtype).bits == 32 else 1e-11
    assert_agrees((dense + 60 * np.eye(333)).astype(dtype), tol, compressor=compressor)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_many_small_nodes(dtype):
    x = np.sort(cloud(2100)[:, 0])
    dense = (np.exp(-((x[:, None] - x - 0.1) ** 2)) + 30 * np.eye(2100)).astype(dtype)
    tol = 1e-4 if dtype == "float32" else 1e-8
    result = assert_agrees(dense, tol, compressor={"name": "hss", "leaf_size": 17, "repair": False})
    assert len(result.ranks[-1]) == 128


@pytest.mark.parametrize("compressor", COMPRESSORS)
@pytest.mark.parametrize("n", [1, 2, 3, 5, 8, 9, 31])
def test_any_size(n, compressor):
    assert_agrees(gaussian((n, n)), 1e-12, compressor={"name": compressor, "leaf_size": 2})


@pytest.mark.parametrize("form", FORMS)
def test_kinds_of_access(form):
    dense = np.triu(np.tril(gaussian((200, 200)), 2), -1) + 5 * np.eye(200)
    assert assert_agrees(FORMS[form](dense), 1e-12).rank == 3


def test_a_hermitian_matrix_is_read_half_as_much():
    x = np.linspace(0, 20, 1500)
    waves = np.exp(-np.square(x[:, None] - x) + 1j * (x[:, None] - x))
    hermitian, general = (sla.hierarchical(a, check=None, rng=0) for a in (waves, 1j * waves))
    assert hermitian.report.entries_read < 0.65 * general.report.entries_read
    dense = hermitian.to_dense()
    assert_allclose(dense, dense.conj().T, atol=1e-14)
    assert relative_error(waves, hermitian) < 1e-10


def test_one_row_breaks_the_symmetry():
    n = 8192
    band = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    band[3008, 3007] = band[3008, 3009] = 0  # a boundary condition, in a leaf's first row
    x = gaussian(n)
    assert_allclose(sla.hierarchical(band.tocsr(), check=None, rng=0) @ x, band @ x, atol=1e-13)


def test_reads_grow_nearly_linearly():
    def reads_per_row(n):
        matrix = kernel_matrix(cloud(n, side=100), kernel="matern32", nugget=0.01)
        result = sla.hierarchical(matrix, check="sampled", rng=0)
        assert result.report.converged
        return result.report.entries_read / n

    assert reads_per_row(64_000) < 1.3 * reads_per_row(8000) < 500


@pytest.mark.parametrize("count", [1, 20, 500])
def test_far_entries_are_repaired(count):
    dense = exponential(np.arange(1000) / 50).to_dense()
    dense[*np.random.default_rng(1).integers(1000, size=(2, count))] += 1e-3
    assert_agrees(dense, 1e-10)


def test_without_repair_the_miss_is_reported():
    dense = exponential(np.arange(1000) / 50).to_dense()
    dense[100, 800] = 1
    with pytest.warns(sla.AccuracyWarning, match="default compressor"):
        result = sla.hierarchical(dense, compressor={"name": "hss", "repair": False}, rng=0)
    assert result.report.converged is False


def test_a_grid_laplacian():
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(50, 50))
    result = sla.hierarchical(scipy.sparse.kronsum(line, line), rng=0)
    values = 2 - 2 * np.cos(np.arange(1, 51) * np.pi / 51)
    assert_allclose(result.slogdet(), (1, np.log(np.add.outer(values, values)).sum()))


@pytest.mark.parametrize(
    "matrix",
    [
        np.zeros((200, 200)),
        np.ones((200, 200)),
        kernel_matrix(cloud(500)),
        kernel_matrix(np.append(np.arange(300.0), 7), kernel="exponential"),
        np.eye(300) - 1 / 300,
    ],
)
def test_singular_matrices(matrix):
    result = sla.hierarchical(matrix, rng=0)
    for call in result.slogdet, lambda: result.solve(np.ones(result.shape[0])):
        with pytest.raises(sla.InputError, match=r"singular.*shift"):
            call()
    dense = sla.as_matrix(matrix).to_dense()
    expected = np.linalg.slogdet(dense + np.eye(len(dense)))
    assert_allclose(result.shift(1).slogdet(), expected, atol=1e-7)


@pytest.mark.parametrize("compressor", COMPRESSORS)
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (kernel_matrix(cloud(1000, 10, 2)), "fill 10 dimensions"),
        (exponential(cloud(1000, side=300)[:, 0]), "not ordered by position"),
    ],
)
def test_ranks_that_blow_up_stop_at_the_budget(matrix, cause, compressor, tmp_path):
    with pytest.warns(sla.AccuracyWarning, match=f"memory budget of 4 MiB.*{cause}"):
        result = sla.hierarchical(matrix, memory="4MiB", compressor=compressor, rng=0)
    result.save(tmp_path / "h.npz")
    assert (tmp_path / "h.npz").stat().st_size < 2 * 2**20


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rank": 3, "tol": 1e-10}, "rank cap"), ({"tol": 1e-18}, "rounding level")],
)
def test_other_missed_tolerances(options, message):
    with pytest.warns(sla.AccuracyWarning, match=message):
        result = sla.hierarchical(kernel_matrix(cloud(500)), rng=0, **options)
    assert result.rank <= options.get("rank", 40)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.ones((3, 4)), {}, "square"),
        (np.eye(4), {"points": [1, 2, 3]}, "points"),
        (np.eye(4), {"points": [1, 2, 3, np.nan]}, "finite"),
        (np.eye(400), {"memory": 1000}, "Raise `memory`"),
        (np.eye(4), {"compressor": "hs"}, "hss"),
        (as_function(np.diag([1, np.inf, 1])), {}, r"Entry \(1, 1\)"),
        (kernel_matrix([0, 1, 1], kernel="log"), {}, r"Entry \(1, 2\)"),
        (np.eye(400), {"compressor": {"name": "hodlr", "algorithm": "cross"}}, "fixed rank"),
    ],
)
def test_bad_input(matrix, options, message):
    with pytest.raises(sla.InputError, match=message):
        sla.hierarchical(matrix, **options)


def test_points_at_the_ends_of_the_range():
    points = (cloud(200, 2, 2) - 1) * 1.7e308
    assert sla.hierarchical(np.ones((200, 200)), points=points, check="sampled").rank == 1


def test_a_report_repeats_its_run():
    stack = sla.Stack(task="hierarchical", input={"name": "kernel", "n": 700}, tol=1e-6)
    first = stack.run()
    assert_array_equal(first.report.stack.run().to_dense(), first.to_dense())


@pytest.mark.parametrize("seed", range(3))
def test_hodlr_weighs_a_block_whose_norm_lies_in_a_few_lines(seed):
    C = sla.registry.inputs.create("cauchy-like", family="D", n=512).generate()
    H, dense = sla.hierarchical(C, tol=1e-10, compressor="hodlr", rng=seed), C.to_dense()
    assert np.linalg.norm(H.to_dense() - dense) <= 1e-10 * np.linalg.norm(dense)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize(("n", "dimension"), [(1, 1), (131, 1), (1100, 1), (900, 2)])
@pytest.mark.parametrize("sign", [1, -1])
def test_hermitian_solves_are_backward_stable_whether_definite_or_not(dtype, n, dimension, sign):
    rng, eps = np.random.default_rng(0), float(np.finfo(dtype).eps)
    points = 5 * rng.random((n, dimension))
    dense = kernel_matrix(points).to_dense()
    if np.dtype(dtype).kind == "c":
        dense = dense * np.exp(1j * np.subtract.outer(points[:, 0], points[:, 0]))
    H = sla.hierarchical(dense.astype(dtype), points=points, tol=300 * eps, rng=0)
    H = H.shift(sign * 1e3 * n * eps)
    held, b = H.to_dense().astype(complex), rng.standard_normal((n, 2)).astype(dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sla.AccuracyWarning)  # this is about H, not the original
        x, determinant = H.solve(b), H.slogdet()
    assert x.dtype == dtype
    assert np.linalg.norm(held @ x - b) <= 10 * eps * np.linalg.norm(held) * np.linalg.norm(x)
    assert determinant == pytest.approx(tuple(np.linalg.slogdet(held)), rel=1e-3, abs=1e-3)
