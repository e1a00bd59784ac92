"""Telling the reader what to do, the layouts of public data files, and remedies that work."""

import ast
import json
import re
import shlex
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_eigen import eigh
from sublinalg_files import _text
from sublinalg_files._tables import _assembly
from sublinalg_multipole import multipole
from sublinalg_pca import pca
from sublinalg_regression import regress

from support import gaussian

ROWS = [[1.5, 2, 4], [3, 4.5, 7]]
BODY = "1.5 2.0 4.0\n3.0 4.5 7.0\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="t.txt"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        (f"% trial 3 of 9\n% 2 3\n{BODY}", {}, None),
        (f"%% notes\n% u v w\n{BODY}", {}, "uvw"),
        ("% fat,% salt,w\n1.5,2,4\n3,4.5,7\n", {}, ["% fat", "% salt", "w"]),
        (f"u   v   w\n--- --- ---\n{BODY}", {}, "uvw"),
        (f"=======\nu v w\n=======\n{BODY}", {}, "uvw"),
        ("| u | v | w |\n|---|---|---|\n| 1.5 | 2 | 4 |\n| 3 | 4.5 | 7 |\n", {}, "uvw"),
        (f"boreholes\n3\nu\nv\ngold, g/t\n{BODY}", {}, ["u", "v", "gold, g/t"]),
        (f"a grid\n3 2 1 1\nu\nv\nw\n{BODY}", {}, "uvw"),
        ("when,1,5,30\n2021-03-01,1.5,2,4\n2021-03-02,3,4.5,7\n", {}, ["1", "5", "30"]),
        ("month,9,2,3\n1/3/21,1.5,2,4\n1/4/21,3,4.5,7\n", {}, "923"),
        ("day,9,2,3\n2 Jan 2020,1.5,2,4\n3 Jan 2020,3,4.5,7\n", {}, "923"),
        (f"#u v w\n#m s kg\n{BODY}", {"comment": "#m"}, "uvw"),
        (f"Data: u v w\n{BODY}", {}, "uvw"),
        (f'7 8 9\n"open\nu v w\n{BODY}', {"skip_lines": 2}, "uvw"),
        ("! 7 8 9\n1.5 2 4 ! first\n ! 1 1 1\n3 4.5 7\n", {"comment": "!"}, None),
        ("// a,b\nu,v,w\n1.5,2,4\n//0,0,0\n3,4.5,7\n", {"comment": "//"}, "uvw"),
        (
            f"\xb5m \u20ac w\n{BODY}".encode("cp1252"),
            {"encoding": "cp1252"},
            ["\xb5m", "\u20ac", "w"],
        ),
        (
            f"\u6e29\u5ea6 v w\n{BODY}".encode("shift_jis"),
            {"encoding": "sjis"},
            ["\u6e29\u5ea6", *"vw"],
        ),
        (f"caf\xe9\nu v w\n{BODY}".encode("latin-1"), {"skip_lines": 1}, "uvw"),
        (
            "u,v,w\nM,M,M\n1.5,2,4\n0,-9.0,1\n3,4.5,7\n",
            {"missing_values": "M,-9", "missing": "drop"},
            "uvw",
        ),
        ("u;v;w\n1,5;2;4\n0;-9,5;1\n3;4,5;7\n", {"missing_values": -9.5, "missing": "drop"}, "uvw"),
    ],
)
@pytest.mark.parametrize("block", [2**20, 60])
def test_layouts_and_options(text, options, names, block, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK", block)
    matrix = sla.as_matrix(written(text), **options)
    assert_array_equal(matrix.to_dense(), ROWS)
    assert (names and list(names)) == (None if names is None else list(matrix.col_labels))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,rh\n11,5,40,2\n12,5,43,7\n10,1,52,9\n", "2 cells and the rows have 4"),
        (f"u v w\nkm s kg\n{BODY}", "If line 2 holds units"),
        ("0.5,x,2.5\n1,2,3\n4,5,7\n", "Line 1|Row 1"),
        ("0.5,2.5,x\n1,2,3\n4,5,7\n", "Line 1|Row 1"),
        ("Date,u,v\n199911,1,2\n199912,3,5\n200001,4,4\n", "dates.*row_labels=True"),
    ],
)
def test_weak_evidence_is_never_silent(text, words):
    with pytest.raises((sla.InputWarning, sla.InputError), match=words):
        sla.as_matrix(written(text))


@pytest.mark.parametrize(
    ("code", "rest"),
    [
        (-99.99, [371, 373, 377, 380]),
        (-999, [0, 12, 4100, 7]),
        (99, [1, 5, 3, 2]),
        (9999.9, [3.5, -4, 60]),
        (-1, [371, 373, 377, 380, 381]),
        (1e30, [1, 2, 3, 4, 6]),
    ],
)
@pytest.mark.parametrize("form", ["csv", "parquet", "frame", "singles"])
def test_a_repeated_far_value_is_warned_of(code, rest, form):
    frame = pd.DataFrame({"a": 0.5, "b": np.array([code, *rest, code], float)})
    source = {
        "csv": lambda: frame.to_csv("t.csv", index=False) or "t.csv",
        "parquet": lambda: frame.to_parquet("t.pq") or "t.pq",
        "frame": lambda: frame,
        "singles": lambda: frame.astype("f4"),
    }[form]()
    with pytest.warns(sla.InputWarning, match=re.escape(f"'b' holds {code:g}")):
        sla.as_matrix(source)
    kept = sla.as_matrix(source, missing_values=[code], missing="drop")
    assert_array_equal(kept.to_dense()[:, 1], rest)
    assert sla.as_matrix(source, missing_values=[]).shape == frame.shape


@pytest.mark.parametrize("is_streamed", [False, True])
def test_rare_codes_of_two_kinds_are_found_in_a_long_table(is_streamed, monkeypatch):
    values = gaussian((5000, 2))
    values[[1001, 1002], 1], values[[17, 33], 1] = -999, -888
    pd.DataFrame(values, columns=["a", "b"]).to_parquet("t.pq", row_group_size=2000)
    if is_streamed:
        monkeypatch.setattr(_assembly, "_MOST_FOR_FEW_PASSES", 100)
    with pytest.warns(sla.InputWarning, match="-999"):
        regress("t.pq")
    with pytest.warns(sla.InputWarning, match=r"missing_values=\[-999, -888\]"):
        regress("t.pq", missing_values=-999, missing="drop")
    fit = regress("t.pq", missing_values=[-999, -888], missing="drop")
    assert_allclose(fit.coef[0], np.polyfit(*values[values[:, 1] > -99].T, 1)[0])


def test_ordinary_columns_are_no_codes():
    rng = np.random.default_rng(0)
    columns = [rng.integers(0, 2, 400), rng.integers(90, 100, 400), rng.poisson(0.1, 400)]
    columns += [
        np.minimum(rng.lognormal(3, 1, 400), 99),
        rng.integers(0, 2, 400) * rng.normal(900, 3, 400),
    ]
    sla.as_matrix(pd.DataFrame(np.transpose(columns)))


def test_codes_in_arrays_in_further_data_and_in_categories():
    X, y = np.array([[1.0], [-9], [3], [4]]), [2, 4, -9, 8]
    np.save("X.npy", X)
    for source in (X, "X.npy", pd.DataFrame(X)):
        for b in (y, pd.Series(y), written("2\n4\n-9\n8\n")):
            assert_allclose(sla.lstsq(source, b, missing_values=-9, missing="drop").x, [2])
    assert X[1, 0] == -9
    frame = pd.DataFrame({"g": [1, -9, 2, 2], "x": ["1", "2", "?!", "4"]})
    matrix = sla.as_matrix(frame, categorical="g", missing_values=[-9, "?!"], missing="drop")
    assert_array_equal(matrix.to_dense(), [[1, 0, 1], [0, 1, 4]])


def test_a_quoted_na_is_a_level_and_a_bare_one_a_gap():
    name = written('area,y\n"NA",3\n"EU",5\nNA,70\n"NA",4\n"EU",6\n')
    fit = regress(name, target="y", categorical="area", missing="drop")
    assert_allclose(fit.predict(pd.DataFrame({"area": ["NA", "EU"]})), [3.5, 5.5])
    name = written("area,y\nNA,3\nEU,5\nNA,4\n")
    assert "area=NA" in sla.as_matrix(name, categorical="area", missing_values=[]).col_labels


def test_a_target_is_named_as_the_file_counts(command):
    values = gaussian((9, 4))
    np.savetxt("t.csv", values, delimiter=",")
    truth = np.linalg.lstsq(np.c_[values[:, 1:3], np.ones(9)], values[:, 3])[0][:2]
    with pytest.warns(sla.InputWarning, match="column 3 of the source.*target=-1.*target=-2"):
        fit = regress("t.csv", drop=0, target=2)
    assert_allclose(fit.coef, truth)
    fit.save("fit.npz")
    assert list(sla.load("fit.npz").table()["term"]) == ["(intercept)", "1", "2"]
    assert "column 3 of the source" in command("regress", "t.csv", "--drop", 0, "--target", -1)[1]
    assert sla.lstsq("t.csv", values[:, 0], columns=[3, 1]).labels == (3, 1)
    assert set(sla.cur("t.csv", rank=2, columns=[3, 1]).col_labels) == {1, 3}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_list_of_files_is_one_table(suffix, command):
    frame = pd.DataFrame({"x": gaussian(8), "g": list("aabbccca"), "y": gaussian(8, seed=1)})
    paths = [f"one.{suffix}", f"two.{suffix}", f"odd.{suffix}"]
    write = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}[suffix]
    parts = frame[:4], frame[4:][["y", "x", "g"]], frame.rename(columns={"x": "z"})
    for part, path in zip(parts, paths, strict=True):
        getattr(part, write)(path, index=False)
    truth = regress(frame, target="y", categorical="g")
    fit = regress(paths[:2], target="y", categorical="g")
    assert fit.labels == truth.labels
    assert_allclose(fit.coef, truth.coef)
    assert_allclose(fit.predict(paths[:2]), truth.predict(frame))
    stack = sla.Stack("regress", paths[:2], target="y", categorical="g")
    assert_allclose(
        sla.Stack.from_toml(written(stack.run().report.stack.to_toml())).run().coef, truth.coef
    )
    printed = command("regress", *paths[:2], "--target", "y", "--categorical", "g", "--json")[1]
    assert_allclose(json.loads(printed)["coef"], truth.coef)
    assert "is the input" in command("pca", *paths[:2], "--output", paths[1])[1]
    with pytest.raises(sla.InputError, match=r"odd.*different columns"):
        sla.as_matrix(paths, drop="g")


def test_each_file_of_a_list_has_its_own_dialect_and_faults():
    paths = [written("a,b\n1.5,2\n", "1.csv"), written("b;a\n4.5;3\n", "2.csv")]
    assert_array_equal(sla.as_matrix(paths).to_dense(), [[1.5, 2], [3, 4.5]])
    with pytest.raises(sla.InputError, match=r"'3.csv': Row 3, column 2"):
        sla.as_matrix([*paths, written("a,b\n1,2\n3,\n", "3.csv")])
    np.save("a.npy", np.eye(2))
    with pytest.raises(sla.InputError, match="one format"):
        sla.as_matrix([paths[0], "a.npy"])


POINTS = np.arange(4.0)
TASKS = {
    "approximate": lambda A, **how: sla.approximate(A, rank=4, **how).to_dense(),
    "cur": lambda A, **how: sla.cur(A, rank=4, **how).to_dense(),
    "lstsq": lambda A, **how: sla.lstsq(A, POINTS, **how).x,
    "hierarchical": lambda A, **how: sla.hierarchical(A, **how) @ POINTS,
    "pca": lambda A, **how: pca(A, rank=2, **how).scores,
    "eigh": lambda A, **how: eigh(A, rank=2, **how).values,
    "regress": lambda A, **how: regress(A, POINTS, ridge=1.0, **how).coef,
    "multipole": lambda A, **how: multipole(A, points=POINTS, **how) @ POINTS,
}


@pytest.mark.parametrize("task", TASKS)
def test_every_task_takes_the_table_options(task):
    values = 1 / (1 + np.add.outer(POINTS, POINTS))
    rows = "".join(f"{','.join(map(repr, row))},\xe9\n" for row in values.tolist())
    text = f"1,2,3\n* note\na,b,c,d,e\n{rows}0,0,-1,0,x\n".encode("latin-1")
    how = {"skip_lines": 1, "comment": "*", "encoding": "latin-1", "drop": "e", "header": True}
    found = TASKS[task](written(text), **how, missing_values=-1, missing="drop", rng=0)
    assert_allclose(found, TASKS[task](values, rng=0), atol=1e-9)


def test_a_report_repeats_the_options_and_wrong_ones_are_refused():
    name = written("0\nu,v\n1,2\n3,M\n5,7\n")
    found = sla.approximate(name, skip_lines=1, missing_values=["M"], missing="drop")
    assert_allclose(found.report.stack.run(name).to_dense(), [[1, 2], [5, 7]])
    wrong = [{"skip_lines": -1}, {"skip_lines": 9}, {"encoding": "zlib"}, {"comment": ""}]
    for how in [*wrong, {"missing_values": [None]}, {"skiplines": 1}]:
        with pytest.raises(sla.InputError, match=r"skip_lines|encoding|comment|missing_values"):
            sla.approximate(name, **how)
    for source in (np.eye(2), pd.DataFrame(np.eye(2)), pa.table({"a": [1]})):
        with pytest.raises(sla.InputError, match="is for tables in text"):
            sla.approximate(source, skip_lines=1)


TROUBLES = {
    "text": "a,kind,b\n1,p,2\n3,q,7\n4,p,1\n",
    "text and gaps": "a,kind,b\n1,p,2\n3,q,\n4,p,1\n5,q,3\n",
    "a level like a gap": "a,b\nNA,2\nEU,3\nNA,1\nEU,7\n",
    "a word": "a,b\n1,2\n3,n.d.\n4,1\n6,7\n",
    "an infinity": "a,b\n1,2\n3,-inf\n4,1\n6,7\n",
    "a gap": "a,b\n1,2\n3,\n4,7\n5,11\n6,12\n7,15\n8,15\n9,18\n",
    "repeated labels": "site,a,b\np,1,2\np,3,7\nq,4,1\n",
    "a code": "a,b\n7,2\n3,-99.9\n4,1\n2,-99.9\n",
    "a count": "id,a,b\n1,5,2\n2,3,7\n3,4,1\n",
    "years": "2001,2002\n3,7\n4,1\n",
    "a total": "name,a,b\np,1,2\nq,3,7\ntotal,4,9\n",
    "units": "a,b\nkg,m\n1,2\n3,7\n4,1\n",
    "spaced units": "a b\nkg m\n1 2\n3 7\n4 1\n",
    "a narrow header": "a,b\n1,2,5,3\n3,7,2,2\n4,1,9,5\n",
    "a preamble": "Gauge test\n\nRuns: 3\nTrue gain  2.5  0.1\n\nData: y x\n 5 2\n 2.5 1\n 10 4\n",
    "a preamble of commas": "station,12\nplace,3.5,4,m\n\na,b,c,d\n1,2,3,5\n4,2,1,1\n7,3,3,1\n",
    "a note": "a,b\n1,2\n3,7\nend of data\n",
    "a later comment": "1 2\n% at 3 pm\n3 7\n4 1\n",
    "a count of rows": "3\n1.5 2\n3.5 7\n4.5 1\n",
    "a title with a number": "Run 7\n1.5 2\n3.5 7\n4.5 1\n",
    "a foreign comment": "; a b\n1.5 2 1\n3.5 7 2\n4.5 1 9\n",
    "commented units": "#T RH\n#degC pct\n1.5 2\n3.5 7\n4.5 1\n",
    "months": "ym,a,b\n202401,3,4\n202402,4,6\n202403,1,1\n",
    "a code page": "a,\xb0C\n1,2\n3,7\n".encode("cp1252"),
    "a short header": "a,b\n7,1,2\n3,3,7\n9,4,1\n",
}
FRAMES = {
    "text": {"a": [1, 3, 4], "kind": list("pqp")},
    "dates": {"day": pd.date_range("2020", periods=3), "a": [1, 3, 4]},
    "a logarithm of 0": {"a": [-np.inf, 3, 4, 1], "b": [1.0, 2, 5, 3]},
    "a gap": {"a": [np.nan, 3, 4, 5, 6, 7, 8, 9], "b": [2.0, 5, 7, 11, 12, 15, 15, 18]},
    "a code": {"a": [-999, 3, 4, -999], "b": [1.0, 2, 5, 3]},
}
_VALUE = r"""(?:\[.*?\]|"[^"]*"|'[^']*'|\w+)"""


def assert_remedies_work(message, remedies, follow):
    assert remedies, message
    for remedy in remedies:
        assert follow(remedy) is None, (message, remedy)


def complaint_in_python(source, remedy="", **how):
    pairs = re.findall(rf"(\w+)=({_VALUE})", remedy)
    try:
        pca(source, rank=1, rng=0, **how | {key: ast.literal_eval(value) for key, value in pairs})
    except (sla.InputError, sla.InputWarning) as error:
        return str(error)
    return None


def assert_python_remedies_work(source, **how):
    message = complaint_in_python(source, **how)
    assert "--" not in message
    remedies = re.findall(rf"\w+={_VALUE}(?:, \w+={_VALUE})*", message)
    assert_remedies_work(message, remedies, lambda x: complaint_in_python(source, x, **how))


@pytest.mark.parametrize("trouble", TROUBLES)
def test_each_printed_remedy_gives_a_result(trouble, command):
    name = written(TROUBLES[trouble])
    assert_python_remedies_work(name)

    def follow(flags):
        with warnings.catch_warnings():
            warnings.resetwarnings()
            status, printed = command("approximate", name, "--json", *shlex.split(flags))
        return printed if status or "warning:" in printed else None

    message = follow("")
    assert not re.search(r"[a-z]=", message)
    flag = r"--(?:no-)?(?:header|row-labels)|--[a-z-]+ (?:'[^']*'|\S+(?=\s--)|\S*[^\s.,])"
    assert_remedies_work(message, re.findall(rf"(?:(?:{flag}) ?)+", message), follow)


@pytest.mark.parametrize("form", [pd.DataFrame, pa.table])
@pytest.mark.parametrize("trouble", FRAMES)
def test_each_remedy_for_a_frame_gives_a_result(trouble, form):
    assert_python_remedies_work(form(FRAMES[trouble]))


def test_a_remedy_keeps_what_was_given_and_fits_the_input():
    frame = pd.DataFrame({"g": list("pqp"), "h": list("uvv"), "a": [1, 3, 4]})
    assert_python_remedies_work(frame, drop="g")
    assert_python_remedies_work(frame, categorical="g")
    message = complaint_in_python(pd.DataFrame(FRAMES["a logarithm of 0"]))
    assert "-inf" in message
    assert "header" not in message


def test_a_line_just_over_the_limit_is_refused_at_once():
    name, start = written("1," * (2**25 + 9), "long.csv"), time.process_time()
    with pytest.raises(sla.InputError, match=r"over 2\^26"):
        sla.as_matrix(name)
    assert time.process_time() - start < 5


def test_ordinary_parquet_folders(command):
    for folder in ("data/year=1", "elsewhere"):
        Path(folder).mkdir(parents=True)
    pd.DataFrame({"a": [1.0, 2], "b": [3.0, 5]}).to_parquet("data/year=1/0.parquet")
    pd.DataFrame({"b": [8.0, 9], "a": [4, 7]}).to_parquet("elsewhere/0.parquet")
    try:
        Path("data/year=2").symlink_to(Path("elsewhere").absolute())
    except OSError:
        pytest.skip("no symbolic links here")
    assert_array_equal(sla.as_matrix("data").to_dense(), pd.read_parquet("data").astype(float))
    assert json.loads(command("approximate", "data", "--json")[1])["shape"] == [4, 3]
    for target, words in (("data", "in a circle"), ("absent", "nowhere")):
        Path("data/year=3").unlink(missing_ok=True)
        Path("data/year=3").symlink_to(Path(target).absolute())
        with pytest.raises(sla.InputError, match=words):
            sla.as_matrix("data")


def test_ordinary_columns():
    table = pa.table({"n": pa.array(["p", "q"], pa.string_view()), "a": [1.0, 2]})
    pq.write_table(table, "t.parquet")
    assert list(sla.as_matrix("t.parquet").row_labels) == ["p", "q"]
    assert sla.as_matrix("t.parquet", categorical="n").shape == (2, 3)
    decimals = pa.array([1.25, None, 3]).cast(pa.decimal128(6, 2))
    columns = [
        pd.Series(decimals, dtype=pd.ArrowDtype(decimals.type)),
        pd.arrays.SparseArray([1.25, pd.NA, 3], fill_value=pd.NA),
        pd.arrays.SparseArray([1.25, np.nan, 3]),
        pd.arrays.SparseArray([1.25, np.nan, 3], fill_value=pd.NA),
    ]
    for column in columns:
        for frame in (pd.DataFrame({"a": column}), pd.DataFrame({"a": column, "b": 1})):
            assert_array_equal(sla.as_matrix(frame, missing="drop").to_dense()[:, 0], [1.25, 3])
