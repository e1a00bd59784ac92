"""What the project declares in several places agrees, and its public names stay."""

import configparser
import json
import re
import subprocess
import sys
import tomllib
from xml.etree import ElementTree

import dependencies
import pytest
import version

import sublinalg as sla

import hints
import oldest
import surface
from support import ROOT

PLUGINS = sorted(path.parent for path in ROOT.glob("plugins/*/*/pyproject.toml"))


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def test_importing_the_core_and_listing_names_imports_no_plugin():
    code = (
        "import sys, sublinalg\n"
        "assert sum(len(kind.names()) for kind in sublinalg.registry.kinds().values())\n"
        "print([m for m in sys.modules if m.startswith(('sublinalg_', 'numba', 'typer', 'rich'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize("folder", PLUGINS, ids=lambda folder: folder.name)
def test_plugin_conventions(folder):
    declared, package = project(folder), f"sublinalg_{folder.name}"
    assert declared["name"] == f"sublinalg-{folder.name}"
    assert (folder / "src" / package / "py.typed").exists()

    contracts = configparser.ConfigParser()
    contracts.read(ROOT / ".importlinter")
    assert package in contracts["importlinter"]["root_packages"].split()


@pytest.mark.parametrize(
    ("importer", "imported", "more", "fault"),
    [
        ("sublinalg_pca._task", "sublinalg_hss", {}, "does not declare"),
        ("sublinalg.tasks", "sublinalg_pca", {}, "does not declare"),
        ("sublinalg_pca._task", "sublinalg_adaptive._krylov", {}, "private"),
        ("sublinalg_pca._task", "sublinalg.tasks._task", {}, "private"),
        ("sublinalg_checks", "sublinalg_pca", {"checks": {"pca"}}, "depend on each other"),
    ],
)
def test_the_contract_on_imports_can_fail(importer, imported, more, fault):
    (found,) = dependencies.faults([(importer, imported)], dependencies.declared() | more)
    assert fault in found


def test_the_picture_shows_which_plugin_uses_which():
    """An arrow that others imply is left out, and so is `checks`, which nearly all have."""
    page, needs = (ROOT / "docs" / "architecture.md").read_text(), dependencies.declared()
    arrows = re.findall(r"^  (\w+) --> (.+)$", page, re.M)
    implied = {
        name: {"checks"}.union(*(dependencies.closure(other, needs) for other in direct))
        for name, direct in needs.items()
    }
    expected = {name: left for name in needs if (left := needs[name] - implied[name])}
    assert {name: set(used.split(" & ")) for name, used in arrows} == expected


def test_errors_know_what_each_plugin_provides():
    known = json.loads(hints.FILE.read_text(encoding="utf-8"))
    assert known == hints.gathered(), "Run `python tests/hints.py`."


def test_the_picture_shows_the_layers_that_are_enforced():
    contracts = configparser.ConfigParser()
    contracts.read(ROOT / ".importlinter")
    enforced = contracts["importlinter:contract:layers"]["layers"].strip().splitlines()
    picture = ElementTree.parse(ROOT / "docs" / "images" / "layers.svg")
    drawn = [[text.text for text in row.findall("{*}text")] for row in picture.findall("{*}g")]
    assert list(map(" | ".join, drawn)) == enforced


def test_a_dependency_has_one_minimum():
    assert {name: found for name, found in oldest.minimums().items() if len(found) > 1} == {}


def test_what_was_released_stays():
    assert surface.missing(surface.released(), surface.current()) == []


def test_nothing_is_public_by_accident():
    added = surface.missing(surface.current(), surface.released())
    assert added == [], "Make these private, or promise them with `python tests/surface.py`."


def test_all_members_share_one_version():
    found = {version.LINE.search(path.read_text(encoding="utf-8"))[2] for path in version.FILES}
    assert found == {sla.__version__}, "Run `python tests/version.py VERSION`."
