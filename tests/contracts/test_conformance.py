"""Everything registered keeps its protocol, and components that do not are caught."""

import importlib

import attrs
import h5py
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import scipy.io
import scipy.linalg
import xarray
import zarr

import sublinalg as sla
from sublinalg import testing
from sublinalg._plugins import discovery
from sublinalg.protocols import ErrorEstimate

EVERYTHING = [
    pytest.param(kind, name, id=name)
    for kind in sla.registry.kinds().values()
    for name in kind.names()
]


@pytest.mark.parametrize(("kind", "name"), EVERYTHING)
def test_registered_components(kind, name):
    component = kind.create(name)
    if kind.kind in sla.registry.__all__:  # the kinds of plugins have no such declaration
        assert isinstance(component.sublinear, bool)
    testing.check(component)


@attrs.frozen
class FaultyDrawn:
    array: np.ndarray
    fault: str

    @property
    def shape(self):
        return self.array.shape

    @property
    def support(self):
        return np.arange(len(self.array))[:: -1 if self.fault == "support" else 1]

    def apply(self, block):
        result = block @ (self.array.conj() if self.fault == "adjoint" else self.array)
        if self.fault == "input_untouched":
            block *= 2
        if self.fault == "scale_invariance":
            result[np.abs(result) < 1e-100] = 0
        return 1.01 * result if self.fault == "dense_agreement" else result

    def to_dense(self):
        return self.array

    def columns(self, indices):
        indices = np.sort(indices) if self.fault == "columns" else indices
        return FaultyDrawn(self.array[:, indices], self.fault)


def source_of_chance(fault, rng):
    return np.random.default_rng() if fault == "seeds" else rng


@attrs.frozen
class Faulty:
    fault: str

    @property
    def sublinear(self):
        return self.fault == "declared_sublinearity"


class FaultyMultiplier(Faulty):
    def draw(self, shape, dtype, rng):
        phases = source_of_chance(self.fault, rng).random(shape)
        array = np.exp(6j * phases) if dtype.kind == "c" else phases
        return FaultyDrawn(array if self.fault == "dtypes" else array.astype(dtype), self.fault)


class FaultySampler(Faulty):
    def select(self, tall, count, rng):
        count = max(count // 2, 1) if self.fault == "count" else count
        indices = source_of_chance(self.fault, rng).choice(len(tall), count, replace=False)
        scales = np.full(count, np.sqrt(len(tall) / count))
        if self.fault == "input_untouched":
            tall.sort(axis=0)
        if self.fault == "scale_invariance" and np.abs(tall).max() < 1e-100:
            indices = np.arange(count)
        if self.sublinear:
            np.ones((len(tall), len(tall)), bool)
        indices = indices + (self.fault == "indices_and_scales")
        return indices, scales**2 if self.fault == "dense_agreement" else scales


class FaultyAlgorithm(Faulty):
    def approximate(self, matrix, goal, rng):
        width = goal.fixed_rank("faulty") - (self.fault == "dense_agreement")
        probes = source_of_chance(self.fault, rng).standard_normal((matrix.shape[1], width))
        sketch = matrix @ (probes if self.fault == "dtypes" else probes.astype(matrix.dtype))
        if self.fault == "scale_invariance":
            sketch[np.abs(sketch) < 1e-100] = 0
        if self.fault == "input_untouched":
            matrix._source.array[0] *= 2
        basis = np.linalg.qr(sketch)[0]
        right = matrix.rmatmat(basis).T
        return sla.LowRank(basis, right if self.fault == "adjoint" else right.conj())


class FaultyEstimator(Faulty):
    def estimate(self, matrix, approximation, rng):
        probes = source_of_chance(self.fault, rng).standard_normal((matrix.shape[0], 20))
        exact, ours = matrix.rmatmat(probes), approximation.rmatmat(probes)
        missed = sla.linalg.norm(exact - (ours.conj() if self.fault == "adjoint" else ours))
        size = 1.0 if self.fault == "scale_invariance" else sla.linalg.norm(exact)
        if size == 0:
            return ErrorEstimate(error=float(self.fault == "zero_matrix"))
        noise = 1 + (self.fault == "seeds") * probes[0, 0] / 100
        return ErrorEstimate(
            error=0.0 if self.fault == "dense_agreement" else noise * missed / size
        )


class FaultyInput(Faulty):
    def generate(self, rng=None):
        rng = source_of_chance(self.fault, np.random.default_rng(rng))
        if self.fault == "dense_agreement":
            return sla.Matrix.from_function(lambda i, j: rng.random((len(i), len(j))), (9, 9))
        return sla.as_matrix(rng.random((9, 9)))


COMMON = "dense_agreement seeds declared_sublinearity"
FAULTS = {
    FaultyMultiplier: f"{COMMON} support columns adjoint dtypes scale_invariance input_untouched",
    FaultySampler: f"{COMMON} indices_and_scales count scale_invariance input_untouched",
    FaultyAlgorithm: f"{COMMON} adjoint dtypes scale_invariance input_untouched",
    FaultyEstimator: f"{COMMON} adjoint zero_matrix scale_invariance",
    FaultyInput: COMMON,
}


@pytest.mark.parametrize(
    ("kind", "fault"),
    [(kind, fault) for kind, faults in FAULTS.items() for fault in faults.split()],
)
def test_each_check_rejects_its_fault(kind, fault):
    (check,) = [one for one in testing.checks(kind(fault)) if str(one).endswith(f"-{fault}")]
    with pytest.raises(testing.ConformanceError, match=fault) as caught:
        check()
    assert isinstance(caught.value.__cause__, testing.ConformanceError)  # a verdict, not a crash


@pytest.mark.parametrize("kind", FAULTS)
def test_without_their_faults_they_pass(kind):
    testing.check(kind("none"))


def test_mutable_options_and_the_global_generator_are_rejected():
    @attrs.define
    class Sloppy:
        n: int = 3

        def generate(self, rng=None):
            np.random.random()  # noqa: NPY002
            return sla.as_matrix(np.eye(self.n))

    with pytest.raises(testing.ConformanceError, match=r"(?s)n can be changed.*global generator"):
        testing.check(Sloppy())
    with pytest.raises(sla.InputError, match="Give an instance"):
        testing.check(Sloppy)


def rejections(subject, *example, **arguments):
    """The names of the checks that fail."""
    names = []
    for one in testing.checks(subject, *example, **arguments):
        try:
            one()
        except testing.ConformanceError:
            names.append(str(one).rpartition("-")[2])
    return names


@pytest.mark.parametrize(
    ("rank_for", "check", "declaration"),
    [
        (lambda goal: 2 * goal.fixed_rank("wide"), "rank_cap", "oversampled"),
        (lambda goal: goal.rank or 10, "tolerance", "fixed_rank"),
        (lambda goal: goal.rank or 50, "tolerance", "fixed_rank"),
        (lambda goal: goal.rank + 0, "tolerance", "fixed_rank"),
    ],
    ids=["too wide", "too rough", "needlessly fine", "TypeError"],
)
def test_an_algorithm_keeps_to_its_goal_or_declares_otherwise(rank_for, check, declaration):
    @attrs.frozen
    class Truncated:
        def approximate(self, matrix, goal, rng):
            u, s, vh = sla.linalg.svd(matrix.to_dense())
            return sla.LowRank((u * s)[:, : rank_for(goal)], vh[: rank_for(goal)])

    assert rejections(Truncated()) == [check]
    setattr(Truncated, declaration, True)
    assert rejections(Truncated()) == []


def test_a_random_sampler_scales_or_declares_otherwise():
    @attrs.frozen
    class Uniform:
        def select(self, tall, count, rng):
            return rng.choice(len(tall), count, replace=False), np.ones(count)

    assert rejections(Uniform()) == ["dense_agreement"]
    Uniform.unscaled = True
    assert rejections(Uniform()) == []


@pytest.mark.parametrize(
    ("changes", "check"),
    [
        ({"diagonal": lambda self: np.ones(9)}, "blocks"),
        ({"product": lambda self, x, adjoint: self.column[:, None] * x}, "products"),
        ({"sketch": lambda self, *_: (np.zeros((9, 3)), 0)}, "sketches"),
        ({"tiles": lambda self, dtype: [(slice(0, 9), slice(0, 8))]}, "whole_passes"),
        ({"traits": sla.sources.Traits(hermitian=True)}, "declared_traits"),
    ],
)
def test_a_faulty_source(toy, changes, check):
    assert check in rejections(type("Faulty", (toy.Circulant,), changes)(np.arange(9.0)))


def test_a_faulty_result_task_and_format(toy, tmp_path, monkeypatch):
    (tmp_path / "a.circ").write_bytes(toy.MAGIC + np.ones(9).tobytes())
    band = toy.KeepBand.run(np.eye(5))
    patches = [
        (toy.Band, "from_saved", lambda h, a, r: toy.Band(2 * a["entries"], 1, r), band, "saving"),
        (toy.Band, "with_report", lambda self, report: self, band, "with_report"),
        (toy.ByEntries, "read_band", lambda *_: np.ones((96, 3)), toy.KeepBand, "counts"),
        (
            toy.ByEntries,
            "read_band",
            lambda *_: np.random.default_rng().random((96, 3)),
            toy.KeepBand,
            "repeats",
        ),
        (toy.CirculantFormat, "recognizes", lambda *_: True, toy.CirculantFormat(), "opens"),
        (
            toy.CirculantFormat,
            "open",
            lambda _, p, v: sla.as_matrix([[p.read_bytes()[70]]]),
            toy.CirculantFormat(),
            "damage",
        ),
    ]
    for owner, name, faulty, subject, check in patches:
        example = [tmp_path / "a.circ"] if owner is toy.CirculantFormat else []
        assert rejections(subject, *example) == []
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, faulty)
            assert check in rejections(subject, *example)


@pytest.mark.parametrize(
    ("name", "function", "check"),
    [
        ("sublinalg_open_matrix", lambda source: sla.as_matrix([[1]]), "passes_on_strangers"),
        ("sublinalg_progress", lambda event: event.fraction + 1, "passes_on_strangers"),
        ("sublinalg_progres", lambda event: None, "passes_on_strangers"),
        ("sublinalg_multiply", lambda a, x: a.conj() @ x, "products"),
        ("sublinalg_multiply", lambda a, x: np.nan_to_num(a @ x), "products"),
        ("sublinalg_multiply_gram", lambda a, x: a.T @ (a @ x), "products"),
        ("sublinalg_evaluator", lambda: lambda matrix: object(), "evaluator"),
    ],
)
def test_a_faulty_hook(name, function, check):
    plugin = type("Plugin", (), {name: staticmethod(sla.hooks.hookimpl(function))})()
    assert check in rejections(plugin)


@pytest.mark.parametrize("name", discovery.discover("sublinalg"))
def test_registered_hooks(name):
    (entry,) = discovery.discover("sublinalg")[name]
    testing.check(importlib.import_module(entry.module))


@pytest.mark.parametrize("name", sla.registry.tasks.names())
def test_registered_tasks(name):
    needs = {"lstsq": {"tol": 0.1}, "multipole": {"points": np.arange(200)}}
    needs["coordinates"] = {"metric": "cityblock"}
    examples = {
        "multipole": scipy.linalg.hilbert(200),
        "regress": np.sin(np.outer(range(200), range(1, 21))),
    }
    example = {"example": examples[name]} if name in examples else {}
    testing.check(sla.registry.tasks.get(name), **needs.get(name, {}), **example)


def write_hdf5(path, dense):
    with h5py.File(path, "w") as file:
        file["a"] = dense


def write_octave(path, dense):
    head = "Created by Octave\nname: a\ntype: matrix\nrows: {}\ncolumns: {}".format(*dense.shape)
    np.savetxt(path, dense, header=head)


WRITERS = {
    "csv": lambda path, dense: np.savetxt(path, dense, delimiter=","),
    "hdf5": write_hdf5,
    "matlab": lambda path, dense: scipy.io.savemat(path, {"a": dense}),
    "matrix-market": scipy.io.mmwrite,
    "netcdf": lambda path, dense: xarray.DataArray(dense).to_netcdf(path, engine="scipy"),
    "npy": np.save,
    "npz": np.savez,
    "parquet": lambda path, dense: pd.DataFrame(dense, columns=list("abc")).to_parquet(path),
    "octave": write_octave,
    "safetensors": lambda path, dense: safetensors.numpy.save_file({"a": dense}, path),
    "xlsx": lambda path, dense: pd.DataFrame(dense, columns=list("abc")).to_excel(path),
    "zarr": lambda path, dense: zarr.create_array(path, data=dense),
}


@pytest.mark.parametrize("name", sla.registry.formats.names())
def test_registered_formats(name, tmp_path):
    one, dense = sla.registry.formats.create(name), np.arange(15.0).reshape(5, 3) / 7
    WRITERS[name](path := tmp_path / "".join(["a", *one.suffixes[:1]]), dense)
    testing.check(one, path)
    testing.check(sla.as_matrix(path), dense)
