"""Each entry is computed once, survives a fault or a kill, and is paid for from the budget."""

import collections
import os
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist, squareform

import sublinalg as sla
from sublinalg_pairwise import pairwise, remembered, sweep

POINTS = np.random.default_rng(0).random((30, 3))
TABLE = cdist(POINTS, POINTS, "cityblock")


class Lookup:
    def __init__(self, table=TABLE):
        self.table, self.calls = table, collections.Counter()

    def __call__(self, i, j):
        self.calls[i, j] += 1
        return self.table[i, j]


@pytest.mark.parametrize(
    ("options", "distinct", "swapped"),
    [({}, 465, 6), ({"diagonal": 0}, 435, 6), ({"symmetric": False}, 900, 0)],
)
def test_no_pair_twice_however_it_is_read(options, distinct, swapped):
    D = pairwise(range(30), f := Lookup(), **options)
    assert D.evaluations == len(f.calls) == 0
    assert_array_equal(D.block([3, 3, 7], [7, 3, 20]), TABLE[np.ix_([3, 3, 7], [7, 3, 20])])
    assert_array_equal(D.blocks([[1], [2]], [[2], [1]]).ravel(), TABLE[[1, 2], [2, 1]])
    assert_array_equal(D.part([5, 1], slice(9)).to_dense(), TABLE[[5, 1], :9])
    assert_array_equal(D.diagonal(), 0)
    assert_allclose(D @ np.ones(30), TABLE.sum(axis=1))
    assert_array_equal(D.to_dense(), TABLE)
    assert max(f.calls.values()) == 1
    assert (D.evaluations, D.entries_read, len(f.calls)) == (distinct, distinct, distinct + swapped)


def test_objects_of_any_kind_and_their_labels():
    words = {"a": "kitten", "b": "sit", "c": {1, 2}}
    D = pairwise(words, lambda a, b: len(a) - 2 * len(b), others=["", "xy"])
    assert D.to_dense().tolist() == [[6, 2], [3, -1], [2, -2]]
    assert D.row_labels.tolist() == ["a", "b", "c"]
    frame = pd.DataFrame(POINTS, index=[f"p{k}" for k in range(30)])
    D = pairwise(frame, lambda a, b: abs(a - b).sum())
    assert_allclose(D.to_dense(), TABLE)
    assert D.col_labels[4] == "p4"


@pytest.mark.parametrize("name", ["braycurtis", "seuclidean", "mahalanobis"])
def test_a_named_metric_does_not_depend_on_the_block(name):
    D = pairwise(POINTS, name)
    D.block([0, 1, 2], [4, 5])
    assert_allclose(D.to_dense(), squareform(pdist(POINTS, name)), atol=1e-12)


def test_memory_follows_the_entries():
    tracemalloc.start()
    D = pairwise(range(200_000), lambda a, b: abs(a - b))
    assert D.block([199_999, 5], [0, 199_998]).tolist() == [[199_999, 1], [5, 199_993]]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 200_000


@pytest.mark.parametrize("fault", [ZeroDivisionError(), np.nan, "3", None, KeyboardInterrupt()])
def test_a_fault_names_its_pair_and_loses_nothing(fault):
    f, faults = Lookup(), [fault]

    def function(i, j):
        if (i, j) == (20, 4) and faults:
            if isinstance(given := faults.pop(), BaseException):
                raise given
            return given
        return f(i, j)

    D = pairwise(range(30), function, symmetric=False)
    is_stop = isinstance(fault, KeyboardInterrupt)
    kind, text = (KeyboardInterrupt, None) if is_stop else (sla.InputError, r"pair \(20, 4\)")
    with pytest.raises(kind, match=text):
        D.to_dense()
    assert D.evaluations == len(f.calls) == 4 * 30 + 20
    assert_array_equal(D.to_dense(), TABLE)
    assert max(f.calls.values()) == 1


def test_a_false_symmetry_is_refused_before_much_is_spent():
    D = pairwise(range(30), f := Lookup(TABLE + np.tri(30) / 100))
    for _ in range(2):
        with pytest.raises(sla.InputError, match="not symmetric"):
            D.to_dense()
    assert len(f.calls) <= 12


def test_workers_take_lambdas_and_report_progress_and_faults():
    events = []

    class Observer:
        @sla.hooks.hookimpl
        def sublinalg_progress(self, event):
            events.append(event)

    with sla.hooks.using(Observer()):
        processes = pairwise(range(20), lambda a, b: os.getpid(), symmetric=False, workers=2)
        assert os.getpid() not in processes.to_dense()
    assert (events[-1].stage, events[-1].fraction) == ("400 entries computed", 1)
    D = pairwise(range(20), lambda a, b: 1 / (a + 20 * b - 390), symmetric=False, workers=2)
    with pytest.raises(sla.InputError, match=r"pair \(10, 19\).*ZeroDivisionError"):
        D.to_dense()
    assert D.evaluations >= 300
    assert_allclose(D.block(slice(None), [3])[:, 0], 1 / (np.arange(20) - 330))


def test_joblib_chooses_the_workers():
    with joblib.parallel_config("threading"):
        assert_array_equal(pairwise(range(30), f := Lookup(), workers=2).to_dense(), TABLE)
    assert len(f.calls) == 465 + 6


@pytest.mark.parametrize("hermitian", [True, False])
def test_a_block_function_is_asked_only_for_what_is_new(hermitian):
    A = (TABLE + 1j * np.subtract.outer(POINTS[:, 0], POINTS[:, 0])).astype(np.complex64)
    asked = np.zeros(A.shape, int)

    def block(i, j):
        np.add.at(asked, np.ix_(i, j), 1)
        return A[np.ix_(i, j)]

    R = remembered(sla.Matrix.from_function(block, A.shape, dtype=A.dtype, hermitian=hermitian))
    assert_array_equal(R.block([9, 2, 9], slice(4, 12)), A[[9, 2, 9], 4:12])
    assert_array_equal(R.to_dense(), A)
    assert (R.dtype, asked.max(), asked.sum()) == (A.dtype, 1, 471 if hermitian else 900)


def test_reading_beyond_the_budget_is_refused_before_it_starts():
    D = pairwise(range(30), f := Lookup(), budget=0.5)
    for read in (D.to_dense, lambda: D @ np.ones(30), lambda: sla.approximate(D, check="full")):
        with pytest.raises(sla.InputError, match="budget of 217"):
            read()
    assert len(f.calls) <= 12


def test_a_cache_resumes_after_damage_anywhere(tmp_path):
    path = tmp_path / "cache"
    pairwise(range(30), Lookup(), cache=path).block(slice(None), slice(20))
    data = path.read_bytes()
    start = data.index(b"\n") + 1
    cuts = [
        data[:end] for end in [start, start + 9, start + 30, *range(start + 99, len(data), 701)]
    ]
    flipped = [data[:at] + bytes([data[at] ^ 64]) + data[at + 1 :] for at in (start + 14, -3)]
    for damaged in [*cuts, *flipped, data]:
        path.write_bytes(damaged)
        D = pairwise(range(30), f := Lookup(), cache=path)
        kept = D.evaluations
        assert_array_equal(D.to_dense(), TABLE)
        assert len(f.calls) <= 465 - kept + 6
        assert pairwise(range(30), f, cache=path).evaluations == 465
    assert kept == 465 - 55


def test_a_cache_survives_a_kill(tmp_path):
    code = (
        "import os, sys; from sublinalg_pairwise import pairwise\n"
        "f = lambda a, b: os._exit(9) if b == 25 else a - b\n"
        "pairwise(range(30), f, symmetric=False, cache=sys.argv[1]).to_dense()"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "c"]).returncode == 9
    D = pairwise(range(30), lambda a, b: a - b, symmetric=False, cache=tmp_path / "c")
    assert 0 < D.evaluations <= 750
    assert_array_equal(D.to_dense(), np.subtract.outer(range(30), range(30)))


def test_a_cache_refuses_what_is_not_its_own(tmp_path):
    path, f = tmp_path / "cache", lambda a, b: abs(a - b).sum()
    pairwise(POINTS, f, cache=path).to_dense()
    data = path.read_bytes()
    assert pairwise(list(POINTS.copy()), f, cache=path).evaluations == 465
    for other, text in [
        (lambda: pairwise(POINTS[::-1], f, cache=path), "differs in its items"),
        (lambda: pairwise(POINTS, f, symmetric=False, cache=path), "its symmetry"),
        (lambda: pairwise(POINTS, "euclidean", cache=path), "another function"),
        (lambda: sweep(np.sin, POINTS, cache=path), "its kind"),
    ]:
        with pytest.raises(sla.InputError, match=text):
            other()
        assert path.read_bytes() == data
    newer = data.replace(b'"format_version": 1', b'"format_version": 2')
    for content, text in [(newer, "format version 2"), (b"a,b\n1,2\n", "other kind of file")]:
        path.write_bytes(content)
        with pytest.raises(sla.InputError, match=text):
            pairwise(POINTS, f, cache=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: pairwise([], min), "at least one"),
        (lambda: pairwise([1], 3), "must take two items"),
        (lambda: pairwise(POINTS, "bray"), "Name a metric"),
        (lambda: pairwise(["a", "b"], "cosine"), "real numbers"),
        (lambda: pairwise([[0, 0], [1, 1]], "cosine").to_dense(), r"pair \(\d, \d\)"),
        (lambda: pairwise([1], min, budget=-1), "budget must"),
        (lambda: pairwise([1], min, workers=0), "workers must"),
        (lambda: pairwise([1], min, others=[2], diagonal=0), "diagonal must"),
        (lambda: pairwise([1], min, cache="no/such/folder"), "folder that exists"),
        (
            lambda: remembered(sla.Matrix.from_function(divmod, (3, 2), dtype=float)).to_dense(),
            r"block from entry \(0, 0\).*ValueError",
        ),
        (lambda: sweep(np.ones, [2, 2, 3]).to_dense(), "parameter 2.*before 2"),
        (lambda: sweep(np.ones, [2, 2], budget=0.1), "less than one"),
    ],
)
def test_bad_input(make, text):
    with pytest.raises(sla.InputError, match=text):
        make()
