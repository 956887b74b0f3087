"""Files as people really save them give the clean table, or a message that names the cause."""

import bz2
import lzma
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from tests.faults.tables import PAIR, no_doubts

SHOPS = "shop,p,q\nA,1.5,4\nB,2.5,9\nC,5,2\n"
CLEAN = [[1.5, 4], [2.5, 9], [5, 2]]


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    def cell(text):
        return float(text) if text.replace(".", "").isdecimal() else text or None

    def read(text):
        path, book = tmp_path / f"t.{request.param}", openpyxl.Workbook()
        for line in text.splitlines():
            book.active.append(list(map(cell, line.split(","))))
        path.write_text(text) if request.param == "csv" else book.save(path)
        return jc.read_table(path)

    return read


@pytest.mark.parametrize(
    "rows",
    [
        "Total,9,15\nMean,3,5",
        "Average,3,5",
        "Std. dev,1.8,3.6\nMin,1.5,2\nMax,5,9\n\nSource: our books,,",
        "Total (all shops),9,15",
    ],
)
def test_summary_rows_are_left_out(read, rows):
    with pytest.warns(jc.FitWarning, match="at the end of .* was left out"):
        assert_allclose(read(SHOPS + rows)[["p", "q"]], CLEAN)


@pytest.mark.parametrize("rows", ["Max,1,1", "Average,1,1\nD,2,2\nAverage,3,3"])
def test_a_name_or_a_rating_is_no_summary(read, rows):
    with no_doubts():
        assert len(read(SHOPS + rows)) == 3 + len(rows.splitlines())


@pytest.mark.parametrize("rows", ["Subtotal,9,15\nD,1,1", "D,1,1\n,10,16", "Max,5,9", "N,3,3"])
def test_a_total_that_may_be_data_is_pointed_out(read, rows):
    with pytest.warns(jc.FitWarning, match="if it is a total or a summary, remove it"):
        read(SHOPS + rows)


@pytest.mark.parametrize("second", ["(1),(2)", "kg,cm", "[1],[2]", "%,$", "kg,-", "kg,cm\n(1),(2)"])
def test_a_second_header_is_left_out(read, second):
    with pytest.warns(jc.FitWarning, match="Line [23] of .* is a second header"):
        assert_allclose(read(f"p,q\n{second}\n1.5,4\n2.5,9\n5,2"), CLEAN)


def test_a_header_of_groups_gives_way_to_the_names_below_it(read):
    assert list(read("Shop,Sales,\n" + SHOPS)) == ["shop", "p", "q"]


def test_percentages_are_fractions(read):
    assert read("p,q\n4.5%,4\n12.25 %,9\n-7%,2")["p"].tolist() == [0.045, 0.1225, -0.07]
    with pytest.raises(jc.InputError, match="mixes % and numbers"):
        read("p,q\n4.5%,4\n12.25,9\n7%,2")


@pytest.mark.parametrize("error", ["#VALUE!", "#REF!", "#DIV/0!", "#NAME?"])
def test_error_cells_are_pointed_out(read, error):
    with pytest.warns(jc.FitWarning, match="Column 'q' .* error cells .* data row 2"):
        assert_allclose(read(f"p,q\n1.5,4\n2.5,{error}\n5,2")["q"], [4, np.nan, 2])


@pytest.mark.parametrize(
    "text",
    [
        '"p" "q"\n"1" 1.5 4\n"2" 2.5 9\n"3" 5 2\n',
        "p\tq\nMazda\t1.5\t4\nFiat\t2.5\t9\nVolvo\t5\t2\n",
        '"p","q"\n"1",1.5,4\n"2",2.5,9\n"3",5,2\n',
    ],
)
def test_row_names_as_r_writes_them(text, tmp_path):
    (tmp_path / "t.txt").write_text(text)
    found = jc.read_table(tmp_path / "t.txt")
    assert (list(found), found.to_numpy().tolist()) == (["p", "q"], CLEAN)


def test_a_hidden_sheet_is_read_only_if_named(tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("lists").sheet_state = "hidden"
    for row in ["p", "q"], *CLEAN:
        book.active.append(row[:1])
        book["lists"].append(row)
    book.save(tmp_path / "t.xlsx")
    assert list(jc.read_table(tmp_path / "t.xlsx")) == ["p"]
    assert list(jc.read_table(tmp_path / "t.xlsx", sheet="lists")) == ["p", "q"]


WRITERS = {
    "t.xpt": pyreadstat.write_xport,
    "t.por": pyreadstat.write_por,
    "t.feather": pd.DataFrame.to_feather,
    **{
        f"t.csv.{packing}": lambda frame, path: frame.to_csv(path, index=False)
        for packing in ("bz2", "xz", "zip")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats_are_read(name, tmp_path):
    WRITERS[name](PAIR, str(tmp_path / name))
    assert_allclose(jc.read_table(tmp_path / name), PAIR, rtol=1e-12)


RDS = b"X\n\0\0\0\3\0\4\3\1\0\3\5\0\0\0\0\5UTF-8\0\0\3\x13\xff"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lzma.compress(RDS), r"R data file \(.rds\).*write.csv"),
        (bz2.compress(b"RDX3\n" + RDS), "R workspace"),
        (pickle.dumps(PAIR), "a pickle"),
        (PAIR.to_json().encode(), "a JSON file"),
        (PAIR.to_html().encode(), "an HTML or XML file"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF\0", "in no format that jaxcopula reads"),
        (bz2.compress(b"p,q\n1,2\n" * 99)[:-9], "damaged"),
    ],
    ids=["rds", "rdata", "pickle", "json", "html", "unknown", "cut short"],
)
def test_a_format_that_is_not_read_is_named(content, message, tmp_path):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(jc.InputError, match=message):
        jc.read_table(tmp_path / "t")
