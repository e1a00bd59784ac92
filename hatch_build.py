"""Build the bundle from its members, so that each dependency and entry point is declared once."""

import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.requirements import Requirement


def members(root: str) -> list[Path]:
    """The core's folder, then every plugin's."""
    plugins = sorted(Path(root).glob("plugins/*/*/pyproject.toml"))
    return [Path(root) / "core", *(path.parent for path in plugins)]


class BundleMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        projects = [
            tomllib.loads((member / "pyproject.toml").read_text(encoding="utf-8"))["project"]
            for member in members(self.root)
        ]
        bundled = {project["name"] for project in projects}

        def external(requirements: set[str]) -> list[str]:
            return sorted(text for text in requirements if Requirement(text).name not in bundled)

        dependencies: set[str] = set()
        extras: dict[str, set[str]] = defaultdict(set, all=set())
        scripts: dict[str, str] = {}
        entry_points: dict[str, dict[str, str]] = defaultdict(dict)
        for project in projects:
            dependencies.update(project["dependencies"])
            scripts.update(project.get("scripts", {}))
            for extra, requirements in project.get("optional-dependencies", {}).items():
                extras[extra].update(requirements)
                extras["all"].update(requirements)
            for group, entries in project.get("entry-points", {}).items():
                if clashes := entries.keys() & entry_points[group].keys():
                    raise ValueError(f"{project['name']} repeats {sorted(clashes)} in {group}")
                entry_points[group].update(entries)

        metadata["version"] = projects[0]["version"] + "+bundle"
        metadata.update({key: projects[0][key] for key in ("keywords", "classifiers")})
        metadata["dependencies"] = external(dependencies)
        metadata["optional-dependencies"] = {
            **{extra: external(requirements) for extra, requirements in extras.items()},
            # Testing and benchmarking the bundle takes all of it.
            **{
                extra: external(extras["all"] | set(requirements))
                for extra, requirements in self.config["extras"].items()
            },
        }
        metadata["scripts"] = scripts
        metadata["entry-points"] = dict(entry_points)


class BundlePackages(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources = [member / "src" for member in members(self.root)]
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            paths = Path(self._scratch.name) / "sublinalg_bundle.pth"
            paths.write_text("".join(f"{source}\n" for source in sources), encoding="utf-8")
            build_data["force_include_editable"][str(paths)] = paths.name
            return
        for source in sources:
            for path in source.rglob("*"):
                if path.is_file() and "__pycache__" not in path.parts:
                    build_data["force_include"][str(path)] = path.relative_to(source).as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
