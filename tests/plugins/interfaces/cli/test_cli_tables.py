"""The tables that the command prints and writes, and the charts of a plugin's result."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

import sublinalg as sla
from sublinalg_plots import plot

NAMES = ["=1+1", "@sum", "Müller", 'a,"b"', "$x^$", "\x1b[31mred"]


@pytest.fixture
def wine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = load_wine(as_frame=True).data
    table.to_csv("wine.csv", index=False)
    return table


def test_pca_prints_the_variances_and_the_strongest_columns(wine, command):
    status, printed = command("pca", "wine.csv", "--rank", 3, "--scale")
    shares = np.linalg.eigvalsh(wine.corr())[::-1] / 13
    assert status == 0
    assert re.search(rf"PC1 +4\.7059 +{shares[0]:.1%} +{shares[0]:.1%} +flavanoids \+0.42", printed)
    assert re.search(rf"PC3 .* {shares[:3].sum():.1%} +ash \+0.63", printed)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_scores_and_loadings_are_written_in_full(wine, command, suffix):
    flags = "--scores", f"s.{suffix}", "--loadings", f"l.{suffix}", "--output", "all"
    assert command("pca", "wine.csv", "--variance", 0.8, "--scale", *flags)[0] == 0
    found, read = sla.load("all"), getattr(pd, f"read_{suffix}")
    assert_allclose(read(f"s.{suffix}").iloc[:, 1:], found.scores, rtol=1e-12)
    assert_allclose(read(f"l.{suffix}").iloc[:, 1:], found.components.T, rtol=1e-12)
    assert read(f"l.{suffix}")["column"].tolist() == wine.columns.tolist()


def test_labels_stay_text(wine, command):
    table = wine.iloc[:6, :6].set_axis(NAMES, axis=1).set_axis(NAMES, axis=0)
    table.to_parquet("odd.parquet")
    flags = "--scores", "s.csv", "--loadings", "l.parquet", "--plot", "p.png"
    status, printed = command("pca", "odd.parquet", "--scale", *flags)
    assert (status, "\x1b" in printed) == (0, False)
    assert pd.read_csv("s.csv")["row"].tolist()[:5] == ["'=1+1", "'@sum", *NAMES[2:5]]
    assert pd.read_parquet("l.parquet")["column"].tolist() == NAMES


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scores s.xlsx", "Name a .csv or .parquet"),
        ("--scores wine.csv", "wine.csv"),
        ("--scores s.csv --loadings s.csv", "name the same file"),
    ],
)
def test_an_unfit_output_is_refused_first(wine, command, flags, message, tmp_path):
    status, printed = command("pca", "wine.csv", *flags.split())
    assert (status, message in printed) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["wine.csv"]
    assert pd.read_csv("wine.csv").shape == wine.shape


def test_complex_eigenvectors(wine, command):
    np.save("y.npy", [[0, -2j], [2j, 0]])
    status, printed = command("eigh", "y.npy", "--vectors", "v.csv", "--plot", "p.svg")
    assert (status, re.findall(r"^\d +(-?2) ", printed, re.M)) == (0, ["2", "-2"])
    table = pd.read_csv("v.csv")
    first = (table["v1 real"] + 1j * table["v1 imag"]).to_numpy()
    assert_allclose(np.load("y.npy") @ first, 2 * first)


def test_the_scree_plot_stands_beside_the_scores(wine):
    found = sla.Stack("pca", rank=4, scale=True).run(wine)
    scree, scores = plot(found).axes
    heights = [bar.get_height() for bar in scree.patches]
    assert_allclose(heights, 100 * found.explained_variance_ratio)
    assert_allclose(scores.collections[0].get_offsets(), found.scores[:, :2])
    assert scores.get_xlabel() == "PC1 (36.2%)"
