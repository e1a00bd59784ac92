import importlib
import sys
import tomllib

import hypothesis
import pytest

import sublinalg as sla
from sublinalg._plugins import discovery, hooks, registry
from sublinalg_cli import main

from support import ROOT

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def register():
    """Registers components for the length of one test."""
    added = []

    def add(kind, name, factory):
        getattr(sla.registry, kind).register(name, factory)
        added.append((kind, name))

    yield add
    for kind, name in added:
        getattr(sla.registry, kind).unregister(name)


def forget_entry_points():
    discovery.installed.cache_clear()
    hooks.manager.cache_clear()
    for kind in (
        *registry._ENROLLED,
        sla.registry.tasks,
        sla.registry.results,
        sla.registry.formats,
    ):
        for cached in ("_entries", "_loaded", "_names_by_package"):
            vars(kind).pop(cached, None)


@pytest.fixture
def install(tmp_path_factory, monkeypatch):
    """Puts a distribution with these entry points on the path, for the length of one test."""
    folder = tmp_path_factory.mktemp("site")

    def add(name, groups, source=None):
        info = folder / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        lines = [
            line
            for group, entries in groups.items()
            for line in (f"[{group}]", *map(" = ".join, entries.items()))
        ]
        (info / "entry_points.txt").write_text("\n".join(lines) + "\n")
        if source is not None:
            (folder / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(folder)
        forget_entry_points()
        return folder

    yield add
    if str(folder) in sys.path:
        sys.path.remove(str(folder))
    forget_entry_points()


@pytest.fixture
def toy(install):
    """The outside plugin of `tests/outside`, installed."""
    home = ROOT / "tests" / "outside"
    project = tomllib.loads((home / "pyproject.toml").read_text())["project"]
    install("toy", project["entry-points"], (home / "toy.py").read_text())
    yield importlib.import_module("toy")
    del sys.modules["toy"]


@pytest.fixture
def command(capsys):
    """Runs the command line, and gives its exit status and what it printed."""

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, words)))
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def co2():
    """Years, and the weekly ppm at Mauna Loa (Keeling and Whorf)."""
    from statsmodels.datasets import co2

    series = co2.load().data["co2"].dropna()
    return (series.index.year + series.index.day_of_year / 365.25).to_numpy(), series.to_numpy()
