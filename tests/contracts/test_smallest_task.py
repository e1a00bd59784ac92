"""The task of the manual's page works as it is printed there, and a bad task spoils no other."""

import importlib
import json
import re
import shlex
import sys
import tomllib
from pathlib import Path

import attrs
import numpy as np
import pytest

import sublinalg as sla
from sublinalg import testing

from support import ROOT

PAGE = (ROOT / "docs" / "first-task.md").read_text()
FILES = dict(re.findall(r"^`(\S+)`\n\n```\w+\n(.*?)^```", PAGE, re.M | re.S))


@pytest.fixture
def page(install, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trace.toml").write_text(FILES["trace.toml"])
    groups = tomllib.loads(FILES["pyproject.toml"])["project"]["entry-points"]
    install("trace_task", groups, FILES["trace_task.py"])
    yield importlib.import_module("trace_task")
    del sys.modules["trace_task"]


def test_its_commands_print_what_the_page_shows(page, command):
    lines, shown = re.search(r"```sh\n(.*?)```\n\n```text\n(.*?)```", PAGE, re.S).groups()
    for line in lines.splitlines():
        status, printed = command(*shlex.split(line)[1:])
        assert (status, printed[: len(shown)]) == (0, shown)
    dense = sla.registry.inputs.create("gravity", n=500).generate().to_dense()
    assert sla.load("trace.npz").value == pytest.approx(np.trace(dense), rel=0.15)
    testing.check(page.EstimateTrace)


@pytest.mark.parametrize("check", ["auto", "exact", "sampled"])
def test_a_check_that_did_not_run_is_not_reported(page, command, check):
    status, printed = command("trace", "gravity:n=50", "--check", check, "--json")
    report = json.loads(printed)
    assert (status, report["check"], report["error"], report["converged"]) == (0, None, None, None)


def test_a_verdict_of_its_own_does_not_pass_for_the_check_that_was_named(page, monkeypatch):
    verdict = sla.protocols.ErrorEstimate(error=0.25)
    monkeypatch.setattr(page.EstimateTrace, "examine", lambda *_: verdict)
    report = page.EstimateTrace.run(np.eye(3), check="exact").report
    assert (report.check, report.error) == ("task's own", 0.25)


@pytest.mark.parametrize(
    ("value", "text"),
    [(np.float32(2.5), "2.5"), (3, "3"), (np.array(2.5), "2.5"), (1 - 2.5j, "1, -2.5")],
)
def test_any_kind_of_number_is_shown_and_saved(page, command, monkeypatch, value, text):
    monkeypatch.setattr(page.EstimateTrace, "solve", lambda *_: page.Trace(value))
    status, printed = command("trace", "gravity:n=50", "--output", "t.npz")
    assert status == 0
    assert f"value            {text}\n" in printed
    assert sla.load("t.npz").value == value
    assert f"<td>{text}</td>" in sla.load("t.npz")._repr_html_()


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        ("Trace", "tables", ("scores", "loadings")),
        ("Trace", "tables", 7),
        ("EstimateTrace", "arguments", {"probes": int}),
        ("Trace", "tables", {"a name with spaces": "which no flag can have"}),
    ],
)
def test_a_bad_task_is_reported_alone(page, command, monkeypatch, owner, name, value):
    monkeypatch.setattr(getattr(page, owner), name, value, raising=False)
    for words in (["plugins"], ["--help"]):
        status, printed = command(*words)
        assert status == 0
        assert "The task 'trace' has no command" in printed
    assert command("approximate", "gravity:n=50")[0] == 0
    status, printed = command("trace", "gravity:n=50")
    assert status == 2
    assert "The task 'trace' cannot be used" in printed


@attrs.frozen
class Wendland:
    """A kernel of compact support."""

    def profile(self, r):
        return np.maximum(1 - r, 0) ** 4 * (4 * r + 1)


@attrs.frozen
class EveryRow:
    """Keeps all."""

    def skeletonize(self, block, error, rng):
        return np.arange(len(block)), np.eye(len(block))


@pytest.mark.parametrize(("kind", "factory"), [("kernels", Wendland), ("skeletonizers", EveryRow)])
def test_components_of_plugins_kinds_are_listed(register, command, kind, factory):
    register(kind, "mine", factory)
    assert "mine" in getattr(sla.registry, kind).names()
    listed = json.loads(command("plugins", "--json")[1])
    assert {"name": "mine", "summary": factory.__doc__}.items() <= next(
        one for one in listed[kind] if one["name"] == "mine"
    ).items()
    assert {"kernels", "skeletonizers", "covariances"} <= listed.keys()
