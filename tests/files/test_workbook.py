import datetime
import re
from zipfile import ZipFile

import numpy as np
import openpyxl
import pytest
import xlsxwriter

import design_based as db
from eblup.files.opening import open_table
from eblup.files.table_file import Kind
from tests.files.reading import column

KINDS = {"area": Kind.AREA, "x": Kind.COVARIATE}


@pytest.fixture
def book():
    return openpyxl.Workbook()


@pytest.fixture
def read(book, tmp_path):
    def read(*rows, kinds=KINDS, **options):
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "t.xlsx")
        file = open_table(tmp_path / "t.xlsx", "area", **options)
        return file.read(kinds), " ".join(file.notes)

    return read


def test_a_title_a_margin_gaps_and_footnotes_are_skipped(read):
    rows = [["Rates by area"], [], [" Area ", "x"], [7, 0.1], [], ["b", 2], [], ["All rights kept"]]
    table, notes = read(*([None, *row] for row in rows))
    assert table.to_dict("index") == {4: {"area": "7", "x": 0.1}, 6: {"area": "b", "x": 2}}
    assert "line 3" in notes
    assert "from line 8" in notes


def test_numbers_stored_as_text_join_those_stored_as_numbers(read):
    table, _ = read(["area", "x"], ["a", 1.234], ["b", " 1.234,5 "], ["c", "NA"], ["d", True])
    np.testing.assert_array_equal(table["x"], [1.234, 1234.5, np.nan, 1])


def test_text_that_can_be_read_either_way_needs_the_option(read):
    with pytest.raises(db.InputError, match="'1.234' on row 3.*--decimal"):
        read(["area", "x"], ["a", 0.5], ["b", "1.234"])
    assert read(decimal=",")[0]["x"].tolist() == [0.5, 1234]


@pytest.mark.parametrize(
    ("form", "codes"),
    [("000", ["007", "1234"]), (r"00\-000", ["00-007", "01-234"]), ("0.00", ["7", "1234"])],
)
def test_a_code_is_read_with_the_zeros_that_its_format_shows(book, read, form, codes):
    read(["area", "x"], [7, 7], [1234, 1234])
    for place in ("A2", "A3", "B2"):
        book.active[place].number_format = form
    assert read()[0].to_dict("list") == {"area": codes, "x": [7, 1234]}


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", "#DIV/0!"), ("=B2*2", "never calculated"), (datetime.date(2024, 5, 1), "2024")],
)
def test_a_cell_that_is_no_number_is_not_taken_as_missing(read, cell, message):
    with pytest.raises(db.InputError, match=f"{message}.* on row 3"):
        read(["area", "x"], ["a", 1], ["b", cell])


def test_a_calculated_formula_gives_its_value_and_na_is_missing(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["area", "a", "b"])
        sheet.write(0, 1, "x")
        sheet.write_formula(1, 1, "=1+1", None, 2)
        sheet.write_formula(2, 1, "=NA()", None, "#N/A")
    table = open_table(tmp_path / "t.xlsx", "area").read(KINDS)
    np.testing.assert_array_equal(table["x"], [2, np.nan])


def test_a_broken_look_up_is_not_an_area(read):
    with pytest.raises(db.InputError, match="'#REF!' on row 3"):
        read(["area", "x"], ["a", 1], ["#REF!", 2])


def test_the_sheet_is_the_one_named_or_the_only_one_that_fits(book, read):
    book.create_sheet("Notes", 0).append(["About this file"])
    book.active = 1
    assert "Took sheet 'Sheet'" in read(["area", "x"], ["a", 1])[1]
    other = book.create_sheet("2024")
    other.append(["area", "x"])
    other.append(["a", 2])
    with pytest.raises(db.InputError, match="'Sheet', '2024'.*--sheet"):
        read()
    for sheet, value in (("sheet", 1), (2, 1), ("2024", 2), (2024, 2), ("3", 2)):
        assert read(sheet=sheet)[0]["x"].tolist() == [value]
    with pytest.raises(db.InputError, match="Did you mean 'Sheet'"):
        read(sheet="Shet")
    other.sheet_state = "hidden"
    assert read()[0]["x"].tolist() == [1]
    assert read(sheet="2024")[0]["x"].tolist() == [2]


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded(book, read):
    read(["area", "x"], ["a", 1])
    book.active["ZZ100000"] = 1
    with pytest.raises(db.InputError, match="100,000 rows by 702 columns"):
        read()


@pytest.fixture
def written(tmp_path):
    """Write with XlsxWriter, which calculates nothing, on a sheet that has three areas."""

    def written(fill, top=0):
        with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(top, 0, ["area", "x"])
            sheet.write_column(top + 1, 0, ["a", "b", "c"])
            fill(sheet)
        return tmp_path / "t.xlsx"

    return written


@pytest.mark.parametrize(
    ("fill", "row"),
    [
        (lambda sheet: sheet.write_column("B2", [1, "=B2*2", 3]), 3),
        (lambda sheet: sheet.write_column("B2", ["=1", "=2", "=3"]), 2),
        (lambda sheet: sheet.write_formula("B4", "=1", None, ""), 4),
        (lambda sheet: sheet.write_array_formula("A4:B4", "{=A2:B2}"), 4),
    ],
)
def test_a_formula_that_was_never_calculated_is_not_zero(written, fill, row):
    path, message = written(fill), f"never calculated' on row {row}.*Open the workbook in Excel"
    for kind in (Kind.NUMBER, Kind.COVARIATE, Kind.CATEGORY):
        with pytest.raises(db.InputError, match=message):
            column(path, "x", kind)
    assert re.search(message, column(path, "x", Kind.ANY)[1])


def rewritten(path, change):
    with ZipFile(path) as archive:
        parts = [change(name, archive.read(name)) for name in archive.namelist()]
    with ZipFile(path, "w") as archive:
        for name, content in parts:
            archive.writestr(name, content)


def test_a_saved_zero_is_believed_once_the_workbook_was_calculated(written):
    path = written(lambda sheet: [sheet.write("B2", "=1-1"), sheet.write("B3", "=2", None, 2)])
    values, notes = column(path, "x", Kind.NUMBER)
    assert values[:2] == [0, 2]
    assert "on row 2, that may never have been calculated" in notes
    rewritten(path, lambda name, content: (name, content.replace(b'fullCalcOnLoad="1"', b"")))
    assert column(path, "x", Kind.NUMBER)[1] == ""


def test_merged_cells_hold_the_value_that_they_show(book, read):
    read(["Rates by area"], ["area", "x"], ["a", 1], [None, 2], ["b", None], ["Source: the office"],
         kinds={"x": Kind.NUMBER})  # fmt: skip
    for cells in ("A1:B1", "A3:A4", "B4:B5", "A6:B6"):
        book.active.merge_cells(cells)
    table, notes = read()
    assert table.to_dict("list") == {"area": ["a", "a", "b"], "x": [1, 2, 2]}
    assert "merged cells, as on row 5" in notes


def test_a_table_may_start_far_down_a_sheet(written):
    assert column(written(lambda sheet: None, top=65_532), "area", Kind.AREA) == (list("abc"), "")


@pytest.mark.parametrize(
    ("old", "new"), [("workbook.xml", "workbook2.xml"), ("xl/", "book/"), ("xl/", "")]
)
def test_the_parts_of_a_workbook_may_have_any_name(book, read, tmp_path, old, new):
    read(["area", "x"], [7, 1])
    book.active["A2"].number_format = "000"
    read()
    rewritten(
        tmp_path / "t.xlsx",
        lambda name, content: (name.replace(old, new), content.replace(old.encode(), new.encode())),
    )
    assert column(tmp_path / "t.xlsx", "area", Kind.AREA) == (["007"], "")


def test_a_slip_in_the_archive_is_passed_over(written):
    content = bytearray((path := written(lambda sheet: None)).read_bytes())
    for header in re.finditer(b"PK\x03\x04", content):
        content[header.start() + 10] ^= 1  # the time of a part, which the directory repeats
    path.write_bytes(content)
    assert column(path, "area", Kind.AREA)[0] == list("abc")
