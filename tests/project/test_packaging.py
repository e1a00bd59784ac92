"""Real installs into fresh environments, used from outside the checkout."""

import importlib.metadata
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import venv

import dependencies
import pytest

from support import ROOT

pytestmark = pytest.mark.packaging


def call(*command, cwd):
    unset = "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"  # or every call would compile SciPy anew
    environment = {key: value for key, value in os.environ.items() if key not in unset}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Environment:
    def __init__(self, folder, requirements):
        """It starts with links to these and the builder, so that pip has no need to fetch them."""
        self.folder = folder
        venv.create(folder)
        (site,) = folder.glob("lib/*/site-packages")
        plain = (text for text in requirements if ";" not in text and "sublinalg" not in text)
        for path in set().union(*map(dependencies.third_party, [*plain, "hatchling"])):
            if path.name != "__pycache__":
                (site / path.name).symlink_to(path)

    def run(self, program, *arguments, cwd=None):
        command = [self.folder / "bin" / program]
        if program == "pip":  # this one's, which is compiled already
            command = [sys.executable, "-m", "pip", "--python", self.folder / "bin" / "python"]
        return call(*command, *arguments, cwd=cwd or self.folder)

    def install(self, *targets):
        self.run("pip", "install", "--no-compile", "--no-build-isolation", *targets)

    def uninstall(self, name):
        self.run("pip", "uninstall", "--yes", name)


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
    call(
        sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", cwd=checkout
    )
    moved = checkout.rename(tmp_path / "moved")
    environment = Environment(tmp_path / "environment", importlib.metadata.requires("sublinalg"))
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


def test_installing_a_plugin_brings_what_it_needs(checkout, tmp_path):
    environment = Environment(tmp_path / "environment", ["numpy", "scipy"])
    environment.install(checkout / "core", checkout / "plugins" / "algorithms" / "pca")
    code = (
        "import sublinalg.testing, sublinalg_pca\n"
        "found = sublinalg_pca.pca([[0, 0], [3, 4], [6, 8]], rank=1)\n"
        "sublinalg.testing.check(found)\n"
        "print(found.explained_variance.round(6))"
    )
    assert environment.run("python", "-c", code) == "[25.]\n"
