"""Tables that are compressed, in workbooks, in parts, or larger than memory."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_files import _common, _text
from sublinalg_files._tables import _assembly

from support import gaussian

FRAME = pd.DataFrame(gaussian((24, 3)).round(6), columns=["a", "b", "c"])
TEXT = FRAME.to_csv(index=False).encode()


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["t.csv.zip", "t.zip", "t.csv.bz2", "t.xz", "t.gz", "t.data", "t"])
def test_any_packing_and_any_suffix(name):
    FRAME.to_csv(name, index=False)
    assert_array_equal(sla.as_matrix(name).to_dense(), FRAME)


@pytest.mark.parametrize("packer", [bz2, gzip, lzma])
def test_a_damaged_packing_is_named(packer):
    packed = packer.compress(TEXT)
    for data in (packed[:-20], packed[:40] + bytes(20) + packed[60:]):
        Path("t.csv").write_bytes(data)
        with pytest.raises(sla.InputError, match=r"t\.csv"):
            sla.as_matrix("t.csv")


def test_an_archive_of_several_tables():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("__MACOSX/._x.csv", b"\0")
        archive.writestr("d/x.csv", TEXT)
        archive.writestr("d/y.csv", "7")
    with pytest.raises(sla.InputError, match=r"'d/x.csv'.*'d/y.csv'.*variable="):
        sla.as_matrix("t.zip")
    assert_array_equal(sla.as_matrix("t.zip", variable="d/x.csv").to_dense(), FRAME)


def test_packed_matrix_market_is_no_table():
    text = b"%%MatrixMarket matrix coordinate real general\n2 4 1\n1 2 5\n"
    Path("a.mtx.bz2").write_bytes(bz2.compress(text))
    assert_array_equal(sla.as_matrix("a.mtx.bz2").to_dense(), [[0, 5, 0, 0], [0, 0, 0, 0]])


def test_a_workbook_with_a_title_dates_and_two_sheets():
    dated = FRAME.set_axis(pd.date_range("2024", periods=24, name="day"))
    with pd.ExcelWriter("t.xlsx") as book:
        dated.to_excel(book, sheet_name="data", startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Readings of 2024"
        FRAME.to_excel(book, sheet_name="copy")
    with pytest.raises(sla.InputError, match=r"2 sheets.*'data', 'copy'"):
        sla.as_matrix("t.xlsx")
    matrix = sla.as_matrix("t.xlsx", variable="data")
    assert_array_equal(matrix.to_dense(), FRAME)
    assert (matrix.row_labels[1], matrix.reading.header_line) == ("2024-01-02", 3)


def test_a_formula_gives_its_stored_value_and_is_never_evaluated():
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, "=1+1"], [3, 4]):
        book.active.append(row)
    book.save("t.xlsx")
    with pytest.raises(sla.InputError, match="B2 holds a formula"):
        sla.as_matrix("t.xlsx", missing="drop")
    with zipfile.ZipFile("t.xlsx") as source, zipfile.ZipFile("u.xlsx", "w") as target:
        for name in source.namelist():
            data = source.read(name)
            for unset in (b"<v />", b"<v/>", b"<v></v>"):
                data = data.replace(unset, b"<v>9</v>")
            target.writestr(name, data)
    assert_array_equal(sla.as_matrix("u.xlsx").to_dense(), [[1.5, 9], [3, 4]])


def test_a_workbook_stops_at_the_memory_limit(monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD2000"] = 1
    book.save("t.xlsx")
    for limit, cause in ((2**10, "bytes of XML"), (2**24, "cells")):
        monkeypatch.setattr(_common, "memory_limit", lambda limit=limit: limit)
        with pytest.raises(sla.InputError, match=f"{cause}.*memory"):
            sla.as_matrix("t.xlsx")


def test_a_folder_of_parts_is_read_in_their_order():
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    for part in range(12):
        FRAME[2 * part : 2 * part + 2].to_parquet(f"parts/part.{part}.parquet")
    assert_array_equal(sla.as_matrix("parts").to_dense(), FRAME)
    FRAME.assign(d=1).to_parquet("parts/part.12.parquet")
    with pytest.raises(sla.InputError, match="different columns"):
        sla.as_matrix("parts")


def test_parts_of_different_types_lose_nothing():
    Path("parts").mkdir()
    for part, value in enumerate([np.float32(1), 0.1, 7]):
        pd.DataFrame({"a": [value]}).to_parquet(f"parts/{part}.parquet")
    assert_array_equal(sla.as_matrix("parts").to_dense(), [[1], [0.1], [7]])


def test_the_folders_of_a_partition_are_columns():
    table = FRAME.assign(year=[2023] * 12 + [2024] * 12, site=["a b"] * 18 + ["c"] * 6)
    table.to_parquet("parts", partition_cols=["year", "site"])
    matrix = sla.as_matrix("parts", categorical="site")
    assert_array_equal(matrix.to_dense(), pd.get_dummies(table))
    assert list(matrix.col_labels[-2:]) == ["site=a b", "site=c"]


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet"])
def test_a_table_larger_than_memory_is_streamed(name, monkeypatch):
    values = gaussian((3000, 4)) @ gaussian((4, 12)) + 1e-3 * gaussian((3000, 12))
    table = pd.DataFrame(values, columns=list("abcdefghijkl")).assign(note="x")
    table.iloc[500:1000, 3] = table.iloc[2999, 0] = np.nan
    if name.endswith("parquet"):
        table.to_parquet(name, row_group_size=250)
    else:
        table.to_csv(name, index=False)
    monkeypatch.setattr(_assembly, "memory_limit", lambda: values.nbytes // 4)
    monkeypatch.setattr(_text, "_BLOCK", 2**15)
    matrix = sla.as_matrix(name, drop="note", missing="drop")
    truth = table.drop(columns="note").dropna().to_numpy()
    assert matrix.read_in_place() is None
    for rows in ([2400, 5], [700], [3]):
        assert_array_equal(matrix.block(rows, slice(None)), truth[rows])
    values = sla.approximate(matrix, rank=3, rng=0).svd()[1]
    assert_allclose(values, np.linalg.svd(truth)[1][:3], rtol=1e-6)
    fit = sla.Stack("lstsq", name, drop="note", missing="drop", rng=0).run()
    assert_allclose(fit.x, np.linalg.lstsq(truth[:, :-1], truth[:, -1])[0], atol=1e-9)
    assert fit.report.bytes_read >= 2 * Path(name).stat().st_size * 0.8
