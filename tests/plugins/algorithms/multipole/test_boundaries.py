"""`multipole` on graded meshes and sums, and `evaluate`, against dense sums."""

import attrs
import numpy as np
import pytest
import scipy.sparse

import sublinalg as sla
from sublinalg_kernels import kernel_matrix
from sublinalg_multipole import _evaluation, multipole

from boundaries import graded_square, star

RNG = np.random.default_rng(0)


def relative_error(exact, found):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(("halvings", "power"), [(16, 0), (30, 0.5)])
def test_a_graded_mesh_needs_no_repair(halvings, power):
    """The kernel vanishes along each edge, and the weights span many orders."""
    x, normals, weights = graded_square(halvings)
    K = kernel_matrix(x, kernel="log", normals=normals, weights=weights ** (1 - power))
    K, probes = K.affine(row_scales=weights**power), RNG.standard_normal((len(x), 4))
    assert relative_error(K @ probes, multipole(K, tol=1e-10, check=None, rng=0) @ probes) < 1e-10


def test_a_sparse_term_is_kept_exact_and_saved(tmp_path):
    K = kernel_matrix(RNG.random(1500), kernel="log")
    A = (2j * (K + scipy.sparse.csr_array(([50.0], ([3], [900])), K.shape))).T
    M, q = multipole(A, check="sampled-rows", rng=0), RNG.standard_normal(1500)
    M.save(tmp_path / "m.npz")
    loaded, dense = sla.load(tmp_path / "m.npz").attach(A), A.to_dense()
    loaded._form = attrs.evolve(loaded._form, stored=loaded._form.stored[:0])  # as when it is large
    assert relative_error(dense @ q, loaded @ q) < 1e-6
    assert relative_error(dense.conj().T @ q, loaded.H @ q) < 1e-6
    assert loaded.block([900], [3]) == pytest.approx(dense[900, 3])


def test_rows_that_a_sparse_factor_combines_have_a_place():
    K = kernel_matrix(np.linspace(0, 1, 2000), kernel="log")
    A, q = scipy.sparse.kron(scipy.sparse.eye(1000), [[1, 2]]) @ K, RNG.standard_normal(2000)
    M = multipole(A, rng=0)
    assert relative_error(A @ q, M @ q) < 1e-6
    assert M.summary()["product_share"] < 0.3


def by_numpy(targets, x, q):
    offsets = targets[:, None] - x
    squares = np.einsum("ijk,ijk->ij", offsets, offsets)
    squares[squares == 0] = 1
    return np.log(squares) / 2 @ q, np.einsum("ijk,j...->ik...", offsets / squares[..., None], q)


@pytest.fixture(scope="module")
def plane():
    x = RNG.random((6000, 2))
    return x, multipole(kernel_matrix(x, kernel="log", nugget=3), rng=0)


def assert_evaluates(M, x, targets, tol=1e-6):
    q = np.column_stack([np.random.default_rng(1).standard_normal(len(x)), np.ones(len(x))])
    found = M.evaluate(q, targets, gradient=True, tol=tol)
    value, *slopes = (field @ q for field in M._matrix.fields(targets, gradient=True))
    exact = value, np.stack(slopes, axis=1)
    plain = by_numpy((x if targets is None else targets)[-9:], x, q)
    np.testing.assert_allclose(value[-9:], plain[0] + (3 * q[-9:] if targets is None else 0))
    np.testing.assert_allclose(exact[1][-9:], plain[1])
    for ours, truth, k in ((a, b, k) for a, b in zip(found, exact, strict=True) for k in (0, 1)):
        assert relative_error(truth[..., k], ours[..., k]) < tol


TARGETS = {
    "sources": None,
    "few": RNG.random((30, 2)) * 9,
    "inside": RNG.random((3000, 2)),
    "around": RNG.random((3000, 2)) * 3 - 1,
    "five outside": np.vstack([RNG.random((3000, 2)), 3 + RNG.random((5, 2)) / 100]),
}


@pytest.mark.parametrize("name", TARGETS)
def test_values_and_gradients_without_a_new_set_up(plane, name, monkeypatch):
    monkeypatch.delattr(_evaluation, "built")
    assert_evaluates(plane[1], plane[0], TARGETS[name])


def test_new_targets_take_a_part_of_the_entries(plane, tmp_path):
    (x, M), targets = plane, plane[0][::-1, ::-1]
    M.save(tmp_path / "m.npz")
    with pytest.raises(sla.InputError, match="attach"):
        sla.load(tmp_path / "m.npz").evaluate(x[:, 0], targets)
    counts = []

    def counted(r):
        counts.append(r.size)
        return np.log(r)

    K = kernel_matrix(x, kernel=counted, skip_coincident=True, nugget=3)
    loaded, _ = sla.load(tmp_path / "m.npz").attach(K), counts.clear()
    assert (
        relative_error(
            by_numpy(targets[:99], x, x[:, 0])[0], loaded.evaluate(x[:, 0], targets)[:99]
        )
        < 1e-6
    )
    assert sum(counts) < 0.5 * len(x) * len(targets)
    with pytest.raises(sla.InputError, match="`profile"):
        loaded.evaluate(x[:, 0], gradient=True)


def test_new_skeletons_where_direct_sums_would_take_longer(plane, monkeypatch):
    monkeypatch.setitem(_evaluation._SET_UP, True, 100)
    assert_evaluates(plane[1], plane[0], TARGETS["around"], 1e-9)
    with pytest.warns(sla.AccuracyWarning, match="rounding"):
        plane[1].evaluate(np.ones(6000), TARGETS["around"][:1000] + 5, tol=1e-17)


def test_a_dirichlet_problem_is_solved_inside():
    x, normals, weights = star(1500)
    layer = kernel_matrix(x, kernel="log", normals=normals, weights=weights) / (2 * np.pi)
    M = multipole(layer + scipy.sparse.diags_array(1 - layer @ np.ones(1500)), tol=1e-11, rng=0)
    inside = 0.6 * (RNG.random((1000, 2)) - 0.5)
    values, gradients = M.evaluate(M.solve(x.prod(axis=1), 1e-11), inside, gradient=True)
    np.testing.assert_allclose(values, inside.prod(axis=1), atol=1e-9)
    np.testing.assert_allclose(gradients, inside[:, ::-1], atol=1e-8)


def test_a_matrix_without_a_kernel_has_values_at_its_rows_alone():
    x = np.linspace(0, 1, 900)
    M = multipole(dense := np.exp(-np.abs(x[:, None] - x)), points=x, rng=0)
    assert relative_error(dense @ x, M.evaluate(x)) < 1e-6
    with pytest.raises(sla.InputError, match="kernel_matrix"):
        M.evaluate(x, x + 1)
