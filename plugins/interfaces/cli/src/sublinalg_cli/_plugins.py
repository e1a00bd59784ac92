"""`sublinalg plugins`."""

import contextlib
import difflib
import importlib.metadata
import inspect
import json
import shutil
import textwrap
from typing import Annotated, Any

import typer

import sublinalg as sla
from sublinalg_cli._display import plain

_OTHERS = sla.registry.tasks, sla.registry.results, sla.registry.formats


def _registries() -> dict[str, sla.registry.Registry[Any]]:
    """The core's kinds of components, those of plugins' tasks, and what else plugins can add."""
    known, tasks = sla.registry.kinds(), sla.registry.tasks
    for name in tasks.names():
        with contextlib.suppress(sla.PluginError):  # the list of tasks shows it
            for own in (getattr(tasks.get(name), key, None) for key in ("methods", "checks")):
                known |= {} if own is None else {own.kind: own}
    known |= {kind.kind: kind for kind in _OTHERS}
    for group in sorted(importlib.metadata.entry_points().groups):
        package, _, kind = group.partition(".")
        if package == "sublinalg" and kind not in {*known, "", "kinds", "suites"}:
            # Only its owner knows which method they need, so ask for one that all objects have.
            known[kind] = sla.registry.Registry(kind, "__init__", described=False)
    return known


def _entry(registry: sla.registry.Registry[Any], name: str) -> dict[str, str | None]:
    entry = {"name": name, "distribution": registry.provider(name), "summary": "", "error": None}
    try:
        text = inspect.getdoc(registry.get(name)) or ""
        entry["summary"] = text.partition("\n\n")[0].replace("\n", " ")
    except sla.PluginError as error:
        entry["error"] = str(error)
    return entry


def _options(registry: sla.registry.Registry[Any], name: str) -> dict[str, Any]:
    factory = registry.get(name)
    if registry in _OTHERS:
        arguments = getattr(factory, "arguments", {})
        return {"options": {key: argument.default for key, argument in arguments.items()}}
    options: dict[str, Any] = {
        option: "(required)" if parameter.default is parameter.empty else repr(parameter.default)
        for option, parameter in inspect.signature(factory).parameters.items()
    }
    sublinear, note = None, None
    try:
        component = registry.create(name)
    except sla.InputError as error:  # it has a required option, or needs an absent plugin
        note = str(error)
    else:
        options |= {
            key: value for key, value in sla.registry.describe(component).items() if key != "name"
        }
        sublinear = getattr(component, "sublinear", None)
    sublinear = None if sublinear is None else bool(sublinear)
    return {"sublinear": sublinear, "options": options, "note": note}


def _details(registry: sla.registry.Registry[Any], name: str) -> dict[str, Any]:
    return {
        "name": name,
        "kind": registry.kind,
        "distribution": registry.provider(name),
        **_options(registry, name),
        "description": inspect.getdoc(registry.get(name)) or "",
    }


def _show(name: str, as_json: bool) -> None:
    """Every component of this name; different kinds may share one."""
    name = name.replace("_", "-")
    kinds = _registries()
    found = [_details(registry, name) for registry in kinds.values() if name in registry.names()]
    if not found:
        near = difflib.get_close_matches(name, [n for r in kinds.values() for n in r.names()])
        hint = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
        raise sla.InputError(
            f"No component is named {name!r}. {hint}`sublinalg plugins` lists all."
        )
    if as_json:
        print(json.dumps({entry["kind"]: entry for entry in found}))
        return
    for entry in found:
        verdict = {True: "yes", False: "no", None: "not declared"}[entry.get("sublinear")]
        lines = [
            f"{name}, in {entry['kind']} [{entry['distribution'] or 'registered'}]",
            "options:" if entry["options"] else "options: none",
            *(f"  {option} = {json.dumps(value)}" for option, value in entry["options"].items()),
            "",
            *entry["description"].splitlines(),
        ]
        if "note" in entry:
            lines.insert(1, f"sublinear at its defaults: {entry['note'] or verdict}")
        print("\n".join(map(plain, lines)))


def plugins(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Show this one.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """List the installed components, or show one's options and whether it is sublinear."""
    if name is not None:
        _show(name, as_json)
        return
    listing = {
        kind: [_entry(registry, name) for name in registry.names()]
        for kind, registry in _registries().items()
    }
    if as_json:
        print(json.dumps(listing))
        return
    width = max(shutil.get_terminal_size().columns, 60)
    for kind, entries in listing.items():
        if entries:
            print(kind)
        for entry in entries:
            text = f"BROKEN: {entry['error']}" if entry["error"] else entry["summary"]
            print(
                textwrap.fill(
                    plain(f"{text} [{entry['distribution'] or 'registered'}]"),
                    width,
                    initial_indent=f"  {plain(entry['name']):<20} ",
                    subsequent_indent=" " * 23,
                    break_on_hyphens=False,
                )
            )
