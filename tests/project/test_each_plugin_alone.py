"""The core with any one plugin, and what that declares, runs the plugin's first example.

Each environment is a folder of links to what is installed here, which takes no time to fill.
"""

import functools
import itertools
import json
import os
import subprocess
import sys
import tomllib
import zipfile

import dependencies
import pytest
from hatchling.builders.wheel import WheelBuilder

from sublinalg import registry

from support import ROOT

pytestmark = pytest.mark.packaging
FOLDERS = {path.parent.name: path.parent for path in ROOT.glob("plugins/*/*/pyproject.toml")}

# By default, a plugin's first example is to use each of its components with its defaults.
USE_COMPONENTS = """
import json, sys, numpy as np, sublinalg as sla
x = np.linspace(0, 1, 90)
A, b = np.exp(-np.subtract.outer(x, x) ** 2), np.sin(x)
uses = {
    "algorithms": lambda one: sla.approximate(A, rank=3, algorithm=one, rng=0),
    "compressors": lambda one: sla.hierarchical(A, compressor=one, rng=0),
    "inputs": lambda one: one.generate(0).block([0], [0]),
    "multipliers": lambda one: one.draw((90, 3), A.dtype, np.random.default_rng(0)).to_dense(),
    "solvers": lambda one: sla.lstsq(A[:, ::40], b, tol=0.5, solver=one, rng=0),
}
found = []
for kind, names in json.loads(sys.argv[1]).items():
    for name in names:
        one = getattr(sla.registry, kind).get(name)
        if kind not in ("tasks", "results"):
            uses.get(kind, id)(getattr(sla.registry, kind).create(name))
        found.append(name)
print(sorted(found))
"""
EXAMPLES = {
    "adaptive": ("print(sla.approximate(np.ones((200, 200))).rank)", "1"),
    "cli": ("import sublinalg_cli as c; c.main(['approximate', 'gravity:n=300'])", "within tol"),
    "dask": (
        "import dask.array as da; print(sla.approximate(da.ones((200, 90), chunks=50)).rank)",
        "1",
    ),
    "eigen": ("from sublinalg_eigen import eigh; print(eigh(A, rank=2).report.converged)", "True"),
    "files": ("np.save('a.npy', [[1]]); print(sla.as_matrix('a.npy'))", "mapped"),
    "kernels": (
        "import sublinalg_kernels as k; print(k.kernel_matrix([0, 4], None, 'coulomb').to_dense())",
        "0.25",
    ),
    "multipole": (
        "import sublinalg_multipole as m; F = m.multipole(A + np.eye(90), points=x)\n"
        "print(np.allclose(F @ F.solve(b), b, atol=1e-4))",
        "True",
    ),
    "pairwise": (
        "import sublinalg_pairwise as p; print(sla.approximate(p.pairwise(x, max), tol=0.1).shape)",
        "(90, 90)",
    ),
    "pca": ("from sublinalg_pca import pca; print(pca(A, rank=2).report.converged)", "True"),
    "plots": (
        "import sublinalg_plots as p; print(type(p.plot(sla.approximate(A))).__name__)",
        "Figure",
    ),
    "regression": (
        "import sublinalg_regression as r; print(r.regress(x[:, None], 2 * x).coef.round(6))",
        "[2.]",
    ),
    "sklearn": (
        "import sublinalg_sklearn as s\n"
        "for name in s.__all__: getattr(s, name)().fit(A[:, ::20], b)\n"
        "print(s.PCA(1).fit([[0, 0], [3, 4], [6, 8]]).explained_variance_.round(6))",
        "[25.]",
    ),
    "studies": (
        "import sublinalg_studies as s\n"
        "study = s.Study(inputs={'a': 'shaw'}, stacks={'b': {}}, ranks=[2], seeds=1)\n"
        "print(study.run().cells[0].rank)",
        "2",
    ),
    "testing": ("import sublinalg.testing as t; print(t.check(sla.as_matrix(A)))", "None"),
}


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    wheels = tmp_path_factory.mktemp("wheels")

    @functools.cache
    def paths_of(folder):
        (wheel,) = WheelBuilder(str(folder)).build(directory=str(wheels), versions=["standard"])
        (package,) = folder.glob("src/sublinalg*")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(unpacked := wheels / folder.name)
        for file in package.rglob("*.*"):
            shipped = unpacked / file.relative_to(package.parent)
            assert shipped.exists() or "__pycache__" in file.parts
        return {package, *unpacked.glob("*.dist-info")}

    def run(names, code, *arguments):
        site, paths = tmp_path_factory.mktemp("site"), set()
        for folder in (ROOT / "core", FOLDERS["testing"], *map(FOLDERS.get, names)):
            needs = project(folder)["dependencies"]
            if names and folder.name == names[0] and folder.name in ("sklearn", "plots", "dask"):
                needs += itertools.chain(*project(folder).get("optional-dependencies", {}).values())
            others = (text for text in needs if not text.startswith("sublinalg"))
            paths = paths.union(paths_of(folder), *map(dependencies.third_party, others))
        for path in paths:
            (site / path.name).symlink_to(path)
        command = [sys.executable, "-S", "-c", code, *arguments]
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(command, cwd=site, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_the_core_alone_has_no_component_and_says_what_to_install(alone):
    code = (
        "import sublinalg as sla\n"
        "assert not any(kind.names() for kind in sla.registry.kinds().values())\n"
        "try: sla.approximate([[1]])\n"
        "except sla.InputError as error: print(error)"
    )
    assert "pip install ./plugins/algorithms/adaptive" in alone([], code)


@pytest.mark.parametrize("name", sorted(FOLDERS))
def test_a_plugin_alone(name, alone):
    groups = project(FOLDERS[name]).get("entry-points", {})
    kinds = [*registry.kinds(), "formats", "tasks", "results"]
    own = {kind: list(groups.get(f"sublinalg.{kind}", ())) for kind in kinds}
    code, expected = EXAMPLES.get(name, (f"import sublinalg_{name} as p; print(p)", name))
    names = [name, *dependencies.closure(name, dependencies.declared())]
    created, printed = alone(names, USE_COMPONENTS + code, json.dumps(own)).split("\n", 1)
    assert created == str(sorted(one for listed in own.values() for one in listed))
    assert expected in printed
