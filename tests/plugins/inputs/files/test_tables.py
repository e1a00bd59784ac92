"""What is guessed of a table and what is said of it; choosing and converting its columns."""

import ast
import contextlib
import io
import json
import re
import shlex
import warnings
from pathlib import Path

import hypothesis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.linalg
from hypothesis import strategies
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_files import _text

from support import gaussian


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(command):
    def run(line):
        status, printed = command(*shlex.split(line))
        assert status == 0, printed
        return json.loads(printed) if "--json" in line else printed

    return run


def load(text, **options):
    Path("table.csv").write_text(text, encoding="utf-8")
    return sla.as_matrix("table.csv", **options)


def written(array, **options):
    np.savetxt(text := io.StringIO(), array, **options)
    return text.getvalue()


def counting(name, start=1, step=1):
    return f"{name},a,b\n" + "".join(f"{start + step * i},{i * i}.5,{i % 3}\n" for i in range(6))


WAVES = 1e7 / np.linspace(9000, 8000, 12)
COUNTS = np.random.default_rng(0).integers(0, 3000, (20, 12))
HEADERS = {
    "spectra": ("sample,400.5,401.0,401.5\ns1,.1,.2,.3\ns2,.2,.4,.6\ns3,.3,.6,.9\n", True),
    "whole wavelengths": ("sample,400,410,420\nx,.1,.2,.3\ny,.4,.5,.6\n", True),
    "bare wavelengths": (written(np.vstack([WAVES, gaussian((9, 12))]), delimiter=","), True),
    "over counts": (written(np.vstack([WAVES + 3000, COUNTS]), fmt="%g"), True),
    "among counts": (written(np.vstack([WAVES, COUNTS]), fmt="%g"), False),
    "pandas": ("0,1,2\n1.5,1,.1\n2.5,2,.2\n", True),
    "pandas, integers": ("0,1,2,3,4\n0,0,5,13,9\n0,0,12,13,5\n", True),
    "pandas, narrow": ("0,1\n1,0\n0,1\n1,1\n2,1\n", False),
    "pandas, a series": ("0\n2\n3\n5\n7\n", False),
    "ratings": ("user,1,2,3\nu1,5,3,4\nu2,3,4,1\nu3,5,2,2\n", False),
    "one year": ("country,2022\nx,1.5\ny,4.5\n", True),
    "like years": ("1850 1900\n950 870\n720 810\n", False),
    "cross table": (",142.2,144.8,147.3\n9.4,0,1,0\n9.5,2,0,5\n", True),
    "beside a name": ("octane,900,902.5\n85.3,.1,.2\n88,.3,.5\n", True),
}


@pytest.mark.parametrize("case", HEADERS)
def test_a_first_line_of_numbers_in_order_is_warned_of_and_settled(case):
    text, is_header = HEADERS[case]
    other = "skip_lines=1" if case == "beside a name" else "header=False"
    with pytest.warns(sla.InputWarning, match=f"header=True.*{other}"):
        guessed = load(text)
    assert guessed.reading.header is is_header
    assert guessed.shape[0] == text.count("\n") - is_header
    assert load(text, header=True).shape[0] == text.count("\n") - 1
    if case not in ("beside a name", "cross table"):
        assert load(text, header=False).shape[0] == text.count("\n")


@pytest.mark.parametrize(
    ("text", "is_labels"),
    [
        (counting("id"), True),
        (counting("X"), False),
        (counting("PassengerId", 0), True),
        (counting("plot"), False),
        (counting("plot").partition("\n")[2], False),
        (counting("Date", 45292), True),
        (counting("a", 45292, 7), False),
        (counting("date", 20240101), True),
        ("a b\n3 1.5 2\n7 3 4\n9 5 7\n", False),
        ("a b\n1 5 6\n2 7 8\n", True),
    ],
)
def test_a_counting_or_dated_first_column_is_warned_of_and_settled(text, is_labels):
    with pytest.warns(sla.InputWarning, match="row_labels=True or row_labels=False"):
        assert load(text).shape[1] == 3 - is_labels
    assert load(text, row_labels=True).shape[1] == 2
    assert load(text, row_labels=False).shape[1] == 3


@pytest.mark.parametrize(
    "text", [counting("rownames"), counting("", 7), counting("", 0).replace(",", " ")]
)
def test_row_numbers_as_r_and_pandas_mark_them(text):
    matrix = load(text)
    assert (matrix.shape, list(matrix.col_labels)) == ((6, 2), ["a", "b"])


GRID = np.arange(12.0)
CLEAN = {
    "noise": gaussian((12, 12)),
    "counts": COUNTS,
    "Hilbert": scipy.linalg.hilbert(12),
    "distances": abs(GRID[:, None] - GRID),
    "sums": GRID[:, None] + GRID[:7],
    "products": np.outer(GRID + 1, GRID[:7] + 1),
    "kernel": np.exp(-abs(GRID[:, None] - GRID[:9]) / 50),
    "graded": np.outer(100.0**-GRID, GRID + 20.5),
    "Vandermonde": np.vander(GRID / 11, 5),
    "identity": np.eye(12),
    "classes": GRID[:, None] % 2,
}


@pytest.mark.parametrize("form", ["%.18e", "%.12g"])
@pytest.mark.parametrize("case", CLEAN)
def test_an_ordinary_matrix_gets_no_warning(case, form):
    assert_allclose(load(written(CLEAN[case], fmt=form)).to_dense(), CLEAN[case], rtol=1e-11)


@pytest.mark.parametrize("name", ["t", "x", "Year", "day"])
def test_an_axis_is_data(name):
    assert load(counting(name)).shape == (6, 3)


def test_what_was_read_is_said(run):
    text = "Survey\n\nplot,a,b,note\np,1,2,x\n# moved\nq,,4,y\n,,,\nr,5,7,z\n"
    said = {
        "header": True,
        "header_line": 3,
        "label_column": "plot",
        "skipped": ["1 line above the table", "1 comment", "1 empty row", "1 column not chosen"],
        "dropped_rows": 1,
    }
    matrix = load(text, drop="note", missing="drop")
    assert matrix.reading.to_dict() == said
    assert (list(matrix.row_labels), list(matrix.reading.kept_rows)) == (["p", "r"], [0, 2])
    line = "approximate table.csv --rank 1 --drop note --missing drop"
    assert run(f"{line} --json")["reading"] == said
    summary = " ".join(run(line).split())
    assert "header line 3 row labels column 'plot'" in summary
    assert "rows dropped 1," in summary


PLANTS = pd.DataFrame(
    {
        "height": [1.5, 2.0, np.nan, 4.0, 5.5],
        "kind": ["fern", "None", "oak", "fern", None],
        "wet": [True, False, True, True, False],
        "bed": [10, 2, 10, 2, 2],
    }
)
FORMS = {
    "pandas": lambda frame: frame,
    "categories": lambda frame: frame.astype({"kind": "category"}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(object),
    "Arrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "csv": lambda frame: frame.to_csv("t.csv", index=False) or "t.csv",
    "quoted": lambda frame: frame.to_csv("t.csv", quoting=2, na_rep="NA") or "t.csv",
    "European": lambda frame: frame.to_csv("t.csv", sep=";", decimal=",") or "t.csv",
    "parquet": lambda frame: frame.to_parquet("t.pq", row_group_size=2) or "t.pq",
    "xlsx": lambda frame: frame.to_excel("t.xlsx", index=False) or "t.xlsx",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_table_takes_the_same_options(form):
    source = FORMS[form](PLANTS)
    matrix = sla.as_matrix(source, categorical=["KIND", "bed"], missing="drop")
    assert list(matrix.col_labels) == ["height", "kind=None", "kind=fern", "wet", "bed=2", "bed=10"]
    assert (matrix.access, matrix.reading.dropped_rows) == ("sparse", 2)
    assert_array_equal(
        matrix.to_dense(), [[1.5, 0, 1, 1, 0, 1], [2, 1, 0, 0, 1, 0], [4, 0, 1, 1, 1, 0]]
    )
    chosen = sla.as_matrix(source, columns=["bed", 2])
    assert_array_equal(chosen.to_dense(), PLANTS[["bed", "wet"]])
    with pytest.raises(sla.InputError, match=r"drop=\['kind'\].*categorical=\['kind'\]"):
        sla.as_matrix(source)
    with pytest.raises(sla.InputError, match=r'height.*missing="drop"'):
        sla.as_matrix(source, drop="kind")
    with pytest.raises(sla.InputError, match="Did you mean 'height'"):
        sla.as_matrix(source, drop="heigt")


@pytest.mark.parametrize(
    "header", ["g,a,h,b", "the g,a,it's,b", '"g,1",a,h,b', "g,a,g,b", "-g,a,\x1b[0m,b"]
)
def test_the_options_in_a_refusal_work(header, run, command):
    with pytest.raises(sla.InputError) as refusal:
        load(f"{header}\nu,1,p,2\nv,NA,q,3\nu,4,q,6\nv,7,p,1\n")
    message, printed = str(refusal.value), command("approximate", "table.csv")[1]
    dropping, keeping = re.search(r"out with (.*), or make .*? with (.*)\.", printed).groups()
    for flags, width in ((dropping, 2), (keeping, 6)):
        words = ["approximate", "table.csv", "--rank", "1", "--json"]
        assert run(shlex.join([*words, *shlex.split(flags)]))["shape"] == [3, width]
    names = ast.literal_eval(re.search(r"drop=(\[.*?\]), missing", message)[1])
    assert sla.as_matrix("table.csv", drop=names, missing="drop").shape == (3, 2)


def test_words_among_numbers_are_no_labels():
    with pytest.raises(sla.InputError, match=r"Row 2, column 1 \('lead'\) is '<LOD'"):
        load("lead,ph,y\n<LOD,1,3\nn.d.,2,5\nBDL,3,7\n0.5,4,19\n0.7,5,25\n")


def test_a_repeat_far_down_the_first_column_is_seen():
    text = "name,a\n" + "".join(f"n{i % 250},{i}.5\n" for i in range(300))
    with pytest.raises(sla.InputError, match=r"repeats.*categorical=\['name'\].*row_labels"):
        load(text)
    assert load(text, row_labels=True).shape == load(text, columns="a").shape == (300, 1)
    assert load(text, categorical="name").shape == (300, 251)


def test_a_table_of_words_alone():
    matrix = load("hair\teye\nred\tblue\nfair\tblue\n", categorical="hair,eye")
    assert_array_equal(matrix.to_dense(), [[0, 1, 1], [1, 0, 1]])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (" (0+3j)  (0+0j)\n (0+0j)  (2-1e-3j)\n", [[3j, 0], [0, 2 - 1e-3j]]),
        ("1+2i,3\n2.5 - 1i,-4i\n", [[1 + 2j, 3], [2.5 - 1j, -4j]]),
        ("x,g_b\n1.0,False\n2.0,TRUE\n", [[1, 0], [2, 1]]),
        ("true,false\nfalse,true\n", np.eye(2)),
    ],
)
def test_complex_numbers_and_truth_values(text, values):
    assert_array_equal(load(text).to_dense(), values)


def test_an_infinity_is_not_dropped():
    with pytest.raises(sla.InputError, match="Row 3, column 2"):
        load("a,b\n1,2\n3,inf\n4,5\n", missing="drop")


def test_a_column_that_takes_every_row_is_named():
    with pytest.raises(sla.InputError, match="'b' has the most"):
        load("a,b,c\n1,,2\n3,NA,\n", missing="drop")


def test_empty_rows_never_put_a_and_b_out_of_step(run):
    Path("X.csv").write_text("a,b\n1.0,0.0\n,\n0.0,1.0\n1.0,1.0\n2.0,1.0\n1.0,3.0\n")
    Path("Y.csv").write_text("u,v\n1.0,0.0\n4.0,2.0\n0.0,1.0\n1.0,1.0\n,\n1.0,3.0\n")
    with (
        pytest.warns(sla.InputWarning, match='missing="drop"'),
        pytest.raises(sla.InputError, match=r"Row 2 .* empty in A, and not in b"),
    ):
        sla.lstsq("X.csv", "Y.csv")
    printed = run("lstsq X.csv --rhs Y.csv --missing drop --json")
    assert_allclose(printed["x"], np.eye(2), atol=1e-14)
    assert printed["reading"]["dropped_rows"] == 2


def test_a_target_and_a_text_column(run):
    Path("t.csv").write_text("x1,x2,Y,species\n1,0,2,a\n0,1,3,a\n1,1,5,b\n")
    for flags in ("--drop species", "--columns x1,x2"):
        assert_allclose(run(f"lstsq t.csv --target y {flags} --json")["x"], [2, 3])
    stack = sla.Stack("lstsq", "t.csv", target="y", drop=["species"])
    assert_allclose(sla.Stack(**stack.to_dict()).run().x, [2, 3])


def test_one_header_flag_serves_both_files(run):
    pd.DataFrame([[1, 0], [0, 1], [1, 1], [2, 1]]).to_csv("X.csv", index=False)
    pd.Series([2, 3, 5, 7]).to_csv("y.csv", index=False)
    assert_allclose(run("lstsq X.csv --rhs y.csv --header --json")["x"], [2, 3])


@pytest.mark.parametrize("index", [None, [7, 8, 9], pd.date_range("2020", periods=3), list("pqr")])
def test_rows_in_another_order_are_refused_under_any_index(index):
    X = pd.DataFrame({"x": [3.0, 1, 2]}, index)
    for A, b in ((X.sort_values("x"), 2 * X.x), (X, 2 * X.x.sort_values())):
        with pytest.raises(sla.InputError, match="different orders"):
            sla.lstsq(A, b)


@pytest.mark.parametrize("b", [pd.Series, np.array, pl.Series, pa.array])
def test_a_row_dropped_from_either_side_goes_from_both(b):
    A = sla.as_matrix(pd.DataFrame({"x": [1, np.nan, 3, 4]}), missing="drop")
    fit = sla.lstsq(A, b([2.0, 100, np.nan, 8]))
    assert_allclose(fit.x, [2])
    assert fit.report.reading["dropped_rows"] == 2


def test_a_date_column_of_polars_is_refused():
    frame = pl.from_pandas(pd.DataFrame({"day": pd.date_range("2020", periods=2), "a": [1, 2]}))
    with pytest.raises(sla.InputError, match=r"'day' holds .* not numbers"):
        sla.as_matrix(frame)
    assert str(sla.as_matrix(frame, row_labels=True).row_labels[1]).startswith("2020-01-02")


def test_a_frame_of_one_dtype_is_not_copied():
    frame = pd.DataFrame(gaussian((5, 3)), columns=list("abc"))
    assert np.shares_memory(sla.as_matrix(frame).read_in_place(), frame.to_numpy())


def test_cells_of_several_lines_cross_blocks(monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK", 40)
    frame = pd.DataFrame({"a": np.arange(300) / 2, "note": ['5" x\n1,2\n"y"', "", "#"] * 100})
    assert_array_equal(load(frame.to_csv(index=False), drop="note").to_dense(), frame[["a"]])


def test_an_indicator_never_becomes_the_target_by_its_place(run):
    Path("t.csv").write_text("a,g,y,h\n1,p,3,u\n2,q,6,v\n3,p,7,u\n5,q,12,u\n")
    assert_allclose(run("lstsq t.csv --columns a,y --categorical g --json")["x"], [2, 1, 2])
    for options in ({"categorical": "g,h"}, {"categorical": "g", "drop": "h", "target": 2}):
        with pytest.raises(sla.InputError, match="by its name"):
            sla.Stack("lstsq", "t.csv", **options).run()


def test_a_target_is_no_row_label():
    Path("t.csv").write_text(counting("id"))
    assert sla.Stack("lstsq", "t.csv", target="id").run().labels == ("a", "b")


def test_a_blank_line_of_one_column_is_an_empty_row():
    Path("A.csv").write_text("a\n1\n\n3\n4\n5\n")
    Path("b.csv").write_text("y\n2\n4\n6\n\n10\n")
    with pytest.raises(sla.InputError, match=r"Row 2 .* empty in A"):
        sla.lstsq("A.csv", "b.csv")
    assert_allclose(sla.Stack("lstsq", "A.csv", b="b.csv", missing="drop").run().x, [2])


def test_row_labels_take_no_column_from_b():
    Path("A.csv").write_text("key,a\n11,1\n5,2\n8,4\n")
    Path("b.csv").write_text("u,v\n2,3\n4,6\n8,12\n")
    assert_allclose(sla.Stack("lstsq", "A.csv", b="b.csv", row_labels=True).run().x, [[2, 3]])


@pytest.mark.parametrize("index", [None, pd.date_range("2020", periods=4)])
def test_parquet_s_rows_in_another_order_are_refused(index):
    A = pd.DataFrame({"a": [1.0, 2, 3, 4]}, index)
    A.iloc[[2, 0, 3, 1]].to_parquet("A.pq")
    A.to_parquet("b.pq")
    for b in ("b.pq", A.a):
        with pytest.raises(sla.InputError, match="different orders"):
            sla.lstsq("A.pq", b)


def test_a_lag_is_taken_only_without_its_labels():
    a = pd.Series([1.0, 2, 4, 8, 16])
    assert_allclose(sla.lstsq(a[:-1].to_frame(), a[1:].to_numpy()).x, [2])
    with pytest.raises(sla.InputError, match=r"different row labels.*plain array"):
        sla.lstsq(a[:-1].to_frame(), a[1:])
    with pytest.raises(sla.InputError, match="different row labels"):
        sla.lstsq(a.drop(1).to_frame(), a.drop(3))


@pytest.mark.parametrize("error", ["#NV", "#WERT!", "#SPILL!", "########"])
def test_a_spreadsheet_s_error_is_no_comment(error):
    with pytest.raises(sla.InputError, match="Row 3, column 1"):
        load(f"a;b\n1;2\n{error};3\n4;5\n")


@pytest.mark.parametrize(
    "text", ["sex,False,True\nf,5,3\nm,3,4\n", '"400","410"\n5,3\n3,4\n', ",0,1\n7,5,3\n2,3,4\n"]
)
def test_headers_that_only_look_like_data(text):
    assert_array_equal(load(text).to_dense(), [[5, 3], [3, 4]])


def test_odd_columns_give_a_matrix_or_a_message():
    kinds = pl.DataFrame({"g": pl.Series(["b", "a"], dtype=pl.Categorical)})
    assert_array_equal(sla.as_matrix(kinds, categorical="g").to_dense(), [[0, 1], [1, 0]])
    assert_array_equal(sla.as_matrix(pl.Series(np.eye(2))).to_dense(), np.eye(2))
    gapped = pd.DataFrame({"a": [1.0, 2]}, pd.array(["p", None], "string"))
    assert_allclose(sla.lstsq(gapped, gapped.a).x, [1])
    with pytest.raises(sla.InputError, match="no categories"):
        sla.as_matrix(pd.DataFrame({"c": [[1], [2]]}), categorical="c")


@contextlib.contextmanager
def unless_told():
    """A mismatch is forgiven only after a warning or a refusal."""
    with warnings.catch_warnings(), contextlib.suppress(sla.InputError, sla.InputWarning):
        warnings.simplefilter("error", sla.InputWarning)
        yield


@strategies.composite
def arrays(draw):
    shape = draw(strategies.integers(3, 12)), draw(strategies.integers(2, 7))
    rng = np.random.default_rng(draw(strategies.integers(0, 999)))
    values = rng.standard_normal(shape) * 10 ** draw(strategies.integers(-3, 5))
    return draw(strategies.sampled_from([values, values.round(3), (9 * values).astype(int)]))


SHARED_FOLDER = hypothesis.settings(
    max_examples=120, suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture]
)


@SHARED_FOLDER
@hypothesis.given(
    arrays(),
    strategies.sampled_from([",.", "\t.", " .", ";,", ";.", "|.", "\t,"]),
    strategies.sampled_from([None, "v{}", "Größe {}", "a,{}"]),
    strategies.sampled_from([None, "r{}", "plot {}"]),
    strategies.fixed_dictionaries(
        {
            "index": strategies.booleans(),
            "quoting": strategies.sampled_from([0, 1, 2]),
            "lineterminator": strategies.sampled_from(["\n", "\r\n"]),
            "encoding": strategies.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        }
    ),
)
def test_what_pandas_writes_reads_back(values, marks, names, labels, options):
    lines = (
        form and list(map(form.format, range(n)))
        for form, n in zip((labels, names), values.shape, strict=True)
    )
    pd.DataFrame(values, *lines).to_csv("t.csv", sep=marks[0], decimal=marks[1], **options)
    with unless_told():
        assert_array_equal(sla.as_matrix("t.csv").to_dense(), values)


@SHARED_FOLDER
@hypothesis.given(
    arrays(),
    strategies.sampled_from([1, 1 - 2j]),
    strategies.sampled_from([" ", ",", ", ", "\t", ";"]),
    strategies.sampled_from(["%.18e", "%.17g", "%25.17g"]),
    strategies.sampled_from(["", "made on day 3", "run 1\nrun 2"]),
)
def test_what_numpy_writes_reads_back(values, unit, delimiter, form, note):
    text = written(values * unit, delimiter=delimiter, fmt=form, header=note, footer=note)
    with unless_told():
        assert_array_equal(load(text).to_dense(), values * unit)


PIECES = [*'012ab,,;.\n\n\n #"\t-(j)', "NA", "1990", "True", "1e999", "id", "\u2212", "sep="]


@hypothesis.settings(SHARED_FOLDER, max_examples=400)
@hypothesis.given(
    strategies.lists(strategies.sampled_from(PIECES), max_size=30).map("".join),
    strategies.fixed_dictionaries(
        {},
        optional={
            "header": strategies.booleans(),
            "row_labels": strategies.booleans(),
            "missing": strategies.just("drop"),
            "categorical": strategies.sampled_from([0, -1, "a"]),
            "drop": strategies.sampled_from([0, 1]),
        },
    ),
)
def test_any_text_gives_a_finite_matrix_or_an_input_error(text, options):
    with unless_told():
        assert np.isfinite(load(text, **options).to_dense()).all()
