"""Which plugin uses which, by their manifests; and the import-linter contract that holds it."""

import functools
import graphlib
import importlib.metadata
import re
import tomllib
from pathlib import Path

from importlinter import Contract, ContractCheck, output
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent


def declared():
    """For each plugin's short name, those of the plugins that it depends on."""
    needs = {}
    for manifest in sorted(ROOT.glob("plugins/*/*/pyproject.toml")):
        project = tomllib.loads(manifest.read_text(encoding="utf-8"))["project"]
        found = (re.match(r"sublinalg-(\w+)", text) for text in project["dependencies"])
        needs[manifest.parent.name] = {match[1] for match in found if match}
    return needs


def closure(name, needs):
    """All that comes with the plugin `name`, which is not among them."""
    return needs[name].union(*(closure(other, needs) for other in needs[name]))


@functools.cache
def third_party(text):
    """The installed distributions that a requirement brings."""
    wanted = Requirement(text)
    found = importlib.metadata.distribution(wanted.name)
    needs = (
        need
        for need in found.requires or ()
        if (marker := Requirement(need).marker) is None
        or any(marker.evaluate({"extra": extra}) for extra in ("", *wanted.extras))
    )
    tops = {Path(found.locate_file(file.parts[0])) for file in found.files if file.parts[0] != ".."}
    return tops.union(*map(third_party, needs))


def faults(imports, needs):
    """What is wrong with these pairs of an importing and an imported module."""
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        yield f"These plugins depend on each other: {' -> '.join(error.args[1])}"
    for importer, imported in imports:
        user, (package, *path) = importer.partition(".")[0], imported.split(".")
        if package == user or not package.startswith("sublinalg"):
            continue
        allowed = needs.get(user.removeprefix("sublinalg_"), ())
        if package != "sublinalg" and package.removeprefix("sublinalg_") not in allowed:
            yield f"{importer} imports {imported}, which its pyproject.toml does not declare"
        if any(part.startswith("_") for part in path):
            yield f"{importer} imports {imported}, which is private"


class Declared(Contract):
    def check(self, graph, verbose):
        imports = (
            (module, imported)
            for module in sorted(graph.modules)
            for imported in graph.find_modules_directly_imported_by(module)
        )
        found = list(faults(imports, declared()))
        return ContractCheck(kept=not found, metadata={"faults": found})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(fault)
