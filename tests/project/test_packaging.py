"""Real installs into fresh environments, used from outside the checkout."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

from sublinalg import registry

from support import ROOT

pytestmark = pytest.mark.packaging


def call(*command, cwd):
    unset = "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"  # or every call would compile SciPy anew
    environment = {key: value for key, value in os.environ.items() if key not in unset}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Environment:
    def __init__(self, folder):
        self.folder = folder
        venv.create(folder)

    def run(self, program, *arguments, cwd=None):
        command = [self.folder / "bin" / program]
        if program == "pip":  # this one's, which is compiled already
            command = [sys.executable, "-m", "pip", "--python", self.folder / "bin" / "python"]
        return call(*command, *arguments, cwd=cwd or self.folder)

    def install(self, *targets):
        self.run("pip", "install", "--no-compile", *targets)

    def uninstall(self, name):
        self.run("pip", "uninstall", "--yes", name)

    @contextlib.contextmanager
    def holding(self, wheel, *, by_pip):
        """If its dependencies are there already, unpacking it does what pip does, in no time."""
        (site,) = self.folder.glob("lib/*/site-packages")
        with zipfile.ZipFile(wheel) as archive:
            folders = {name.partition("/")[0] for name in archive.namelist()}
            self.install(wheel) if by_pip else archive.extractall(site)
        yield
        for folder in folders:
            shutil.rmtree(site / folder)


@pytest.fixture
def checkout(tmp_path):
    """A repository that holds the working tree's files, less the ignored ones."""
    copy = tmp_path / "checkout"
    listed = call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    call("git", "init", cwd=copy)
    call("git", "add", ".", cwd=copy)
    call("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "test", cwd=copy)
    return copy


def assert_bundle_works(environment):
    environment.run("pip", "check")
    listing = json.loads(environment.run("sublinalg", "plugins", "--json"))
    assert not any(entry["error"] for kind in listing.values() for entry in kind)
    environment.run("python", "-c", "import numpy; numpy.save('ones.npy', numpy.ones((4, 9)))")
    # The first is one pair of points, 1e6 apart to within a part in a million.
    for source, norm in (
        ("two-cubes:n=1,distance=1e6", 1e-6),
        ("ones.npy", 6),
        ("wing", 0.4469806),
    ):
        printed = json.loads(environment.run("sublinalg", "approximate", source, "--json"))
        assert printed["singular_values"][0] == pytest.approx(norm, rel=1e-5)


def assert_tutorial_works(environment, folder):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    folder.mkdir()
    for name, text in re.findall(r"^`(\S+)`\n\n```\w+\n(.*?)^```", page, re.M | re.S):
        (folder / name).write_text(text)
    commands = re.search(r"^```sh\n(.*?)^```", page, re.M | re.S)[1].splitlines()
    printed = "".join(environment.run(*shlex.split(line), cwd=folder) for line in commands)
    assert "sublinear at its defaults: yes" in printed
    assert "within tol 1e-06" in printed


WITHOUT_EXTRAS = """
import importlib, sublinalg as sla, sublinalg_plots
for attempt in (
    lambda: sla.as_matrix("a.xlsx"),
    lambda: sublinalg_plots.plot(sla.approximate([[1]])),
    lambda: importlib.import_module("sublinalg_sklearn"),
):
    try:
        attempt()
    except (sla.InputError, ImportError) as error:
        print(error)
"""


def test_the_wheel_built_through_the_sdist_and_an_install_from_git(checkout, tmp_path):
    call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", cwd=checkout)
    moved = checkout.rename(tmp_path / "moved")
    environment = Environment(tmp_path / "environment")
    (wheel,) = (tmp_path / "dist").glob("sublinalg-*+bundle-*.whl")
    environment.install(wheel)
    assert_bundle_works(environment)
    (environment.folder / "a.xlsx").write_bytes(b"PK")
    complaints = environment.run("python", "-c", WITHOUT_EXTRAS).splitlines()
    for extra, complaint in zip(("xlsx", "plot", "sklearn"), complaints, strict=True):
        assert f"[{extra}]" in complaint

    environment.uninstall("sublinalg")
    environment.install(f"git+file://{moved}")
    shutil.rmtree(moved)
    assert_bundle_works(environment)
    assert_tutorial_works(environment, tmp_path / "windows")


CREATE_EVERYTHING = """
import json, sublinalg as sla
registry = sla.registry
outcomes = {name: registry.formats.create(name) and "created" for name in registry.formats.names()}
for kind in (registry.tasks, registry.results):
    own = (name for name in kind.names() if kind.get(name).__module__.startswith("sublinalg_"))
    outcomes |= dict.fromkeys(own, "created")
for kind in registry.kinds().values():
    for name in kind.names():
        kind.get(name)
        try:
            outcomes[name] = kind.create(name) and "created"
        except sla.InputError as error:
            outcomes[name] = str(error)
print(json.dumps(outcomes))
"""
APPROXIMATE = """
import numpy, sublinalg as sla
for check in ("auto", None):
    try:
        print(sla.approximate(numpy.ones((200, 200)), check=check).rank)
    except sla.InputError as error:
        print(error)
"""
USES = {
    "adaptive": (APPROXIMATE, "./plugins/algorithms/checks` in a checkout of sublinalg.\n1"),
    "files": (
        "import numpy, sublinalg as s; numpy.save('a.npy', [[1]]); print(s.as_matrix('a.npy'))",
        "mapped",
    ),
    "kernels": (
        "import sublinalg_kernels as k; print(k.kernel_matrix([0, 4], None, 'coulomb').to_dense())",
        "0.25",
    ),
    "cli": ("import sublinalg_cli; sublinalg_cli.main(['--version'])", "sublinalg 0."),
}


def needs(manifest):
    requirements = tomllib.loads(manifest.read_text())["project"]["dependencies"]
    return {Requirement(text).name for text in requirements}


def test_the_core_alone_and_with_each_plugin(checkout, tmp_path):
    environment = Environment(tmp_path / "environment")
    environment.install(checkout / "core")
    assert json.loads(environment.run("python", "-c", CREATE_EVERYTHING)) == {}
    assert "./plugins/algorithms/adaptive" in environment.run("python", "-c", APPROXIMATE)

    # Those with further dependencies come last, so that the others cannot lean on them.
    manifests = checkout.glob("plugins/*/*/pyproject.toml")
    of_core = needs(checkout / "core" / "pyproject.toml") | {"sublinalg"}
    present = set(of_core)
    for manifest in sorted(manifests, key=lambda path: sorted(needs(path) - of_core)):
        # Built in this process: pip would start three for each.
        (wheel,) = WheelBuilder(str(manifest.parent)).build(versions=["standard"])
        with environment.holding(wheel, by_pip=not needs(manifest) <= present):
            assert_plugin_works(environment, manifest)
        present |= needs(manifest)


def assert_plugin_works(environment, manifest):
    outcomes = json.loads(environment.run("python", "-c", CREATE_EVERYTHING))
    groups = tomllib.loads(manifest.read_text())["project"].get("entry-points", {})
    # A plugin's own kinds are loaded in its own tests.
    kinds = {f"sublinalg.{kind}" for kind in (*registry.kinds(), "formats", "tasks", "results")}
    assert outcomes.keys() == {name for key in kinds & groups.keys() for name in groups[key]}
    for outcome in outcomes.values():
        assert outcome == "created" or "pip install ./plugins/" in outcome
    if manifest.parent.name in USES:
        code, expected = USES[manifest.parent.name]
        assert expected in environment.run("python", "-c", code)
