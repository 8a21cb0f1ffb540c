"""What may leave the office: nothing that is suppressed, and no working column."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests.jobs.office import FILES, LEVELS, PERSONS, UNITS

INCOME = 987_654.0
# Gorse has one respondent. The others' incomes are far lower, so no figure of theirs looks like it.
LONE = pd.concat([UNITS, UNITS.head(1).assign(county=17, y=INCOME, w=0.001)], ignore_index=True)
JOB = (
    FILES
    + """
map.file = "map.json"
quality.min_n = 5
estimates.own = { type = "Direct", y = "y" }
estimates.fh = { type = "FayHerriot", formula = "y ~ 1", method = "moments" }
estimates.trial = { type = "Greg", formula = "y ~ z", publish = false }
"""
)


def published_text(folder):
    """All the bytes, with the workbook's parts unpacked."""
    found = {file.name: file.read_bytes() for file in (folder / "publish").iterdir()}
    with zipfile.ZipFile(folder / "publish/estimates.xlsx") as book:
        found["estimates.xlsx"] = b"".join(map(book.read, book.namelist()))
    return {name: content.decode() for name, content in found.items()}


def test_one_respondents_income_is_in_no_published_byte(office):
    office.survey(LONE)
    release = office.run(JOB, report=True)
    hidden = pd.concat(
        [office.table(name).query("quality == 'suppress'") for name in ("own", "fh")]
    )
    assert (hidden["area"] == 17).sum() == 2
    figures = (
        hidden.query("area == 17")[["estimate", "lower", "upper", "direct"]].to_numpy().ravel()
    )
    digits = {f"{abs(value):.0f}"[:5] for value in figures if abs(value) > 1e4}
    assert "98765" in digits
    assert "987,654" in (release.folder / "report.html").read_text("utf-8")

    files = published_text(release.folder)
    assert set(files) == {"own.csv", "fh.csv", "estimates.xlsx", "index.html"}
    for text in files.values():
        assert [d for d in digits if d in text.replace(",", "")] == []
        assert "Gorse" in text
        assert not re.search(r"(?i)\b(mse|gamma|direct_?cv|unbenchmarked|sigma2_u|trial)\b", text)
        assert "data:image" not in text  # a picture could hold what a search cannot find
        assert "FayHerriot(" not in text
    table = office.table("publish/own")
    assert table.columns.tolist() == ["area", "area_name", "estimate", "lower", "upper", "quality"]
    assert table["estimate"].isna().tolist() == (table["quality"] == "suppress").tolist()
    assert_allclose(table["estimate"][:6], office.table("own")["estimate"][:6], atol=0.051)
    assert any(
        re.search(r"own is suppressed.*'17'.*by subtraction", note) for note in release.notes
    )


def test_the_three_forms_agree_and_the_workbook_has_notes(office):
    folder = office.run(
        LEVELS.replace('unit = "persons"', 'unit = "persons"\ndecimals = -1')
    ).folder
    book = openpyxl.load_workbook(folder / "publish/estimates.xlsx")
    assert book.sheetnames == ["Notes", "rate", "n_poor", "n_rich"]
    notes = " ".join(str(cell) for row in book["Notes"].values for cell in row)
    page = (folder / "publish/index.html").read_text("utf-8")
    for words in ("the survey’s own estimate for each region", "Rates from a wider sample"):
        assert words in notes
        assert words in page
    for name, scale, decimals, pattern in (("rate", 100, 1, "#,##0.0"), ("n_poor", 1, -1, "#,##0")):
        table = office.table(f"publish/{name}")
        sheet = pd.read_excel(folder / "publish/estimates.xlsx", name, header=3, engine="openpyxl")
        assert_allclose(sheet["Estimate"], table["estimate"])
        assert book[name].cell(5, 6).number_format == pattern
        counties = table.query("level == 'county'")
        expected = (office.table(name)["estimate"] * scale).round(decimals)
        assert_allclose(
            counties["estimate"], expected.where(counties["quality"].to_numpy() != "suppress")
        )
    assert '<p class="national"><b>450</b> persons' in page


def test_a_change_is_withheld_if_either_side_was(office):
    job = FILES + 'period = "spring"\nestimates.y = { type = "Direct", y = "y" }\n'
    earlier = office.run(job + 'output = "old"\nquality.min_n = 25').results["y"]
    withheld = earlier.table["n"] < 25
    assert withheld[:6].any()
    office.survey(UNITS.assign(y=UNITS["y"] + 10))
    now = office.run(job + 'previous = { release = "old", correlation = 0.4 }').results["y"]
    with pytest.warns(db.EstimationWarning, match="reading is unknown"):
        expected = eblup.change(now, earlier, correlation=0.4).table
    assert_allclose(office.table("y")[["change", "change_lower"]], expected[["estimate", "lower"]])
    table = office.table("publish/y")
    assert_allclose(table["change"], np.where(withheld, np.nan, 10))
    assert table["estimate"][:6].notna().all()
    assert table["change_reading"][withheld].isna().all()
    page = published_text(office.folder / "release")["index.html"]
    assert len(re.findall(r"<td>\+10\.0+</td>", page)) == (~withheld).sum()
    assert "Since spring" in page


def test_a_withdrawn_estimate_leaves_the_publication_and_a_strangers_file_stays(office):
    job = (
        FILES
        + 'estimates.a = { type = "Direct", y = "y" }\nestimates.b = { type = "Direct", y = "z" }'
    )
    publish = office.run(job).folder / "publish"
    (publish / "press.txt").write_text("mine")
    release = office.run(job.replace('"z"', '"z", publish = false'))
    assert {f.name for f in publish.iterdir()} == {
        "a.csv",
        "estimates.xlsx",
        "index.html",
        "press.txt",
    }
    assert any("'press.txt', which no run wrote" in note for note in release.notes)


def test_the_poverty_line_is_stated_but_the_median_is_not_given_away(office):
    office.census(PERSONS)
    entry = 'estimates.p = { type = "DirectIndicator", y = "y", median_share = 0.8 }'
    release = office.run(FILES + entry)
    line = release.results["p"].table["threshold"][0]
    page = published_text(release.folder)["index.html"]
    assert f"below 80% of the median count as poor. That is about {line:.1f}." in page
