import bz2
import csv
import gzip
import lzma
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import design_based as db
from eblup.files import rows
from eblup.files.opening import open_table
from eblup.files.table_file import Kind

CLEAN = "area,y,x,town\n01,0.5,1200.25,Évora\nNA,,-3,São João\nb 7,1.125,40,Beja\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
KINDS = {"area": Kind.AREA, "y": Kind.NUMBER, "x": Kind.COVARIATE, "town": Kind.COVARIATE}
EXPECTED = pd.DataFrame(
    {
        "area": ["01", "NA", "b 7"],
        "y": [0.5, np.nan, 1.125],
        "x": [1200.25, -3, 40],
        "town": ["Évora", "São João", "Beja"],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, kinds=KINDS, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        file = open_table(path, "area", **options)
        return file.read(kinds), " ".join(file.notes)

    return read


@pytest.fixture
def column(read):
    def column(cells, kind=Kind.COVARIATE, separator=";", **options):
        lines = [f"area{separator}x", *(f'a{separator}"{cell}"' for cell in cells)]
        table, _ = read("\n".join(lines), {"area": Kind.AREA, "x": kind}, **options)
        return table["x"].tolist()

    return column


UNREMARKABLE = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 little, unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big, unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "accents apart": unicodedata.normalize("NFD", CLEAN),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac lines": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": SEMICOLONS,
    "point for thousands": SEMICOLONS.replace("1200", "1.200"),
    "space for thousands": SEMICOLONS.replace("1200", "1\u202f200"),
    "comma for thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "apostrophe for thousands": CLEAN.replace("1200", "1'200"),
    "true minus": CLEAN.replace("-", "−"),
    "empty lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "space before quotes": CLEAN.replace(",Beja", ', "Beja"'),
    "spare separators": CLEAN.replace("\n", ",\n"),
    "spare separators under the header": CLEAN.replace("\n", ",\n").replace("town,", "town"),
    "row names": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "line break in a cell": CLEAN.replace("São João", '"São\nJoão"'),
    "NA": CLEAN.replace(",,", ",NA,"),
    "dot": CLEAN.replace(",,", ",.,"),
}


@pytest.mark.parametrize("content", UNREMARKABLE.values(), ids=UNREMARKABLE)
def test_an_ordinary_file_reads_as_the_clean_one(read, content):
    table, notes = read(content)
    pd.testing.assert_frame_equal(table.reset_index(drop=True), EXPECTED, check_exact=True)
    assert notes == ""


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252, which gives 'Évora'"),
        ("Rates, by area\n\n" + CLEAN, "line 3"),
        ("Area;;;\n" + SEMICOLONS, "line 2"),
        ("sep=;\n" + SEMICOLONS, "line 2"),
        (CLEAN + "Source: the office\n", "from line 5"),
        (CLEAN + "Source: the office,,,\n", "from line 5"),
        (CLEAN + ",,,\nSource: the office,,,\nAll rights reserved,,,\n", "2 lines of text"),
        (CLEAN.replace("area,y", " AREA ,Y"), "column 'Y'"),
    ],
)
def test_what_is_skipped_or_assumed_is_noted(read, content, note):
    table, notes = read(content)
    pd.testing.assert_frame_equal(table.reset_index(drop=True), EXPECTED, check_exact=True)
    assert note in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("area,y,x,town\n", "no rows"),
        (b"PK\x03\x04\x14\x00", "Excel"),
        (bytes(range(256)), "binary"),
        (gzip.compress(CLEAN.encode())[:-9], "incomplete gzip"),
        (CLEAN.encode().replace(b"Beja", b"B\xe9ja"), "Line 4 .* --encoding"),
        (CLEAN.replace("area", "areas"), "Did you mean 'areas'"),
        (CLEAN.replace(",", " "), "Separate them"),
        (CLEAN.replace("town", "y"), "Several columns"),
        (CLEAN.replace("0.5", "0,5"), "Line 2 .* 5 cells"),
        (CLEAN.replace("\n", ",\n").replace("40", "4,0"), "Line 4 .* 6 cells"),
        (CLEAN.replace(",Beja", ""), "Line 4 .* 3 cells"),
        (CLEAN.replace("São", '"São'), "quotation mark on line 3"),
        (CLEAN.replace("01", ""), "no area on line 2"),
        (CLEAN + "Total,1,1,all\n", "'Total' on line 5"),
        (CLEAN.replace("01", "1.23457E+11"), "a spreadsheet has rounded"),
        ("<html><table><tr><td>area", "web page"),
        (CLEAN + CLEAN, "'y' on line 5"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(db.InputError, match=message):
        read(content)


def test_rows_are_indexed_by_their_lines(read):
    assert read("Title\n" + CLEAN)[0].index.tolist() == [3, 4, 5]
    assert read(CLEAN.replace("\n", "\n\n"))[0].index.tolist() == [3, 5, 7]


def test_a_last_area_with_only_a_name_is_not_a_footnote(read):
    assert read(CLEAN + "San Diego,,,\n\n")[0]["area"].iloc[-1] == "San Diego"


def test_a_named_encoding_is_for_files_that_are_not_unicode(read):
    text = "area\nŁódź\n"
    for content in (text.encode("cp1250"), text.encode(), text.encode("utf-16")):
        table, notes = read(content, {"area": Kind.AREA}, encoding="cp1250")
        assert (table["area"].tolist(), notes) == (["Łódź"], "")


@pytest.mark.parametrize("option", [{"encoding": "ansii"}, {"encoding": "hex"}, {"decimal": ";"}])
def test_an_unknown_setting_is_refused(read, option):
    with pytest.raises(db.InputError, match=f"--{next(iter(option))}"):
        read(CLEAN, **option)


def test_an_exact_name_wins_and_one_column_cannot_serve_two_names(read):
    kinds = {"area": Kind.AREA, "n": Kind.NUMBER, "N": Kind.NUMBER}
    assert read("area,N,n\na,100,5", kinds)[0].iloc[0].tolist() == ["a", 5, 100]
    with pytest.raises(db.InputError, match="would both be column 'N'"):
        read("area,N\na,100", kinds)


def test_na_among_numeric_codes_is_kept_with_a_note(read):
    table, notes = read("area\n01\nNA\n", {"area": Kind.AREA})
    assert table["area"].tolist() == ["01", "NA"]
    assert "'NA' on line 3" in notes


@pytest.mark.parametrize("twin", ["évora", "Evora", "Évora.", "Éｖｏｒａ"])
def test_categories_that_look_alike_are_noted(read, twin):
    assert f"'Évora', '{twin}'" in read(CLEAN.replace("Beja", twin))[1]


def test_a_category_in_one_row_among_common_ones_is_noted(read):
    content = "area,town\n" + "a,Beja\n" * 6 + "a,Bejja"
    assert "only one row of 'Bejja'" in read(content, {"town": Kind.COVARIATE})[1]


@pytest.mark.parametrize(
    ("cells", "codes"),
    [(["7.0", "10,0", "8"], ["7", "10", "8"]), (["1.0", "1.10"], ["1.0", "1.10"])],
)
def test_whole_codes_lose_a_point_and_zero(column, cells, codes):
    assert column(cells, Kind.AREA) == codes


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "two", "3"],
        ["1", "-", "3"],
        ["1", "<5"],
        ["1", "#DIV/0!"],
        ["1", "inf"],
        ["12%", "15%"],
        ["$1,200", "$90"],
        ["12 kg", "9 kg"],
        ["1.2.3", "4"],
        ["TRUE", "maybe"],
    ],
)
def test_a_covariate_with_stray_text_does_not_become_categories(column, cells):
    with pytest.raises(db.InputError, match=r"plain numbers.* on line \d.*C\(\)"):
        column(cells)


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["15-24", "55+", "None"], Kind.COVARIATE, ["15-24", "55+", "None"]),
        (["TRUE", "false"], Kind.COVARIATE, [1, 0]),
        (["1e3", "+2.5E+01", ".5", "12,34,567.0"], Kind.NUMBER, [1000, 25, 0.5, 1234567]),
        (["1,234,567", "1,000"], Kind.NUMBER, [1234567, 1000]),
        (["1", "2.0", "10"], Kind.CATEGORY, [1, 2, 10]),
        (["01", "2", "other"], Kind.CATEGORY, ["01", "2", "other"]),
    ],
)
def test_a_column_is_read_for_its_use(column, cells, kind, values):
    assert column(cells, kind) == values


def test_a_missing_category_is_missing(column):
    assert pd.isna(column(["farm", "NA", ""])).tolist() == [False, True, True]


@pytest.mark.parametrize(("mark", "separator"), [(".", ";"), (",", ";"), (".", "\t"), (",", ",")])
def test_an_open_decimal_mark_needs_the_option(column, mark, separator):
    cells = [f"1{mark}250", "900"]
    with pytest.raises(db.InputError, match="on line 2.*--decimal"):
        column(cells, separator=separator)
    assert column(cells, separator=separator, decimal=mark) == [1.25, 900]
    assert column(cells, separator=separator, decimal=".,".replace(mark, "")) == [1250, 900]


def test_a_point_is_decimal_between_commas(column):
    assert column(["1.250", "900"], separator=",") == [1.25, 900]


def test_other_columns_settle_the_mark_and_the_option_cannot_contradict_them(read):
    content = SEMICOLONS.replace("1200,25", "1.200")
    table, notes = read(content)
    assert table["x"].tolist() == [1200, -3, 40]
    assert "separates thousands" in notes
    with pytest.raises(db.InputError, match="disagrees"):
        read(content, decimal=".")


def test_one_mistyped_mark_does_not_multiply_a_column(column):
    cells = ["1.099", "1.075", "1,1"]
    with pytest.raises(db.InputError, match="'1,1' on line 4"):
        column(cells)
    assert column(cells, decimal=",") == [1099, 1075, 1.1]
    with pytest.raises(db.InputError, match="Use one decimal mark"):
        column(["0.5", "0,5"])


def test_a_stray_word_is_found_far_down_a_column(column):
    with pytest.raises(db.InputError, match="'n.d.' on line 5002"):
        column(["1"] * 5000 + ["n.d."])


def test_a_clean_file_is_not_read_row_by_row(read, monkeypatch):
    monkeypatch.delattr(rows, "gather_rows")
    header, body = CLEAN.split("\n", 1)
    assert read(f"{header}\n{body * 30_000}")[0]["x"].sum() == 30_000 * 1237.25


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_floats_are_read_exactly(tmp_path_factory, values, commas):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    mark = "," if commas else "."
    pd.DataFrame({"x": values}).to_csv(path, sep=";", decimal=mark)
    assert open_table(path, "x", decimal=mark).read({"x": Kind.NUMBER})["x"].tolist() == values


@pytest.mark.parametrize(
    "cell", ["Flat 2, Some St,\nTown, by, sea", 'a, ""b"", c,\n\nd', "x" * 200_000], ids=len
)
def test_a_quoted_cell_may_hold_any_lines_and_be_of_any_length(read, cell):
    limit = csv.field_size_limit()
    table, notes = read(CLEAN.replace("Évora", f'"{cell}" ') + "\n,,,\n")
    assert table["town"].tolist() == [" ".join(cell.replace('""', '"').split()), "São João", "Beja"]
    assert (notes, csv.field_size_limit()) == ("", limit)


def test_stray_quotes_do_not_swallow_rows_in_silence(read):
    with pytest.raises(db.InputError, match="quotation mark on line 2"):
        read(CLEAN.replace("Évora", '"Évora').replace("Beja", '"Beja"'))
    ditto_marks = CLEAN.replace("Évora", '"').replace("São João", '"')
    assert "line 2 joins lines that look like rows" in read(ditto_marks)[1]
