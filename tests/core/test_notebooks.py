"""Summaries in HTML, and the line of progress."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import sublinalg as sla
from sublinalg_eigen import eigh
from sublinalg_kernels import kernel_matrix
from sublinalg_multipole import multipole
from sublinalg_pca import pca
from sublinalg_regression import regress

LABEL = "<b onclick='x'>a & b</b>"
TABLE = pd.DataFrame(np.random.default_rng(0).random((40, 30))).rename(columns=str)
TABLE = TABLE.rename(columns={"0": LABEL}) * np.where(np.arange(30) == 0, 100, 1)
KERNEL = kernel_matrix(np.arange(200) / 50, nugget=1)


def cells(result):
    tree = ElementTree.fromstring(result._repr_html_())
    assert {node.tag for node in tree.iter()} <= {"div", "strong", "table", "tr", "th", "td"}
    return [node.text or "" for node in tree.iter("td")]


@pytest.mark.parametrize(
    "run",
    [
        lambda: sla.cur(TABLE, rank=3),
        lambda: sla.lstsq(TABLE, np.ones(40)),
        lambda: pca(TABLE, rank=2),
        lambda: regress(TABLE, target="5"),
    ],
)
def test_labels_are_shown_as_text(run):
    assert any(LABEL in cell for cell in cells(run()))


@pytest.mark.parametrize("task", [sla.approximate, sla.hierarchical, multipole, eigh])
def test_the_summary_says_how_far_to_trust_it(task):
    result = task(KERNEL, tol=1e-6)
    assert {"met", f"{result.report.error:.1e} ({result.report.check})"} <= set(cells(result))
    assert "not checked" in cells(task(KERNEL, tol=1e-6, check=None))


def test_a_missed_goal_stands_out():
    with pytest.warns(sla.AccuracyWarning):
        assert "MISSED" in cells(sla.approximate(KERNEL, tol=1e-6, rank=2))


def test_progress_is_one_line_that_is_cleared(capsys):
    A = sla.registry.inputs.create("gravity", n=5000).generate()
    with sla.show_progress(every=0):
        sla.approximate(A, tol=1e-9)
    out, err = capsys.readouterr()
    assert (out, "rank" in err, "\n" in err, err.split("\r")[-2].strip()) == ("", True, False, "")
    with sla.show_progress(every=1e6):
        sla.approximate(A, tol=1e-9)
    assert capsys.readouterr().err == ""
