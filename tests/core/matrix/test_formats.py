"""Which of the registered formats opens a file."""

import contextlib

import numpy as np
import pytest

import sublinalg as sla


@pytest.fixture
def add():
    def register(name, value, suffixes=(), mark=None):
        class Made:
            def recognizes(self, head):
                return mark is not None and head.startswith(mark)

            def open(self, path, variable):
                return sla.as_matrix([[value]])

        Made.suffixes = suffixes
        sla.registry.formats.register(name, Made)
        stack.callback(sla.registry.formats.unregister, name)

    with contextlib.ExitStack() as stack:
        yield register


def first_entry(path):
    return sla.as_matrix(path).to_dense()[0, 0]


def test_contents_come_before_the_longest_suffix(add, tmp_path):
    add("long", 5, suffixes=(".special.csv",))
    add("flavour", 7, suffixes=(".flavour",), mark=b"\x93NUMPY")
    for name in ("a.csv", "a.SPECIAL.csv"):
        (tmp_path / name).write_text("1,2\n3,4\n")
    for name in ("b.npy", "b.flavour", "b.other"):
        with (tmp_path / name).open("wb") as file:
            np.save(file, [[9]])
    names = "a.csv", "a.SPECIAL.csv", "b.npy", "b.flavour"
    assert [first_entry(tmp_path / name) for name in names] == [1, 5, 9, 7]
    with pytest.raises(sla.InputError, match="'flavour' and 'npy' both claim it"):
        first_entry(tmp_path / "b.other")


def test_a_hook_comes_before_the_formats(tmp_path):
    class Plugin:
        @sla.hooks.hookimpl
        def sublinalg_open_matrix(self, source):
            return sla.as_matrix([[3]])

    np.save(tmp_path / "a.npy", [[9]])
    with sla.hooks.using(Plugin()):
        assert first_entry(tmp_path / "a.npy") == 3


def test_a_broken_format_breaks_only_itself(install, tmp_path):
    install("cracked", {"sublinalg.formats": {"cracked": "cracked:Format"}}, "raise OSError")
    np.save(tmp_path / "a.npy", [[9]])
    with pytest.warns(RuntimeWarning, match="cracked"):
        assert first_entry(tmp_path / "a.npy") == 9
