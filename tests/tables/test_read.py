from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voltvar.errors import InputError
from voltvar.tables.read import Column, ReadOptions, find_table, read_table

LOADS = [Column("bus", "text"), Column("p_kw")]


@pytest.fixture
def read(tmp_path):
    def run(text, columns=LOADS, **keywords):
        (path := tmp_path / "loads.csv").write_text(text, encoding="utf-8")
        return read_table(path, columns, **keywords)

    return run


@pytest.mark.parametrize(
    "text",
    [
        "bus,p_kw\n1,1234.5\n2,-1.25",
        "bus;p_kw\n1;1.234,5\n2;-1,25\n;\n",
        'bus,p_kw\n1,"1234,5"\n2,"-1,25"',
        'bus,p_kw,\n1,"1,234.5",\n2,(1.25),',
        "sep=|\nbus|p_kw\n1|1 234,5\n2|1,25-",
        "Loads, by bus\nBus\n\nP (kW)\tnote\t BUS \n1234.5\tx\t1\n\u22121.25\t\t2",
        "bus  p_kw\n1    1234.5\n2    -1.25",
        "bus,p_kw\n-,kW\n1.0,1234.5 kW\n# a note\nbus,p_kw\n2.0,-125e-2",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, text):
    table = read(text)
    assert (table.texts("bus"), table.numbers("p_kw").tolist()) == (["1", "2"], [1234.5, -1.25])


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Cover"])
    sheet = book.create_sheet()
    for row in (
        ["Title"],
        ["Bus", "P kW", "Time"],
        [1, 1.234, datetime.fromisoformat("2026-02-01T03:00")],
        ["b", "2,5", "13/02/2026"],
    ):
        sheet.append(row)
    book.save(tmp_path / "LOADS.XLSX")
    table = read_table(find_table(tmp_path, "loads"), [*LOADS, Column("time", "time")])
    assert (table.texts("bus"), table.numbers("p_kw").tolist()) == (["1", "b"], [1.234, 2.5])
    assert table.times("time")[0][0] == datetime(2026, 2, 1, 3, tzinfo=UTC).timestamp()
    assert table.lines.tolist() == [3, 4]


def test_two_files_for_one_table_are_refused(tmp_path):
    (tmp_path / "loads.csv").touch()
    (tmp_path / "Loads.xlsx").touch()
    with pytest.raises(InputError, match="keep only one"):
        find_table(tmp_path, "loads")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("p_kw;q\n1.234;0,5", 1234),
        ("p_kw;q\n1.234;0.5", 1.234),
        ("p_kw;q\n1,234;5", 1.234),
        ("p_kw,q\n1.234,5", 1.234),
        ('p_kw,q\n"1,234",0.5', 1234),
    ],
)
def test_a_number_that_reads_both_ways_is_settled_by_its_table(read, text, value):
    assert read(text, [Column("p_kw"), Column("q")]).numbers("p_kw")[0] == value


def test_a_number_that_nothing_settles_is_asked_about(read):
    with pytest.raises(InputError, match=r"line 2, column p_kw: 1\.234 could be 1\.234 or 1234"):
        read("bus;p_kw\na;1.234")
    assert read("bus;p_kw\na;1.234", options=ReadOptions(decimal=",")).numbers("p_kw")[0] == 1234
    assert read("bus;v\na;13.800", [Column("v", typical=13_200)]).numbers("v")[0] == 13_800


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,p_kw\na,1\nb,Bad", "line 3, column p_kw: 'Bad' is not a number"),
        ("bus,p_kw\na,inf", "not a number"),
        ("bus,p_kw\na,2 MW", "not a number"),
        ("bus,p_kw\n-,MW\na,2", "line 2"),
        ("bus,p_kw\na", "line 2, column p_kw: the cell is empty"),
        ("bus,p_kw\na,1,5", "line 2: 3 cells under a header of 2"),
        ("bus,kw\na,1", "no column named p_kw; the header has: bus, kw"),
        ("bus,p_kw,P kW\na,1,2", "two columns"),
        ('bus,p_kw\n"a,1' + "\nb,2" * 20, "line 2: a quotation mark"),
        ("bus,p_kw\nÐîïå,1", "save the file as UTF-8"),
        ("PK\x03\x04 cut short", "not a readable .xlsx"),
        ("\n\n", "empty"),
        pytest.param("\n" * 2_000_001, "more than the limit", id="lines"),
        pytest.param("," * 1_000_001, "longer than the limit", id="width"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_optional_blank_mapped_and_other_columns(read):
    columns = [Column("bus", "integer"), Column("p_kw", blank_ok=True), Column("kv", required=False)]
    table = read("Node,p_kw,H 1\n7,,3", columns, others="number", options=ReadOptions({"bus": "node"}))
    assert table.names == ("bus", "p_kw", "h1")
    assert table.integers("bus") == [7]
    assert np.isnan(table.numbers("p_kw")[0])


@given(text=st.text('ab1,;."\t\n -:/', max_size=40))
def test_any_text_is_read_or_refused_without_a_crash(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text(f"a,b\n{text}")
    try:
        table = read_table(path, [Column("a"), Column("b", "time")], tolerant=True)
    except InputError as error:
        assert error.file == path
    else:
        assert len(table.numbers("a")) == len(table)
