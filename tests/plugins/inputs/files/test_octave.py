"""Octave's text format."""

import gzip

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_files import _text

CREATED = "# Created by Octave 8.4.0, Mon Jan 01 12:00:00 2024 UTC <a@b>\n"
VALUES = [[1, 2, 3], [4, 5, 6]]


def saved(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"


def struct(name, *fields):
    return saved(
        name, "scalar struct", f"# ndims: 2\n 1 1\n# length: {len(fields)}\n{''.join(fields)}"
    )


def cell(name, *members):
    return saved(name, "cell", f"# rows: 1\n# columns: {len(members)}\n{''.join(members)}")


def string(name, text):
    return saved(name, "string", f"# elements: 1\n# length: {len(text.encode())}\n{text}")


SIZE = "# rows: 2\n# columns: 3\n"
ROWS, COLUMNS = f"{SIZE} 1 2 3\n 4 5 6", "# ndims: 2\n 2 3\n 1\n 4\n 2\n 5\n 3\n 6"
DENSE = saved("A", "matrix", ROWS)
SPARSE = saved("S", "sparse matrix", "# nnz: 3\n# rows: 5\n# columns: 4\n1 1 3\n2 2 2\n3 3 1")
RANGE = "# base, limit, increment\n"
KINDS = [
    ("matrix", ROWS, VALUES),
    ("global float matrix", ROWS, VALUES),
    ("int32 matrix", COLUMNS, VALUES),
    ("bool matrix", "# ndims: 2\n 2 2\n 1\n 1\n 0\n 1", [[1, 0], [1, 1]]),
    ("matrix", "# ndims: 3\n 1 2 3\n 1\n 4\n 2\n 5\n 3\n 6", [[1, 2, 3, 4, 5, 6]]),
    ("complex matrix", "# rows: 1\n# columns: 2\n (1,-2) (0,5e-1)", [[1 - 2j, 0.5j]]),
    ("float complex matrix", "# ndims: 3\n 2 1 1\n (1,2)\n (3,4)", [[1 + 2j], [3 + 4j]]),
    ("sparse complex matrix", f"# nnz: 1\n{SIZE}2 3 (1,2)", [[0, 0, 0], [0, 0, 1 + 2j]]),
    ("sparse bool matrix", f"# nnz: 1\n{SIZE}1 2 1", [[0, 1, 0], [0, 0, 0]]),
    ("sparse matrix", f"# nnz: 0\n{SIZE}", np.zeros((2, 3))),
    ("diagonal matrix", f"{SIZE}7\n8", [[7, 0, 0], [0, 8, 0]]),
    ("complex diagonal matrix", f"{SIZE}(0,7)\n(8,0)", [[7j, 0, 0], [0, 8, 0]]),
    ("range", f"{RANGE}0 0.29999999999999999 0.10000000000000001", [[0, 0.1, 0.2, 0.3]]),
    ("double_range", f"{RANGE}5 0 -2", [[5, 3, 1]]),
    ("range", "# base, length, increment\n5 3 0", [[5, 5, 5]]),
    ("complex scalar", "(1,2)", [[1 + 2j]]),
    ("uint8 scalar", "7", [[7]]),
]
MANY = "".join(
    (
        saved("fs", "scalar", "250"),
        string("note", f"Größe\n{DENSE}"),
        saved("names", "sq_string", "# elements: 2\n# length: 2\n#a\n# length: 2\n%b"),
        struct(
            "data",
            saved("f", "function handle", "@<anonymous>\n@(x) A * x\n# length: 1\n" + DENSE),
            cell("c", saved("<cell-element>", "matrix", ROWS), string("<cell-element>", "")),
            struct("inner", DENSE),
        ),
        saved("none", "null_matrix", "# rows: 0\n# columns: 0"),
    )
)


@pytest.fixture
def load(tmp_path):
    def load(data, name="a.txt", **options):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return sla.as_matrix(tmp_path / name, **options)

    return load


@pytest.mark.parametrize(("kind", "body", "expected"), KINDS, ids=[kind[0] for kind in KINDS])
def test_each_type(load, kind, body, expected):
    matrix = load(saved("x", kind, body))
    assert_array_equal(matrix.to_dense(), expected)
    assert matrix.reading.variable == "x"
    assert (matrix.access == "sparse") == ("sparse" in kind or "diagonal" in kind)


@pytest.mark.parametrize("name", ["a.txt", "a.mat", "a.csv", "octave-workspace"])
@pytest.mark.parametrize(
    "data",
    [
        CREATED + SPARSE,
        f"*** Results\n{SPARSE}",
        SPARSE.strip().replace("#", "%"),
        SPARSE.replace("\n", "\r\n").encode("utf-8-sig"),
        SPARSE.encode("utf-16"),
        gzip.compress((CREATED + SPARSE).encode(), mtime=0),
    ],
    ids=range(6),
)
def test_a_sparse_matrix_is_no_table(load, name, data):
    assert_array_equal(load(data, name).to_dense(), np.pad(np.diag([3, 2, 1]), ((0, 2), (0, 1))))


@pytest.mark.parametrize(
    "comments", [CREATED, "# name: run 1\n# type: matrix\n", "# name: x\n# type: scalar\n"]
)
def test_a_table_with_comments_stays_a_table(load, comments):
    matrix = load(f"{comments}1.5 7 3\n4 5 6\n")
    assert (matrix.shape, matrix.reading.variable) == ((2, 3), None)


@pytest.mark.parametrize("block", [1, 2**20])
def test_the_one_matrix_is_found_among_other_values(load, monkeypatch, block):
    monkeypatch.setattr(_text, "_BLOCK", block)
    matrix = load(MANY)
    assert_array_equal(matrix.to_dense(), VALUES)
    assert matrix.reading.variable == "data/inner/A"
    assert matrix.reading.skipped[0] == "the scalar 'fs'"
    assert load(MANY, variable="fs").to_dense() == 250


def test_several_variables(load, tmp_path):
    wrapped = cell("b", saved("<cell-element>", "matrix", "# rows: 2\n# columns: 1\n 6\n 15"))
    text = struct("p", DENSE) + saved("old", "struct", f"# ndims: 2\n 1 1\n# length: 1\n{wrapped}")
    with pytest.raises(sla.InputError, match=r"'old/b' \(2 x 1\), 'p/A' \(2 x 3\)"):
        load(text)
    stack = sla.Stack("lstsq", str(tmp_path / "a.txt"), variable="p/A", b_variable="old/b")
    assert_allclose(stack.run().x, [1, 1, 1])


def test_na_is_missing(load):
    assert_array_equal(load(DENSE.replace("5", "NA"), missing="drop").to_dense(), [[1, 2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DENSE.replace("5", "5,5"), "Line 7 is '4 5,5 6'"),
        (DENSE.replace(" 6", ""), "Line 7"),
        (DENSE.replace("rows: 2", "rows: 3"), "declares 9 numbers, and 6"),
        (DENSE + " 7 8 9\n", "more than the 6"),
        (saved("A", "matrix", f"{SIZE}1 2\n3 4\n5 6"), "lines of 2 numbers"),
        (DENSE.replace("matrix", "complex matrix"), "Line 6"),
        (DENSE.replace("rows: 2", "rows: x"), "rows"),
        (DENSE.replace("rows: 2", f"rows: {10**15}"), "memory"),
        (DENSE * 2, "twice"),
        (SPARSE.replace("nnz: 3", f"nnz: {10**15}"), "memory"),
        (SPARSE.replace("3 3 1", "3 5 1"), "index"),
        (SPARSE.replace("3 3 1", "2.5 3 1"), "index"),
        (SPARSE.replace("3 3 1", "2 2 1"), "twice"),
        (saved("r", "range", f"{RANGE}1 1e18 1"), "memory"),
        (saved("r", "range", f"{RANGE}1 Inf 1"), "without an end"),
        (saved("P", "permutation matrix", "# size: 2\n# orient: c\n2\n1"), "Convert it"),
        (cell("c", DENSE) + saved("n", "scalar", "1"), "not searched"),
        (string("s", "1 2 3"), "no numeric array"),
        (struct("s", DENSE, DENSE).removesuffix(DENSE + "\n\n\n"), "cut short"),
        (struct("s", "\n") * 33 + DENSE, "32 deep"),
        (cell("c", "\n") * 2000, "32 deep"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_bad_file_is_refused(load, text, message):
    with pytest.raises(sla.InputError, match=rf"a\.txt.*{message}"):
        load(CREATED + text)


WORDS = [
    *"019-.(), #\n",
    "e999",
    "NA",
    "# ndims: 2\n",
    "# length: 1\n",
    "complex ",
    "sparse ",
    "\0",
]


@hypothesis.seed(0)
@hypothesis.settings(max_examples=150)
@hypothesis.given(
    strategies.sampled_from([MANY, *(saved("x", kind, body) for kind, body, _ in KINDS)]),
    strategies.floats(0, 1),
    strategies.integers(0, 12),
    strategies.lists(strategies.sampled_from(WORDS), max_size=3),
)
def test_any_edit_gives_a_matrix_or_a_message(tmp_path_factory, text, share, cut, added):
    path, place = tmp_path_factory.getbasetemp() / "any.mat", int(share * len(text))
    path.write_bytes((CREATED + text[:place] + "".join(added) + text[place + cut :]).encode())
    try:
        outcome = min(sla.as_matrix(path).shape) > 0
    except sla.InputError as error:
        outcome = "any.mat" in str(error)
    assert outcome
