"""Delimited text, as people save it."""

import gzip

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies
from numpy.testing import assert_array_equal

import sublinalg as sla
from sublinalg_files import _common, _text

VALUES = [[1.5, -2, 1234.25], [0.001, 5, 6]]
NAMES, LABELS = ["a", "Größe", "c d"], ["x", "y"]
CLEAN = "a,Größe,c d\n1.5,-2,1234.25\n0.001,5,6\n"
BARE = CLEAN.partition("\n")[2]


@pytest.fixture
def load(tmp_path):
    def load(data, name="table.csv"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return sla.as_matrix(tmp_path / name)

    return load


def listed(labels):
    return None if labels is None else list(labels)


FORMS = {
    "clean": (CLEAN, NAMES, None),
    "no header": (BARE, None, None),
    "byte-order mark": (BARE.encode("utf-8-sig"), None, None),
    "UTF-16": (CLEAN.replace(",", "\t").encode("utf-16"), NAMES, None),
    "UTF-16 unmarked": (CLEAN.encode("utf-16-be"), NAMES, None),
    "UTF-32": (CLEAN.encode("utf-32"), NAMES, None),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), NAMES, None),
    "Windows": (CLEAN.replace("\n", "\r\n") + "\x1a", NAMES, None),
    "old Mac": (CLEAN.replace("\n", "\r").strip(), NAMES, None),
    "decimal commas": (CLEAN.replace(",", ";").replace(".", ","), NAMES, None),
    "the same, bare": (BARE.replace(",", ";").replace(".", ","), None, None),
    "semicolons": ("sep=;\n" + CLEAN.replace(",", ";"), NAMES, None),
    "grouped": ("1,5;\u22122;1.234,25\n1e-3;+5;6", None, None),
    "grouped and quoted": ('"1.5","-2","1,234.25"\n1E-3,5,6', None, None),
    "padded": (" a , Größe , c d \n 1.5 , -2 , 1234.25\xa0\n.001, 5., 6\n", NAMES, None),
    "title": ("Results of 2024\nYear,2024\n\n" + CLEAN, NAMES, None),
    "title alone": ("Results,,\n" + BARE, None, None),
    "blank lines": ("\n" + CLEAN.replace("\n", "\n\n,,\n \n"), NAMES, None),
    "empty margins": ("".join(f",{line},\n" for line in CLEAN.splitlines()), NAMES, None),
    "comments": ("# run 3\n" + CLEAN + "# the end, 4\n", NAMES, None),
    "savetxt": ("# " + CLEAN, NAMES, None),
    "spaces": ("My data\n 1.5   -2 1234.25\n0.001 5\t6\n", None, None),
    "row labels": ("id,a,Größe,c d\nx,1.5,-2,1234.25\ny,0.001,5,6", NAMES, LABELS),
    "labels alone": ("x,1.5,-2,1234.25\ny,0.001,5,6", None, LABELS),
    "R": ('"a","Größe","c d"\n"1",1.5,-2,1234.25\n"2",0.001,5,6', NAMES, ["1", "2"]),
    "pandas": (",0,1,2\n0,1.5,-2,1234.25\n1,0.001,5,6", ["0", "1", "2"], ["0", "1"]),
    "years": ("id,1990,2000,2010\nx,1.5,-2,1234.25\ny,.001,5,6", ["1990", "2000", "2010"], LABELS),
    "R's table": ('"a" "Größe" "c d"\n"3" 1.5 -2 1234.25\n"7" 0.001 5 6\n', NAMES, ["3", "7"]),
    "Fortran": ("0.15D+01 -2.0 1234.25\n1.0D-03 5 6\n", None, None),
    "wavelengths": (",4.5,6,9\n0,1.5,-2,1234.25\n1,0.001,5,6", ["4.5", "6", "9"], ["0", "1"]),
    "years down": (
        "id,2010,2000,1990\nx,1.5,-2,1234.25\ny,.001,5,6",
        ["2010", "2000", "1990"],
        LABELS,
    ),
    "numbered names": (
        "\tc 1\tc 2\tc 3\nx\t1.5\t-2\t1234.25\ny\t.001\t5\t6",
        ["c 1", "c 2", "c 3"],
        LABELS,
    ),
    "savetxt, listed": ("# a, b, c\n" + BARE.replace(",", " "), ["a", "b", "c"], None),
    "Octave": ("# rows: 2\n# columns: 3 wide\n" + BARE.replace(",", " "), None, None),
    "odd labels": ('"x,\n1",1.5,-2,1234.25\n#2,0.001,5,6', None, ["x,\n1", "#2"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it(load, form):
    data, names, labels = FORMS[form]
    matrix = load(data)
    assert_array_equal(matrix.to_dense(), VALUES)
    assert (listed(matrix.col_labels), listed(matrix.row_labels)) == (names, labels)
    assert matrix.bytes_read == len(data if isinstance(data, bytes) else data.encode())


@pytest.mark.parametrize("label", ["Sample {}", "{} Jan 2024", "0{}.02.2024", "N{} Ward 7 A"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_labels_may_hold_numbers(load, label, delimiter):
    labels = [label.format(1), label.format(2)]
    matrix = load(f"{labels[0]},1.5,3\n{labels[1]},2,4\n".replace(",", delimiter))
    assert_array_equal(matrix.to_dense(), [[1.5, 3], [2, 4]])
    assert list(matrix.row_labels) == labels


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("7", [[7]]),
        ("b\n1.5\n2\n", [[1.5], [2]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,1,2\n1,2,3\n2,3,4\n", [[0, 1, 2], [1, 2, 3], [2, 3, 4]]),
        ("1990,2000\n1991,2001\n", [[1990, 2000], [1991, 2001]]),
        ("t,y\n0,1\n0.1,0.9\n0.2,0.8\n0.3,0.7\n", [[0, 1], [0.1, 0.9], [0.2, 0.8], [0.3, 0.7]]),
        ("0,1,2,3,4\n1,0,1,2,3\n2,1,0,1,2\n", abs(np.arange(3)[:, None] - np.arange(5))),
        ("# run 1,2,3\n.5,.5,.5\n.5,.5,.5\n", np.full((2, 3), 0.5)),
        ("1.234,5.678\n", [[1.234, 5.678]]),
        ("1,234;5,678\n", [[1.234, 5.678]]),
        ("Na,K\n1,2\n", [[1, 2]]),
        ("K,Na\n1,2\n", [[1, 2]]),
    ],
)
def test_small_tables(load, text, values):
    assert_array_equal(load(text).to_dense(), values)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a,b\n1,2\n\n3,\n", r"Row 4, column 2 \('b'\) is empty"),
        ("a,b\n1,2\nx,4\n5,6\n", r"Row 3, column 1 \('a'\) is 'x', not a finite"),
        ("a,b\n,1\n,2\n", r"Row 2, column 1 \('a'\) is empty"),
        ("1,x,3\n4,5,6\n", "Row 1, column 2 is 'x'"),
        (",2.5,3\n4,5,6\n", "Row 1, column 1 is empty"),
        ("1,2\n#N/A,4\n5,6\n", "Row 2, column 1 is '#N/A'"),
        *((f"1,2\n3,{cell}\n", "Row 2, column 2") for cell in ("NaN", "1e999", "1_0", "5%")),
        ("a,b\n$1,2\n$3,4\n", r"column 1 \('a'\) is '\$1'"),
        ("1,2\n3,4,5\n6,7,8\n", "Row 1, column 3 is missing"),
        ("NA,NA\n1,2\n", "Row 1, column 1 is 'NA'"),
        ("x,NA,NA\ny,1,2\n", "Row 1, column 2 is 'NA'"),
        ("1,2\nTitle\n3,4,5\n6,7,8\n", "Line 1 .* no title"),
        ("a,b,c\n1,2,\n3,4,5\n6,7,8\n", r"Row 2, column 3 \('c'\) is empty"),
        ("1,05\n2,5\n", "one with a decimal comma"),
        ("id,a,b\n,1,2\nx,3,4\ny,5,6\n", "Lines 1 and 2 could both be the header"),
        ("id,a,b\n,-,-\nx,3,4\ny,5,6\n", "Row 2, column 2 .* '-'"),
        (",,a,b\nx,1,1.5,2\nx,2,4,5\n", "neither column 1 nor 2"),
        (",Unnamed: 0,a\n0,0,1.5\n1,1,4\n", "neither column 1 nor 2"),
        ("y\n1,200\n4,500.5\n", "two columns, or one"),
        ("y\n-1,5E-03\n2,25\n", "two columns, or one"),
        ("1 200,5\n500,25\n300,5\n", "two columns, or one"),
        ('y\n1\n""\n3\n', "Row 3, column 1 .* is empty"),
        ("a,b\n5 kg,1\n6 kg,2\n", "'5 kg'.*row_labels=True"),
        ("Infinity,1\n-Infinity,2\n", "Row 1, column 1"),
        ("id,a\nx,1\ny,2\n,3\n", "last row"),
        ("id,a,b\nx,,\ny,1,2\n", "Row 2, column 2 .* empty.*missing=.drop"),
        ("a,b\nkg,m\n1,2\n", "Row 2, column 1 .* 'kg'"),
        ("1,2,3\n4,5,6\n7,8\n", "Row 3, column 3 is missing"),
        ("1,2\n3,4\n5,6,7\n", "Line 3 has more than the 2 cells"),
        ("a,b\n1.5,2,3\n", "2 names for 3 columns"),
        ("1.234;5\n6;7\n", "'1.234'.* decimals or thousands"),
        ("1,234\t5\n6\t7\n", "'1,234'.* decimals or thousands"),
        ("1,5;2\n3.25;4\n", "Row 2, column 1 .* one mark"),
        ("b\n1,5\n2,25\n", "two columns, or one with a decimal comma"),
        ("sex,a\nf,1\nm,2\nf,3\n", "categorical=..sex"),
        ("id,a\nx,1\ny,2\nTotal,3\n", "'Total'"),
        (CLEAN.encode("cp1252"), "Line 1 has the byte 0xf6"),
        (b"PK\3\4\0\0", "zip archive"),
        (b"1\3\4\0\1,2,3,4,5", "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ('1,2\n3,"4\n' + "5,6\n" * 40_000, "Line 2 .* quote"),
        ("", "no numbers"),
        ("a,b\n", "no numbers"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_bad_or_ambiguous_table_is_refused(load, data, message):
    with pytest.raises(sla.InputError, match=rf"table\.csv.*{message}"):
        load(data)


def test_the_whole_file_decides_the_decimal_mark(load, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK", 50)
    body = "1.234;2\n" * 300
    assert load(body + "0,5;1").to_dense()[[0, -1], 0].tolist() == [1234, 0.5]
    assert load(body + "0.5;1").to_dense()[[0, -1], 0].tolist() == [1.234, 0.5]
    with pytest.raises(sla.InputError, match="Row 302, column 2"):
        load(body + "\n0.5;?")


FINITE = strategies.floats(allow_nan=False, allow_infinity=False)


@hypothesis.given(
    strategies.lists(strategies.lists(FINITE, min_size=3, max_size=3), min_size=1, max_size=5),
    strategies.sampled_from([",.", "\t.", " .", ";,"]),
)
def test_every_double_is_read_exactly(tmp_path_factory, rows, marks):
    path = tmp_path_factory.getbasetemp() / "doubles.txt"
    path.write_text("\n".join(marks[0].join(map(repr, row)) for row in rows).replace(".", marks[1]))
    assert_array_equal(sla.as_matrix(path).to_dense(), rows)


@hypothesis.settings(max_examples=300)
@hypothesis.given(strategies.text('01a,,;.\n\n #"\t-', max_size=24))
def test_any_text_gives_a_matrix_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    try:
        outcome = np.isfinite(sla.as_matrix(path).to_dense()).all()
    except sla.InputError as error:
        outcome = "any.csv" in str(error)
    assert outcome


def test_compressed_text_stops_at_the_memory_limit(load, monkeypatch):
    monkeypatch.setattr(_common, "memory_limit", lambda: 2**20)
    with pytest.raises(sla.InputError, match="memory"):
        load(gzip.compress(b"0,0\n" * 2**22), "table.csv.gz")
