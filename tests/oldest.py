"""As a script, this prints pip constraints that hold each dependency at its declared minimum."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def minimums():
    """Each dependency's lower bounds, over the core and all plugins."""
    bounds = {}
    for manifest in (ROOT / "core" / "pyproject.toml", *ROOT.glob("plugins/*/*/pyproject.toml")):
        project = tomllib.loads(manifest.read_text(encoding="utf-8"))["project"]
        extras = project.get("optional-dependencies", {}).values()
        for text in (text for group in (project["dependencies"], *extras) for text in group):
            if " @ " in text:  # a member of this repository
                continue
            name, version = re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", text).groups()
            bounds.setdefault(name, set()).add(version)
    return {name: versions for name, versions in bounds.items() if name != "sublinalg"}


if __name__ == "__main__":
    for name, versions in sorted(minimums().items()):
        print(*(f"{name}=={version}" for version in versions), sep="\n")
