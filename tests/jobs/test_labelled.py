"""A labelled file is read by code or by label, column by column, to suit the other tables."""

import json

import pytest
from numpy.testing import assert_allclose

import design_based as db
from eblup.jobs.labelled import quoted_labels
from tests.jobs.office import FILES, NAMES, PERSONS, SEXES, UNITS
from tests.report.cases import grid
from tests.synthetic import fit_quietly, survey_of

JOB = FILES + 'estimates.y = { type = "Synthetic", y = "poor", groups = "sex" }\n'
EXPECTED = fit_quietly(
    db.Synthetic("state == 1", "sex"),
    survey_of(UNITS, area="county"),
    db.Population(PERSONS, area="county"),
).table["estimate"]


@pytest.mark.parametrize("county", [{}, NAMES], ids=["codes", "labels"])
@pytest.mark.parametrize("sex", [{}, SEXES], ids=["codes", "labels"])
def test_each_column_takes_the_form_of_the_other_table(office, county, sex):
    office.census(PERSONS.replace({"county": county, "sex": sex}))
    release = office.run(JOB + 'map.file = "map.json"')  # which has codes
    assert "not in the results" not in (release.folder / "publish/index.html").read_text("utf-8")
    assert_allclose(office.table("y")["estimate"], EXPECTED)
    assert "Alder" in office.table("publish/y").to_numpy()
    assert not any("value_labels" in note for note in release.notes)


def test_codes_that_count_off_their_labels_match_as_codes_with_a_warning(office):
    counted = {code - 10: name for code, name in NAMES.items()}
    office.survey(UNITS.assign(county=UNITS["county"] - 10), county=counted)
    office.census(PERSONS.assign(county=PERSONS["county"] - 10))
    (office.folder / "map.json").write_text(json.dumps(grid(name=list(NAMES.values()))))
    release = office.run(JOB + 'map.file = "map.json"')
    assert_allclose(office.table("y")["estimate"], EXPECTED)
    assert any("numbers them alike" in note for note in release.notes)


def test_two_files_that_number_the_same_labels_differently_match_by_label(office):
    persons = PERSONS.assign(sex=3 - PERSONS["sex"]).rename(columns={"county": "Code"})
    labels = {"sex": {1: "Women", 2: "Men"}}
    persons.to_stata(office.folder / "census.dta", write_index=False, value_labels=labels)
    office.run(JOB.replace("census.csv", "census.dta"))
    assert_allclose(office.table("y")["estimate"], EXPECTED)


def test_a_label_in_the_job_also_names_the_other_tables_codes(office):
    office.census(PERSONS)
    margins = 'calibration = { formula = "~ sex", totals.sex = { Men = 600, Women = 580 } }\n'
    entry = (
        """estimates.n = { type = "Direct", y = "1", target = "total", where = "sex == 'Men'" }"""
    )
    office.run(FILES + margins + entry)
    men = PERSONS.query("sex == 1 and county < 17").groupby("county").size()
    assert_allclose(office.table("n")["estimate"].dropna(), men)


def test_what_was_assumed_is_said_before_the_error_and_in_the_jobs_terms(office):
    office.census(PERSONS.assign(county=PERSONS["county"].map(NAMES) + " County"))
    with pytest.raises(db.InputError, match="Found 6 areas in the sample"):
        office.run(JOB)
    assert any('set value_labels = "text"' in line for line in office.said)


def test_nothing_is_derived_from_means(office):
    means = PERSONS.groupby("county")["z"].agg(N="size", z="mean").reset_index()
    office.census(means)
    job = FILES.replace("rename", 'size = "N", rename').replace("{ poor", '{ lz = "log(z)", poor')
    with pytest.raises(db.InputError, match="no column 'lz' in the population"):
        office.run(job + 'estimates.y = { type = "Greg", formula = "y ~ lz" }')
    assert any("'lz' was not derived" in line for line in office.said)


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("job == 'a b' & other == 'c'", ["a b"]),
        ("""'a' != job | job %in% c("b", 'c')""", ["a", "b", "c"]),
        ("C(job, Treatment('a')) + relevel(factor(job), ref = 'b')", ["a", "b"]),
        ("I(job >= 'a') + factor(job, c('b'), c('c')) + (1 | other)", ["a", "b"]),
        ("job + I(my_job == 'yes') + ifelse(job, 'yes', 'no')", []),
    ],
)
def test_only_a_label_that_is_set_against_the_column_counts(expression, words):
    found = quoted_labels(expression, ["job", "my_job", "other"])
    assert [word for column, word in found if column == "job"] == words


def test_a_warning_names_its_areas_and_a_count_is_whole(office):
    entry = 'estimates.n = { type = "Direct", y = "poor", target = "total" }'
    office.survey(UNITS.assign(state=UNITS["state"].where(UNITS["county"] != 12, 2)))
    release = office.run(FILES + entry, report=True)
    assert "1 area ('12' Birch; flag zero_variance)" in " ".join(release.warnings)
    rows = (release.folder / "publish/n.csv").read_text("utf-8")
    assert "." not in rows
