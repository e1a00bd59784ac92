"""Everything public, with its parameters. As a script, it adds what is new to the released list."""

import importlib
import inspect

import typer

import sublinalg as sla
from sublinalg import testing
from sublinalg_cli._app import _build

from support import ROOT

RELEASED = ROOT / "tests" / "saved" / "surface.txt"


def parameters(function):
    """Each one's name, its place if it has one, and "=" if it may be left out."""
    return {
        (f"{place}:" if parameter.kind < parameter.VAR_POSITIONAL else "")
        + name
        + ("" if parameter.default is parameter.empty else "=")
        for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items())
        if name not in ("self", "cls") and not name.startswith("_")
    }


def is_ours(value):
    return getattr(value, "__module__", "").startswith("sublinalg")


def described(label, value):
    if inspect.ismodule(value):
        for name in getattr(value, "__all__", ()):
            yield from described(f"{label}.{name}", getattr(value, name))
    elif inspect.isclass(value) and hasattr(value, "sublinear"):
        yield label, set()  # a component, whose options stand under its registered name
    elif inspect.isclass(value) and is_ours(value):
        yield label, parameters(value.__init__) if is_ours(value.__init__) else set()
        members = {name for base in value.__mro__ if is_ours(base) for name in vars(base)}
        for name in members - parameters_named(value):
            # scikit-learn writes the requests into each estimator, differently in each version.
            if not name.startswith("_") and not name.endswith("_request"):
                member = getattr(value, name)
                yield from described(f"{label}.{name}", None if inspect.isclass(member) else member)
    else:
        yield label, parameters(value) if inspect.isroutine(value) and is_ours(value) else set()


def parameters_named(cls):
    """The attrs fields, which the constructor's line already lists."""
    return {field.name for field in getattr(cls, "__attrs_attrs__", ()) if field.init}


def current():
    found = dict(described("sublinalg", sla)) | dict(described("sublinalg.testing", testing))
    for folder in ROOT.glob("plugins/*/*/src/sublinalg_*"):
        found.update(described(folder.name, importlib.import_module(folder.name)))
    for kind, registry in sla.registry.kinds().items():
        found.update(
            {f"{kind}/{name}": parameters(registry.get(name)) for name in registry.names()}
        )
    for registry in (sla.registry.tasks, sla.registry.results, sla.registry.formats):
        names = (name for name in registry.names() if registry.provider(name))
        found.update({f"{registry.kind}/{name}": set() for name in names})
    for name, command in typer.main.get_command(_build()).commands.items():
        flags = {flag for option in command.params for flag in option.opts if flag[0] == "-"}
        found[f"commands/{name}"] = flags
    return found


def released():
    lines = RELEASED.read_text(encoding="utf-8").splitlines()
    return {label: set(rest) for label, *rest in map(str.split, lines)}


def missing(wanted, present):
    """What `wanted` has that `present` lacks."""
    gone = [label for label in wanted if label not in present]
    shared = wanted.keys() & present.keys()
    lacking = ((label, part) for label in shared for part in wanted[label] - present[label])
    # A parameter may become optional.
    return gone + [f"{label} {part}" for label, part in lacking if f"{part}=" not in present[label]]


if __name__ == "__main__":
    merged = released()
    for label, parts in current().items():
        merged.setdefault(label, set()).update(parts)
    lines = (" ".join([label, *sorted(merged[label])]) for label in sorted(merged))
    RELEASED.write_text("\n".join(lines) + "\n", encoding="utf-8")
