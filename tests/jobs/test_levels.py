"""One job gives every level, and its figures agree with each other."""

import re
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from eblup.assessment.quality import no_better_than
from tests.jobs.office import FILES, LEVELS, NAMES, PERSONS, SEXES, UNITS
from tests.report.cases import estimates
from tests.synthetic import fit_quietly, survey_of

SUFFIXES = ["", ".nation", ".region", ".by_sex", ".nation.by_sex", ".region.by_sex"]
REGION = PERSONS.groupby("county")["region"].first()
PLAIN = UNITS.assign(
    poor=2 - UNITS["state"], rich=UNITS["state"] - 1, region=UNITS["county"].map(REGION)
)
POPULATION = db.Population(PERSONS, area="county")
OF_MODELS = LEVELS.replace(
    '"Synthetic"\ny = "{each}"\ngroups = "age"',
    '"NestedError"\nformula = "{each} ~ z"\nmethod = "moments"',
)
UNBENCHMARKED = re.sub(r", benchmark.*", " }", LEVELS)


@pytest.mark.parametrize("job", [LEVELS, OF_MODELS], ids=["design", "models"])
def test_the_levels_add_up_and_the_rate_is_that_of_the_counts(office, job):
    release = office.run(job)
    for name in ("n_poor", "n_rich"):
        cells = office.table(f"{name}.by_sex").assign(region=lambda t: t["county"].map(REGION))
        for suffix, by in {
            "": ["county"],
            ".region": ["region"],
            ".nation.by_sex": ["sex"],
            ".region.by_sex": ["region", "sex"],
        }.items():
            sums = cells.groupby(by)["estimate"].sum()
            assert_allclose(office.table(name + suffix)["estimate"], sums, rtol=1e-12)
    assert office.table("n_poor.nation")["estimate"].item() == pytest.approx(450)
    regions = db.Population(PERSONS, area="region")
    direct = db.Direct("rich").fit(survey_of(PLAIN, area="region"), regions, target="total")
    assert_allclose(office.table("n_rich.region")["estimate"], direct.table["estimate"])

    order = ["release", "caution", "suppress"].index
    for suffix in SUFFIXES:
        rate, poor, rich = (office.table(name + suffix) for name in ("rate", "n_poor", "n_rich"))
        assert_allclose(rate["estimate"], poor["estimate"] / (poor["estimate"] + rich["estimate"]))
        assert ((rate["lower"] < rate["estimate"]) & (rate["estimate"] < rate["upper"])).all()
        worst = np.maximum(poor["quality"].map(order), rich["quality"].map(order))
        assert (rate["quality"].map(order) >= worst).all()
    assert office.table("rate")["county_name"].tolist() == list(NAMES.values())
    assert len(release.results) == 18
    assert [line[:5] for line in office.said[:3]] == ["[1/3]", "[2/3]", "[3/3]"]


def test_a_rate_is_classed_no_better_than_its_parts():
    precise = estimates(list("abc"), 5, cv=0.01)
    parts = pd.Series(["release", "caution", "caution"]), pd.Series(["release"] * 2 + ["suppress"])
    classes = eblup.Quality().classify(no_better_than(precise, *parts).table)
    assert classes.tolist() == ["release", "caution", "suppress"]


def test_a_rate_has_the_error_of_the_ratio_of_its_estimators(office):
    # The parts are nearly each other's complement, so the correlation matters.
    office.run(UNBENCHMARKED.replace('"Synthetic"', '"Expansion"').replace('groups = "age"', ""))
    ratio = db.Ratio(db.Expansion("poor"), [db.Expansion("poor"), db.Expansion("rich")])
    for suffix, area in {".nation": None, ".region": "region", "": "county"}.items():
        expected = fit_quietly(ratio, survey_of(PLAIN, area=area)).table
        found = office.table(f"rate{suffix}").head(len(expected))
        assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-8)

    with patch.object(db.Ratio, "fit", side_effect=AssertionError("the parts were fitted again")):
        office.run(re.sub(r"levels = .*|, benchmark.*(?= })", "", OF_MODELS))
    poor, rich = (eblup.NestedError(f"{y} ~ z", "moments") for y in ("poor", "rich"))
    expected = fit_quietly(
        db.Ratio(poor, [poor, rich]), survey_of(PLAIN, area="county"), POPULATION
    )
    assert_allclose(office.table("rate")["se"], expected.table["se"], rtol=1e-6)
    page = (office.folder / "release/publish/index.html").read_text("utf-8")
    assert re.search(r'"national"><b>4\d\.\d%', page)  # also without [levels]


def test_a_table_of_areas_has_levels_and_with_a_correlation_rates(office):
    rows = {"code": list(NAMES), "zone": list("nnnsssn"), "name": list(NAMES.values()), "N": 100}
    table = pd.DataFrame(rows).assign(
        a=[5, 9, 14, 20, 8, 30, 11], b=[50, 20, 90, 70, 40, 60, 30], v=4
    )
    table.to_csv(office.folder / "areas.csv", index=False)
    job = """
        areas = { file = "areas.csv", area = "code", variance = "v", size = "N" }
        levels.regions = "zone"
        names = { code = "name", zone = { n = "North", s = "South" } }
        estimates.m = { type = "FayHerriot", formula = "{each} ~ 1", each = ["a", "b"] }
        [estimates.r]
        type = "Ratio"
        numerator = "m_a"
        denominator = "m_b"
    """
    with pytest.raises(db.InputError, match="Give correlation"):
        office.run(job)
    office.run(job + "correlation = 0.5")
    a, b, r = (office.table(f"{name}.zone") for name in ("m_a", "m_b", "r"))
    assert r["zone_name"].tolist() == ["North", "South"]
    assert_allclose(r["cv"] ** 2, a["cv"] ** 2 + b["cv"] ** 2 - a["cv"] * b["cv"])


def test_a_filter_keeps_the_design_and_an_indicator_is_estimated_at_each_level(office):
    entry = """
        levels.regions = "region"
        [estimates.e]
        type = "DirectIndicator"
        y = "y"
        indicator = "{each}"
        each = ["gini", "mean"]
        where = "sex == 'Women' & z > 4"
    """
    release = office.run(FILES + entry)
    for suffix, area in {"": "county", ".region": "region", ".nation": None}.items():
        survey = survey_of(PLAIN, area=area).subset("sex == 2 & z > 4")
        expected = fit_quietly(db.DirectIndicator("y", "gini"), survey).table
        found = office.table(f"e_gini{suffix}").dropna(subset="estimate")
        assert_allclose(found[["n", "estimate", "se"]], expected[["n", "estimate", "se"]])
    # Gorse has no sample, so no sum of the areas reaches the nation.
    expected = db.Direct("y").fit(survey).table["estimate"]
    assert_allclose(office.table("e_mean.nation")["estimate"], expected)
    assert any("no exact sums" in note for note in release.notes)
    page = (release.folder / "publish/index.html").read_text("utf-8")
    assert "for whom sex is &#39;Women&#39; and z is above 4" in page


def test_a_simulated_indicator_is_announced_and_given_for_the_levels_of_one_column(office):
    entry = """
        levels = { regions = "region", by = "sex" }
        [estimates.gini]
        type = "EmpiricalBest"
        formula = "y ~ log(z)"
        indicator = "gini"
        method = "moments"
        draws = 4
        mse = { type = "ParametricBootstrap", replicates = 4 }
    """
    release = office.run(FILES + entry)
    assert "can take minutes" in office.said[0]
    assert set(release.results) == {f"gini{suffix}" for suffix in SUFFIXES[:-1]}
    assert office.table("gini.nation")["estimate"].between(0.15, 0.3).all()
    assert "gini is not given for 'region.by_sex'" in " ".join(release.notes)


def test_county_by_sex_is_drawn_on_a_map_of_counties_and_borrows_from_it(office):
    job = (
        FILES.replace('area = "county"', 'area = ["sex", "county"]')
        + """
        map.file = "map.json"
        estimates.y = { type = "SpatialFayHerriot", formula = "y ~ z", mse = "analytic" }
    """
    )
    release = office.run(job)
    page = (release.folder / "publish/index.html").read_text("utf-8")
    assert re.findall(r"<b>(y, \w+)</b> Darker", page) == ["y, Men", "y, Women"]
    assert office.table("publish/y").columns[:3].tolist() == ["sex", "county", "county_name"]
    touching = [
        ((sex, 11 + a), (sex, 11 + b))
        for sex in SEXES.values()
        for a in range(7)
        for b in range(a)
        if abs(a % 4 - b % 4) <= 1
    ]
    units, persons = (t.assign(sex=t["sex"].map(SEXES)) for t in (PLAIN, PERSONS))
    model = eblup.SpatialFayHerriot("y ~ z", pd.DataFrame(touching, columns=["area", "neighbour"]))
    area = ["sex", "county"]
    expected = fit_quietly(model, survey_of(units, area=area), db.Population(persons, area=area))
    assert_allclose(office.table("y")["estimate"], expected.table["estimate"], rtol=1e-6)


def test_totals_with_an_exposure_are_compared_with_direct_ones(office):
    office.survey(UNITS.assign(visits=np.rint(UNITS["y"] / 10)))
    entry = """
        [estimates.visits]
        type = "Multilevel"
        formula = "visits ~ 1"
        family = "poisson"
        exposure = "z"
        clusters = false
        draws = 100
        target = "total"
    """
    page = (office.run(FILES + entry, report=True).folder / "report.html").read_text("utf-8")
    own = UNITS[UNITS["county"] == 11]
    rate = np.rint(own["y"] / 10) @ own["w"] / (own["z"] @ own["w"])
    row = re.search(r"Alder <small>.*", page)[0]
    direct = float(re.findall("<td>([^<]*)", row)[6].replace(",", ""))
    assert direct == pytest.approx(rate * PERSONS.query("county == 11")["z"].sum(), abs=0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('numerator = "n_poor"', 'numerator = "n_por"', "Did you mean 'n_poor'"),
        ('"percent"', '"percentage"', "Did you mean 'percent'"),
        ('unit = "persons"', 'format = "percent"', "this is a total"),
        ('unit = "persons"', 'aggregate = "region"', "name this column there, under regions"),
        ('unit = "persons"', "lag = 1", r"needs a table of \[areas\] with time"),
        ('unit = "persons"', "differences = true", "needs a model of means"),
        ('unit = "persons"', 'multiple = "fdr"', "of lag or of differences"),
        ('title = "Poor",', 'where = "z > 4",', "differ in mse or where"),
        ('regions = "region", by', 'regions = "age", by', "lie in more than one 'age'"),
        ('Code = "county"', 'county = "Code"', "file's name for a column goes on the left"),
        ("{ poor = ", '{ z = "z * 2", poor = ', "'z' is a column already"),
        ("state != 'Poor'", "state == 2", "compares text"),
        ("state != 'Poor'", "stat == 2", "Did you mean 'state'"),
        ("map = ", 'names.county = "age"\nmap = ', "more than one name"),
        ("map = ", 'previous.release = "old"\nmap = ', "Run the earlier job first"),
        (
            'population = { file = "census.csv", rename = { Code = "county" } }',
            "",
            "no column 'region'",
        ),
    ],
)
def test_a_mistake_is_named_before_any_fit(office, old, new, message):
    with pytest.raises(db.InputError, match=message):
        office.run(LEVELS.replace(old, new))
    assert not any(line.startswith("[") for line in office.said)
