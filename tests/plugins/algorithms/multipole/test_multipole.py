"""`multipole`, against the dense matrix."""

import pickle
import threading
import tracemalloc

import attrs
import numpy as np
import pytest

import sublinalg as sla
import sublinalg_plots
from sublinalg_kernels import kernel_matrix
from sublinalg_multipole import multipole, skeletonizers


def relative_error(exact, found):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def cloud(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal((n, 3))
    return {
        "line": rng.random((n, 1)),
        "plane": rng.random((n, 2)),
        "cube": rng.random((n, 3)),
        "sphere": normal / np.linalg.norm(normal, axis=1)[:, None],
        "clustered": normal[:, :2] * np.exp(3 * normal[:, 2:]),
        "repeated": rng.random((n // 10, 2))[rng.zipf(1.3, n) % (n // 10)],
        "far off": 1e9 + rng.random((n, 2)),
    }[kind]


def probes(n, count=8):
    return np.random.default_rng(1).standard_normal((n, count))


def assert_multiplies(M, dense, tol):
    x, y = probes(dense.shape[1]), probes(dense.shape[0])
    assert relative_error(dense @ x, M @ x) <= tol
    assert relative_error(dense.conj().T @ y, M.H @ y) <= tol


@pytest.mark.parametrize(
    ("kind", "kernel", "tol"),
    [
        ("line", "log", 1e-12),
        ("line", "cauchy", 1e-8),
        ("plane", "log", 1e-6),
        ("plane", "cauchy", 1e-9),
        ("plane", "thin-plate", 1e-10),
        ("plane", "gaussian", 1e-6),
        ("cube", "coulomb", 1e-3),
        ("sphere", "helmholtz", 1e-4),
        ("clustered", "log", 1e-6),
        ("clustered", "matern32", 1e-6),
        ("repeated", "exponential", 1e-6),
        ("far off", "multiquadric", 1e-6),
    ],
)
@pytest.mark.parametrize("memory", [None, "22MB"])
def test_the_tolerance_is_met_with_fewer_entries(kind, kernel, tol, memory):
    K = kernel_matrix(cloud(kind, 3000), kernel=kernel, length_scale=0.2)
    M = multipole(K, tol=tol, rng=0, memory=memory)
    assert_multiplies(M, K.to_dense(), tol)
    assert M.summary()["product_share"] < 0.5


def lopsided(x, y):
    """Complex, unsymmetric, oscillating, and not a function of x - y."""
    distances = np.linalg.norm(x[:, None] - y, axis=2)
    return np.exp(8j * distances) * (1 + x[:, :1] * y[:, 1] ** 2) / (0.01 + distances)


@pytest.mark.parametrize(("memory", "separate"), [(None, False), (None, True), ("24MB", True)])
def test_any_block_function_with_points(memory, separate):
    x = cloud("plane", 2000)
    y = cloud("clustered", 1200, 1) / 20 + 0.5 if separate else x
    dense = lopsided(x, y)
    A = sla.Matrix.from_function(lambda i, j: dense[np.ix_(i, j)], dense.shape)
    M = multipole(A, points=x, col_points=y if separate else None, check=None, rng=0, memory=memory)
    assert (M.stored_share == 1) == (memory is None)
    assert_multiplies(M, dense, 1e-6)
    assert relative_error(dense.T @ probes(2000, 2), M.T @ probes(2000, 2)) < 1e-6
    down, across = (M.H @ np.eye(2000)[:, [5, 1999, 5]]).conj().T, M @ np.eye(len(y))[:, [7, -1]]
    for rows, cols, expected in (
        ([5, 1999, 5], slice(None), down),
        (slice(100, 400), [7, -1], across[100:400]),
        ([3], [], np.zeros((1, 0))),
    ):
        np.testing.assert_allclose(M.block(rows, cols), expected, atol=1e-11)
        np.testing.assert_allclose(M.H.block(cols, rows), expected.conj().T, atol=1e-11)


def test_a_kernel_with_separate_targets_carries_both_sets():
    K = kernel_matrix(cloud("plane", 2500), cloud("plane", 4000, 1) + 0.3, "log")
    assert_multiplies(multipole(K, rng=0, memory="16MB"), K.to_dense(), 1e-6)


def test_single_precision_is_kept():
    K = kernel_matrix(cloud("plane", 2000).astype("f4"), kernel="log")
    M = multipole(K, tol=1e-5, rng=0)
    assert (M.dtype, (M @ np.ones(2000, "f4")).dtype) == ("f4", "f4")
    assert_multiplies(M, K.to_dense(), 1e-5)


def test_a_close_pair_does_not_excuse_the_other_rows():
    x = cloud("plane", 3000)
    x[1] = x[0] + 1e-12
    K = kernel_matrix(x, kernel="coulomb")
    assert relative_error((K @ probes(3000))[2:], (multipole(K, rng=0) @ probes(3000))[2:]) < 1e-6


def test_entries_read_grow_linearly():
    def read(n):
        K = kernel_matrix(cloud("plane", n), kernel=lambda r: np.exp(-r))
        return multipole(K, tol=1e-4, rng=0, check="sampled-rows").report.entries_read

    assert read(24_000) < 4.8 * read(6000)


@pytest.mark.parametrize("n", [1, 2, 150, 1500])
def test_what_does_not_compress_is_kept_whole(n):
    dense = np.random.default_rng(0).standard_normal((n, n))
    assert_multiplies(multipole(dense, points=np.arange(n), rng=0), dense, 1e-13)


def test_zeros_and_a_single_place():
    assert not (multipole(np.zeros((500, 500)), points=np.arange(500)) @ np.ones(500)).any()
    K = kernel_matrix(np.zeros((500, 2)), nugget=1.0)
    assert multipole(K) @ np.ones(500) == pytest.approx(501)


def test_a_distant_entry_is_repaired_or_warned_of():
    x = np.linspace(0, 1, 1500)
    dense = np.exp(-abs(x[:, None] - x))
    dense[100, 1400] += 1
    assert multipole(dense, points=x, rng=0).block([100], [1400]) == pytest.approx(dense[100, 1400])
    with pytest.warns(sla.AccuracyWarning, match="irregular"):
        M = multipole(dense, points=x, skeletons="cross", rng=0)
    assert M.report.error == pytest.approx(1 / np.linalg.norm(dense), rel=0.6)


def test_the_default_repairs_what_its_check_finds_and_another_is_only_checked():
    @attrs.frozen
    class Strict:
        def estimate(self, matrix, approximation, rng):
            seen = sla.registry.estimators.create("full").estimate(matrix, approximation, rng)
            return attrs.evolve(seen, error=20 * seen.error)

    K = kernel_matrix(cloud("plane", 1500), kernel="log")
    assert_multiplies(multipole(K, check=Strict(), rng=0), K.to_dense(), 1e-7)
    with pytest.warns(sla.AccuracyWarning):
        multipole(K, check=Strict(), skeletons="cross", rng=0)


@pytest.mark.parametrize("sampler", ["maxvol", "leverage-exactly"])
def test_the_papers_cross_and_its_samplers(sampler):
    K = kernel_matrix(cloud("plane", 1500), kernel="log")
    M = multipole(K, tol=1e-4, skeletons={"name": "cross", "sampler": sampler}, rng=0)
    assert_multiplies(M, K.to_dense(), 1e-4)
    assert np.array_equal(M.report.stack.run(K) @ probes(1500), M @ probes(1500))


@pytest.mark.parametrize("name", skeletonizers.names())
@pytest.mark.parametrize("error", [1e-2, 1e-6, 2e-8, 1e-13])
@pytest.mark.parametrize("wave", [0, 5j])
def test_a_skeleton_meets_its_error_at_nearly_the_least_rank(name, error, wave):
    distances = np.linalg.norm(cloud("plane", 150)[:, None] - cloud("plane", 300) - [2, 0], axis=2)
    block = np.exp(wave * distances) / distances
    block /= np.linalg.norm(block)
    rows, weights = skeletonizers.create(name).skeletonize(block, error, np.random.default_rng(0))
    assert np.linalg.norm(block - weights @ block[rows]) <= 1.1 * error
    least = sla.linalg.truncation_rank(np.linalg.svd(block, compute_uv=False), error)
    assert len(rows) <= 1.3 * least + 2


@pytest.mark.parametrize("kernel", ["log", lambda r: np.exp(-r)])
def test_the_budget_bounds_the_peak(kernel):
    K, x = kernel_matrix(cloud("plane", 12_000), kernel=kernel), probes(12_000, 1)
    tracemalloc.start()
    M = multipole(K, rng=0, memory="40MB", check="sampled-rows")
    y = M @ x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6
    assert 0 < M.stored_share < 1
    assert relative_error(K.block(slice(300), slice(None)) @ x, y[:300]) < 1e-6


def test_a_recomputing_result_needs_its_matrix_again(tmp_path):
    K, x = kernel_matrix(cloud("plane", 5000), kernel="log"), probes(5000)
    M = multipole(K, rng=0, memory="16MB")
    M.save(tmp_path / "m")
    loaded = sla.load(tmp_path / "m")
    with pytest.raises(sla.InputError, match=r"attach\(A\)"):
        loaded @ x
    with pytest.raises(sla.InputError, match="away from that matrix"):
        loaded.attach(kernel_matrix(cloud("plane", 5000), kernel="log", length_scale=2))
    for twin in (loaded.attach(K), pickle.loads(pickle.dumps(M))):
        assert relative_error(M @ x, twin @ x) < 1e-14


@pytest.mark.parametrize("name", ["spans", "stored", "row_lines", "row_candidates", "row_shapes"])
@pytest.mark.parametrize("damage", [lambda a: a[:-1], lambda a: np.concatenate([a, a]) + 10**6])
def test_a_damaged_file_is_refused(name, damage, tmp_path):
    multipole(kernel_matrix(cloud("line", 600)), rng=0).save(tmp_path / "m.npz")
    arrays = dict(np.load(tmp_path / "m.npz"))
    np.savez(tmp_path / "m.npz", **arrays | {name: damage(arrays[name])})
    with pytest.raises(sla.InputError, match="damaged"):
        sla.load(tmp_path / "m.npz")


def systems(name):
    x = cloud("plane", 1200)
    if name == "unsymmetric":
        return lopsided(x, x) + 200 * np.eye(1200), x
    kernel, nugget = {"definite": ("matern32", 1e-2), "indefinite": ("thin-plate", 1e-3)}[name]
    return kernel_matrix(x, kernel=kernel, length_scale=0.1, nugget=nugget), None


@pytest.mark.parametrize("name", ["definite", "indefinite", "unsymmetric"])
def test_solves_agree_with_lapack(name):
    A, points = systems(name)
    M, dense = multipole(A, tol=1e-11, points=points, rng=0), sla.as_matrix(A).to_dense()
    b = dense @ probes(1200, 1) * [1, 0]
    for ours, theirs in ((M, dense), (M.H, dense.conj().T)):
        assert relative_error(b, theirs @ ours.solve(b, 1e-7, max_steps=150)) < 2e-7


def test_a_solve_warns_if_it_stops_short_or_magnifies_the_forms_error():
    A, b = systems("definite")[0], probes(1200, 1)[:, 0]
    with pytest.warns(sla.AccuracyWarning, match="stopped at"):
        multipole(A, rng=0).solve(b, max_steps=2)
    with pytest.warns(sla.AccuracyWarning, match="exact entries"):
        multipole(A, tol=1e-4, rng=0).solve(b)


def test_the_single_layer_equation_on_a_sphere_has_its_closed_form():
    n = 4000
    z, around = 1 - (2 * np.arange(n) + 1) / n, np.pi * (1 + 5**0.5) * np.arange(n)
    x = np.column_stack([np.sqrt(1 - z**2) * np.cos(around), np.sqrt(1 - z**2) * np.sin(around), z])
    own = 1 - kernel_matrix(x, kernel="coulomb", variance=1 / n) @ np.ones(n)
    M = multipole(kernel_matrix(x, kernel="coulomb", variance=1 / n, nugget=own), rng=0)
    harmonic = 3 * z**2 - 1  # of degree 2, and so of eigenvalue 1 / 5
    assert relative_error(5 * harmonic, M.solve(harmonic, max_steps=25)) < 2e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give `points`"),
        ({"points": np.ones(4)}, "Give `col_points`"),
        ({"points": np.ones(3), "col_points": np.ones(5)}, "Give 4 points"),
        ({"points": np.ones((4, 2)), "col_points": np.ones(5)}, "differ in dimension"),
        ({"points": [0, 1, 2, np.nan], "col_points": np.ones(5)}, "In points"),
        ({"points": np.ones(4), "col_points": np.ones(5), "memory": 100}, "Raise `memory`"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sla.InputError, match=message):
        multipole(np.ones((4, 5)), **arguments)


def test_the_plot_shows_near_blocks_on_the_diagonal():
    M = multipole(kernel_matrix(cloud("line", 2000), kernel="log"), rng=0)
    (image,) = (
        one.get_array()
        for axes in sublinalg_plots.plot(M).axes
        for one in axes.images
        if axes.get_ylabel() == "row" and "tree" in axes.get_xlabel()
    )
    assert image.mask.diagonal().all()
    assert 0 < image[0, -1] == image[-1, 0] <= M.rank


def test_threads_change_no_bit_and_never_call_a_function_from_another(monkeypatch):
    monkeypatch.setattr("sublinalg_multipole._nesting._LEAST_SHARED_WORK", 0)
    monkeypatch.setattr("sublinalg_multipole._nesting._LEAST_SUBTREE", 300)
    x, callers = cloud("plane", 3000), set()
    K, products = kernel_matrix(x, kernel="log"), []

    def block(rows, cols):
        callers.add(threading.get_ident())
        return K.block(rows, cols)

    for count in (1, 3):
        monkeypatch.setattr(sla.threads, "available", lambda count=count: count)
        products.append(multipole(K, rng=0) @ x)
    assert np.array_equal(*products)
    assert relative_error(K @ x, products[0]) < 1e-6
    multipole(sla.Matrix.from_function(block, K.shape, points=x), rng=0)
    assert callers == {threading.get_ident()}
