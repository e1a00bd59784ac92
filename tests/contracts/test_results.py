"""Every result goes through `save`, `load` and `pickle` whole, and knows when it was derived."""

import copy
import pickle

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg import testing

from support import gaussian, hilbert

SQUARE = hilbert(150, 150) + np.eye(150) / 1000
LABELLED = sla.as_matrix(SQUARE * (1 + 1j)).with_metadata(col_labels=map(hex, range(150)))


def remote():
    local = sla.approximate(SQUARE, rank=3, rng=0)
    u, s, vh = local.svd()
    return sla.remote.RemoteLowRank(dask.array.from_array(u, 50), s, vh).with_report(local.report)


MATRICES = {
    "svd": lambda: sla.approximate(SQUARE, rank=3, rng=0),
    "factors": lambda: sla.LowRank(gaussian((9, 2), "complex64"), gaussian((2, 5), "float32")),
    "cur": lambda: sla.cur(LABELLED, rank=3, rng=0),
    "hss": lambda: sla.hierarchical(SQUARE, rng=0),
    "multipole": lambda: sla.Stack("multipole", rng=0).run(SQUARE, points=np.arange(150)),
    "a subclass": lambda: sla.approximate(SQUARE, rank=3, algorithm="pivoted-cholesky", rng=0),
    "remote": remote,
}
RESULTS = MATRICES | {
    "solution": lambda: sla.Stack("lstsq", target="0x3", rng=0).run(LABELLED),
    "regression": lambda: sla.Stack("regress", target="0x3", ridge=1.0).run(LABELLED),
    "pca": lambda: sla.Stack("pca", rank=2).run(LABELLED),
    "eigenpairs": lambda: sla.Stack("eigh", rank=2).run(SQUARE),
    "coordinates": lambda: sla.Stack("coordinates", metric="cityblock").run(SQUARE),
    "kriging": lambda: sla.Stack("krige", coordinates="0,1").run(gaussian((40, 3))),
    "band": lambda: sla.registry.tasks.get("band").run(SQUARE),
    "components": lambda: sla.Stack("centred", rank=2, without=["0x3"]).run(LABELLED),
}


def test_the_table_has_every_kind(toy):
    assert set(sla.registry.results.names()) <= RESULTS.keys()


@pytest.mark.parametrize("name", RESULTS)
def test_saving(name, toy, tmp_path):
    result = RESULTS[name]()
    testing.check(result)
    result.save(tmp_path / "result")
    for twin in (
        sla.load(tmp_path / "result"),
        pickle.loads(pickle.dumps(result)),
        copy.copy(result),
    ):
        assert (twin.kind, twin.report) == (result.kind, result.report)
        if name in MATRICES:
            x = np.ones(result.shape[1])
            assert_allclose(twin @ x, result.to_dense() @ x, rtol=1e-5)


@pytest.mark.parametrize("name", sorted(MATRICES.keys() - {"factors"}))
@pytest.mark.parametrize("side", ["T", "H"])
def test_a_transpose_keeps_its_error_and_has_no_stack(name, side):
    result = MATRICES[name]()
    derived = getattr(result, side).report
    assert (derived.error, derived.task) == (result.report.error, None)
    with pytest.raises(sla.InputError, match="no stack"):
        derived.stack  # noqa: B018


def test_a_subclass_may_use_the_name_kind_for_itself(tmp_path):
    class Modes(sla.LowRank):
        def __init__(self):
            super().__init__([[1], [2]], [[3]])
            self.kind = "modes"

    Modes().save(tmp_path / "modes")
    assert sla.load(tmp_path / "modes").to_dense().tolist() == [[3], [6]]
