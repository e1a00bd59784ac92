"""As a script, this writes the core's list of what each first-party plugin provides."""

import json
import tomllib

from support import ROOT

FILE = ROOT / "core" / "src" / "sublinalg" / "_plugins" / "hints.json"


def gathered():
    groups = {}
    for manifest in ROOT.glob("plugins/*/*/pyproject.toml"):
        folder = manifest.parent.relative_to(ROOT / "plugins").as_posix()
        project = tomllib.loads(manifest.read_text(encoding="utf-8"))["project"]
        for group, names in project.get("entry-points", {}).items():
            groups.setdefault(group, {}).update(dict.fromkeys(names, folder))
    return groups


if __name__ == "__main__":
    FILE.write_text(json.dumps(gathered(), indent=1, sort_keys=True) + "\n", encoding="utf-8")
