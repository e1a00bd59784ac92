import textwrap

import attrs
import numpy as np
import pytest

import sublinalg as sla

from support import hilbert, relative_error

GOOD = """
    import attrs

    @attrs.frozen
    class Thing:
        size: int = 1

        def generate(self, rng=None):
            return self.size
"""


@pytest.fixture
def install(install):
    """Puts a distribution with one entry point on the path, and returns the registry of inputs."""

    def add(distribution, entry, source=None, group="sublinalg.inputs"):
        install(
            distribution, {group: dict([entry.split(" = ")])}, source and textwrap.dedent(source)
        )
        return sla.registry.inputs

    return add


def test_a_stranger_s_plugin_is_found(install):
    inputs = install("stranger", "thing = stranger:Thing", GOOD)
    assert inputs.provider("thing") == "stranger"
    assert inputs.create("thing", size=3).generate() == 3


def test_identical_duplicates_merge(install):
    install("original", "thing = original:Thing", GOOD)
    inputs = install("bundled", "thing = original:Thing")
    assert inputs.names().count("thing") == 1
    assert inputs.create("thing").generate() == 1


def test_a_conflict_names_both_distributions(install):
    install("first", "thing = first:Thing", GOOD)
    inputs = install("second", "thing = second:Thing", GOOD)
    with pytest.raises(sla.PluginError, match=r"first .* and second"):
        inputs.create("thing")
    assert inputs.create("shaw").n == 1000


def test_a_broken_plugin_breaks_only_itself(install):
    inputs = install("broken", "thing = broken:Thing", "raise RuntimeError('no luck')")
    assert "thing" in inputs.names()
    with pytest.raises(sla.PluginError, match=r"from broken .*no luck"):
        inputs.create("thing")
    assert inputs.create("shaw").n == 1000


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("crashing", "raise RuntimeError('no luck')"),
        (
            "misspelt",
            "import sublinalg\n@sublinalg.hooks.hookimpl\ndef sublinalg_progres(event): 1",
        ),
    ],
)
def test_a_broken_hook_plugin_breaks_only_itself(install, name, source, tmp_path):
    install(name, f"{name} = {name}", source, group="sublinalg")
    np.save(tmp_path / "h.npy", hilbert())
    with pytest.warns(RuntimeWarning, match=name):
        assert sla.approximate(tmp_path / "h.npy", rank=2, rng=0).rank == 2


def test_unknown_names_list_the_near_matches():
    with pytest.raises(sla.InputError, match=r"Did you mean 'gravity'\? Available: baart, "):
        sla.registry.inputs.create("gravty")
    with pytest.raises(sla.InputError, match=r"no option 'kernal'. Did you mean 'kernel'"):
        sla.registry.inputs.create("two-cubes", kernal="log")
    with pytest.raises(sla.InputError, match="Did you mean 'gaussian'"):
        sla.registry.inputs.create("two-cubes", kernel="gausian")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"n": 3}, "no 'name'"),
        ({"name": ["shaw"]}, "Unknown input"),
        ("os:system", "Unknown input"),
        (sla.registry.inputs.get("shaw"), "an instance"),
        (3, "cannot serve"),
    ],
)
def test_bad_specifications(spec, message):
    with pytest.raises(sla.InputError, match=message):
        sla.registry.inputs.resolve(spec)


def test_nesting_is_limited():
    spec = {"name": "shaw"}
    spec["n"] = [spec]
    with pytest.raises(sla.InputError, match="32 levels"):
        sla.registry.inputs.resolve(spec)


def test_register_refuses_a_taken_name(register):
    with pytest.raises(sla.InputError, match="taken by sublinalg"):
        sla.registry.inputs.register("shaw", dict)
    register("inputs", "no-method", object)
    with pytest.raises(sla.PluginError, match="lacks the method generate"):
        sla.registry.inputs.create("no-method")


@attrs.frozen
class EveryNth:
    """A multiplier that picks columns, and a sampler that picks rows, at a fixed stride."""

    step: int = 1

    def draw(self, shape, dtype, rng):
        return Picked(shape, np.arange(shape[1]) * self.step)

    def select(self, tall, count, rng):
        return np.arange(count) * self.step, np.ones(count)


@attrs.frozen
class Picked:
    shape: tuple
    support: np.ndarray

    def apply(self, block):
        return block


@attrs.frozen
class Composed:
    multiplier = sla.registry.multipliers.field()
    sampler = sla.registry.samplers.field()

    def approximate(self, matrix, goal, rng):
        drawn = self.multiplier.draw((matrix.shape[1], goal.rank), matrix.dtype, rng)
        sketch = matrix.sketch_columns(drawn)
        rows, _ = self.sampler.select(sketch, goal.rank, rng)
        return sla.LowRank(sketch, np.linalg.solve(sketch[rows], matrix.block(rows, slice(None))))


def test_components_nest_and_the_report_resolves_them(register):
    register("multipliers", "every-nth", EveryNth)
    register("samplers", "every-nth", EveryNth)
    register("algorithms", "composed", Composed)
    dense = np.add.outer(np.arange(50.0), np.arange(40.0) ** 2)
    spec = {
        "name": "composed",
        "multiplier": {"name": "every-nth", "step": 9},
        "sampler": "every-nth",
    }
    result = sla.approximate(dense, rank=2, algorithm=spec, check=None)
    assert relative_error(dense, result) < 1e-12
    assert result.report.entries_read == 2 * (50 + 40)
    assert result.report.algorithm == spec | {"sampler": {"name": "every-nth", "step": 1}}


def test_the_options_of_a_factory_function_are_recorded(register):
    register("inputs", "double", lambda half=1: sla.registry.inputs.create("shaw", n=2 * half))
    made = sla.registry.inputs.create("double", half=7)
    assert sla.registry.describe(made) == {"name": "double", "half": 7}


def test_hooks_open_foreign_arrays_and_observe_progress():
    class Foreign:
        pass

    events = []

    class Plugin:
        @sla.hooks.hookimpl
        def sublinalg_open_matrix(self, source):
            return sla.as_matrix(hilbert()) if isinstance(source, Foreign) else None

        @sla.hooks.hookimpl
        def sublinalg_progress(self, event):
            events.append(event)

    with sla.hooks.using(Plugin()):
        result = sla.approximate(Foreign(), tol=1e-9, rng=0)
    assert (events[0].stage, events[0].rank, events[0].error) == ("cross approximation", 0, 1)
    assert (events[-1].stage, events[-1].rank) == ("checking", result.rank)
    assert len(events) < 10
    with pytest.raises(sla.InputError):
        sla.as_matrix(Foreign())
