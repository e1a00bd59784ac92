"""Matrix Market files, as people save them."""

import gzip
import io
import re

import hypothesis
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import strategies
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_files._arrays import _market_text
from sublinalg_files._arrays._plain_lines import plain_lines

from support import gaussian


@pytest.fixture
def load(tmp_path):
    def load(data, name="a.mtx"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return sla.as_matrix(tmp_path / name)

    return load


MARKET = "%%MatrixMarket matrix coordinate real general\n% note\n2 3 2\n1 1 1.5\n2 3 -2e3\n"


@pytest.mark.parametrize(
    "data",
    [
        MARKET,
        " " + MARKET,
        MARKET.lower(),
        MARKET.upper().replace("E3", "D+03"),
        MARKET.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        MARKET.encode("utf-16"),
        MARKET.replace("note", "Größe").encode("cp1252"),
        MARKET.replace(" 1.5\n", "\t+1.5  \n% more\n").strip(),
        MARKET.replace("real", "integer"),
        gzip.compress(MARKET.encode(), mtime=0),
    ],
    ids=range(10),
)
def test_matrix_market_as_people_save_it(load, data):
    matrix = load(data, "a.mtx.gz" if data[:1] == b"\x1f" else "a.mtx")
    assert matrix.access == "sparse"
    assert_array_equal(matrix.to_dense(), [[1.5, 0, 0], [0, 0, -2000]])


def test_a_skew_symmetric_array(load):
    matrix = load("%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n2\n", "a.mtx")
    assert_array_equal(matrix.to_dense(), [[0, -1, -2], [1, 0, -2], [2, 2, 0]])
    assert_allclose(sla.approximate(matrix, rank=3).svd()[1], [3, 3])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_symmetries(load, form, symmetry):
    a = gaussian((4, 4), "complex128")
    a = a + {"general": 0, "symmetric": a.T, "skew-symmetric": -a.T}.get(symmetry, a.conj().T)
    scipy.io.mmwrite(file := io.BytesIO(), form(a), symmetry=symmetry)
    assert_allclose(load(file.getvalue(), "no suffix").to_dense(), a, rtol=1e-15)


def test_a_pattern(load):
    matrix = load("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n", "a.mtx")
    assert_array_equal(matrix.to_dense(), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MARKET.replace("2 3 2", "2 3 5"), "declares 5 entries, and 2 are there"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "declares 3 .* 2 are there"),
        (MARKET + "1 2 1\n", "declares 2 entries, and has 3"),
        (MARKET.replace("1.5", "1,5"), "Line 4 is '1 1 1,5'"),
        (MARKET.replace("1.5", "1.5 2"), "Line 4"),
        (MARKET.replace("1.5", "nan"), "Line 4"),
        (MARKET.replace("1 1 1.5", "0 1 1.5"), "Line 4: .*out of bounds"),
        (MARKET.replace("general", "symmetric"), "No 2 x 3 matrix"),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n",
            "both triangles",
        ),
        (MARKET.replace("2 3 2", "2 3"), "Line 3"),
        (MARKET.replace("2 3 2", f"2 3 {10**15}"), "memory"),
        (MARKET.replace("2 3 2", f"{10**15} 3 2"), "memory"),
        (f"%%MatrixMarket matrix array real general\n{10**8} {10**8}\n1\n", "memory"),
        ("1 2 3\n", "banner"),
        ("", "ends before"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_bad_matrix_market_file_is_refused(load, text, message):
    with pytest.raises(sla.InputError, match=rf"a\.mtx.*{message}"):
        load(text, "a.mtx")


def test_unsigned_integers(load):
    text = "%%MatrixMarket matrix coordinate unsigned-integer symmetric\n%\n2 2 2\n1 1 3\n2 2 2\n"
    assert_array_equal(load(text).to_dense(), np.diag([3, 2]))
    assert load(text.replace(" 3", f" {2**64 - 1}")).to_dense()[0, 0] == 2.0**64


@pytest.mark.parametrize(
    "data",
    [MARKET.replace("\n", "\r"), MARKET.replace("5\n", "5\r"), MARKET + "\x1a", "\ufeff" + MARKET],
    ids=range(4),
)
def test_line_endings_and_marks_under_another_name(load, data):
    assert_array_equal(load(data, "a.txt").to_dense(), [[1.5, 0, 0], [0, 0, -2000]])


@pytest.mark.parametrize(
    "line",
    [
        "1 1.5",
        "1 1-5",
        "1 1.0 5",
        "1 1 1.5.2",
        "1 1 1e",
        "1 1 1e+",
        "1 1 1-2",
        "1 1 0x1",
        "1 1 inf",
    ],
)
def test_what_scipy_would_cut_short_is_refused(load, line):
    with pytest.raises(sla.InputError, match=f"Line 4 is '{re.escape(line)}'"):
        load(MARKET.replace("1 1 1.5", line))


@pytest.mark.parametrize("number", [".", "-.", ".e5", "1e999"])
@pytest.mark.parametrize(
    "form", ["array real general\n1 1\n", "coordinate real general\n1 1 1\n1 1 "]
)
def test_a_bare_point_and_an_overflow_are_refused(load, form, number):
    with pytest.raises(sla.InputError):
        load(f"%%MatrixMarket matrix {form}{number}\n")


@pytest.mark.parametrize("order", ["rows", "columns", "none"])
@pytest.mark.parametrize("symmetry", ["general", "hermitian"])
def test_many_blocks_in_any_order(load, monkeypatch, order, symmetry):
    monkeypatch.setattr(_market_text, "_BLOCK", 2**10)
    a = gaussian((20, 20), "complex128")
    a += a.conj().T
    places = [(i, j) for i, j in np.ndindex(a.shape) if symmetry == "general" or i >= j]
    if order == "columns":
        places.sort(key=lambda place: place[::-1])
    elif order == "none":  # and on either side of the diagonal
        places = [(j, i) if (i + j) % 3 else (i, j) for i, j in places[::-1]]
    lines = [f"%%MatrixMarket matrix coordinate complex {symmetry}", f"20 20 {len(places)}"]
    lines += [f"{i + 1} {j + 1} {a[i, j].real:.17g} {a[i, j].imag:.17E}" for i, j in places]
    lines.insert(100, "% a remark")
    assert_array_equal(load("\n".join(lines)).to_dense(), a)
    lines[199] += "f"
    with pytest.raises(sla.InputError, match="Line 200 "):
        load("\n".join(lines))


def test_repeated_entries_add_up_unless_they_are_mirrored(load):
    text = "%%MatrixMarket matrix coordinate real general\n2 2 2\n2 1 1\n2 1 2\n"
    assert_array_equal(load(text).to_dense(), [[0, 0], [3, 0]])
    with pytest.raises(sla.InputError, match="twice"):
        load(text.replace("general", "symmetric"))


def test_an_interrupt_passes_through_the_parser(load, monkeypatch):
    class Interrupt:
        @sla.hooks.hookimpl
        def sublinalg_progress(self, event):
            raise KeyboardInterrupt

    monkeypatch.setattr(_market_text, "_BLOCK", 64)
    with sla.hooks.using(Interrupt()), pytest.raises(KeyboardInterrupt):
        load("%%MatrixMarket matrix array real general\n999 1\n" + "1\n" * 999)


PIECES = [*"12.-+eE,x \t\r\n", "1", " ", " ", "7" * 25, "1 2 3.5e-1\n"]


@hypothesis.seed(0)
@hypothesis.settings(max_examples=200)
@hypothesis.given(strategies.integers(0, 70), strategies.lists(strategies.sampled_from(PIECES)))
def test_the_quick_check_agrees_with_the_grammar(shift, pieces):
    text = "1 1 1\n" * shift + "1 1" + "".join(pieces) + "\n"
    number = r"-?([0-9]+\.?[0-9]*|\.[0-9]*)([eE][-+]?[0-9]+)?"
    is_plain = re.fullmatch(rf"([ \t]*([0-9]+[ \t]+){{2}}{number}[ \t]*\r?\n)*", text)
    count = plain_lines(text.encode(), 2, 1)
    assert count == (text.count("\n") if is_plain else None) or ("7" * 64 in text and not count)


@hypothesis.seed(0)
@hypothesis.settings(max_examples=100)
@hypothesis.given(
    strategies.sampled_from([MARKET, "%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n3\n"]),
    strategies.integers(35, 80),
    strategies.integers(0, 3),
    strategies.text("0129.-+eD%, \t\r\n\0\x1aé", max_size=5),
)
def test_any_edit_gives_a_matrix_or_a_message(tmp_path_factory, text, place, cut, added):
    path = tmp_path_factory.getbasetemp() / "any.mtx"
    path.write_bytes((text[:place] + added + text[place + cut :]).encode())
    try:
        outcome = np.isfinite(sla.as_matrix(path).block([0], [0])).all()
    except sla.InputError as error:
        outcome = "any.mtx" in str(error)
    assert outcome
