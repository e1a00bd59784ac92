import codecs
import sys
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla

from support import HILBERT_VALUES, hilbert

NESTED = """
task = "approximate"
rank = 25
rng = 0
input = { name = "gravity", n = 100000 }

[algorithm]
name = "two-sided-sketch"
left = { name = "hadamard", depth = 3 }
right = { name = "sum", terms = [{ name = "hadamard", depth = 3 }, "sub-identity"] }
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "stack.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return sla.Stack.from_toml(tmp_path / "stack.toml")

    return from_text


def test_a_nested_stack_runs_and_its_report_repeats_it(read, tmp_path):
    result = read(NESTED).run()
    assert result.svd()[1][0] == pytest.approx(6.459197, abs=1e-5)
    assert result.report.error < 1e-6
    assert result.report.entries_read < 1e10 / 100
    result.save(tmp_path / "a.npz")
    again = read(sla.load(tmp_path / "a.npz").report.stack.to_toml()).run()
    assert_array_equal(again.svd()[0], result.svd()[0])
    assert again.report == result.report


@pytest.mark.parametrize("algorithm", sla.registry.algorithms.names())
@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
def test_every_algorithm_s_report_repeats_its_run(algorithm, task, read):
    dense = hilbert(150, 150)
    result = task(dense, rank=3, algorithm=algorithm, check=None)
    again = read(result.report.stack.to_toml()).run(dense)
    assert_array_equal(again.to_dense(), result.to_dense())
    assert again.report == result.report


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind, registry in sla.registry.kinds().items() for name in registry.names()],
)
def test_every_component_s_description_rebuilds_it(kind, name):
    registry = sla.registry.kinds()[kind]
    component = registry.create(name)
    assert registry.resolve(sla.registry.describe(component)) == component


def test_a_random_input_without_a_seed_can_be_repeated():
    result = sla.Stack("cur", {"name": "two-cubes", "n": 200}, tol=1e-4).run()
    assert_array_equal(result.report.stack.run().C, result.C)


def test_a_path_is_relative_to_the_file(read, tmp_path):
    name = 'h "é\\\x7f😀.npy'
    np.save(tmp_path / name, hilbert())
    stack = read('rank = 5\ninput = "h \\"é\\\\\\u007f😀.npy"')
    assert_allclose(stack.run().svd()[1], HILBERT_VALUES, atol=1e-8)
    assert tomllib.loads(stack.to_toml())["input"] == str(tmp_path / name)


def test_a_matrix_replaces_the_input(read):
    result = read('input = "shaw"\nrank = 2\ncheck = "none"').run(hilbert())
    assert (result.shape, result.report.input, result.report.check) == ((300, 200), None, None)
    with pytest.raises(sla.InputError, match="no input"):
        sla.Stack(rank=2).run()


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_files_as_editors_save_them(read, encode):
    assert read(encode(NESTED)) == read(NESTED)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rank", "rnak", r"rnak: Unknown key. Did you mean 'rank'"),
        ("25", '"25"', r"rank: rank must be an integer"),
        ("rng = 0", "rng = 0.5", r"rng: "),
        ("rng = 0", "memory = 'plenty'", r"memory: "),
        ("rng = 0", "check = ['full']", r"check: .* cannot serve"),
        ("rng = 0", "format_version = 2", r"format_version: .*Upgrade"),
        ('"approximate"', '"aproximate"', r"task: .*Did you mean 'approximate'"),
        ("n = 100000", "n = 1e5", r"input\.n: .*integer"),
        ('{ name = "gravity", n = 100000 }', '"data/a.npy"', r"input: There is no file .*a\.npy"),
        ('{ name = "gravity", n = 100000 }', '"gravty"', r"input: .*Did you mean 'gravity'"),
        ("left", "lfet", r"algorithm\.lfet: .*Did you mean 'left'"),
        ("3 }\n", "-1 }\n", r"algorithm\.left\.depth: "),
        ("depth = 3 },", "dept = 3 },", r"algorithm\.right\.terms\[0\]\.dept: .*'depth'"),
        ('"sub-identity"', '"subidentity"', r"algorithm\.right\.terms\[1\]: .*'sub-identity'"),
        ('name = "sum", ', "", r"algorithm\.right: .*no 'name'"),
        ('"two-sided-sketch"', '"this:main"', r"algorithm: Unknown algorithm"),
        ("rank = 25", "rank 25", r"The file is not valid TOML: .*line 3"),
    ],
)
def test_a_slip_is_refused_with_its_path(read, old, new, message):
    assert old in NESTED
    with pytest.raises(sla.InputError, match=rf"stack\.toml: {message}"):
        read(NESTED.replace(old, new, 1))
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("algorithm = " + '{ name = "retry", inner = ' * 40 + '"cross"' + "}" * 40, "32 levels"),
        ("rank = " + "[" * 5000 + "]" * 5000, "32 levels"),
        ("a" + ".a" * 100_000 + " = 1", "32 levels"),
        ("#" * 2**21, "over 1 MiB"),
        ("\n# caf\xe9".encode("latin-1"), "Line 2 is not UTF-8"),
        ("rank = 1".encode("utf-16-le"), "not UTF-8"),
    ],
    ids=range(6),
)
def test_limits(read, text, message):
    with pytest.raises(sla.InputError, match=message):
        read(text)
