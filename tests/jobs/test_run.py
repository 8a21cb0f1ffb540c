import hashlib
import json
import subprocess
import sys
import warnings
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import design_based as db
import eblup
from eblup.cli.commands import app
from tests.problems import area_table
from tests.synthetic import CENSUS, POPULATION, SAMPLE, fit_quietly, survey_of

ROOT = Path(__file__).parents[2]
UNITS = """
seed = 5

[sample]
file = "sample.csv"
area = "area"
weights = "w"
strata = "stratum"
psu = "psu"

[population]
file = "census.parquet"

[[calibration]]
formula = "~ sex"

[estimates.income]
type = "NestedError"
formula = "y ~ z"
mse = { type = "ParametricBootstrap", replicates = 20 }
aggregate = "region"
benchmark = { regions = "region", totals = { north = 34.5, south = 43.0 } }

[estimates.poor]
type = "Direct"
y = "poor"
target = "total"
mse = "Jackknife"
aggregate = "region"
"""
AREAS = """
formats = ["csv", "xlsx"]
quality = { release = 0.05 }

[areas]
file = "areas.csv"
area = "area"
variance = "v"

[estimates.plain]
type = "FayHerriot"
formula = "y ~ x"
method = "moments"
"""


@pytest.fixture
def run(tmp_path):
    SAMPLE.to_csv(tmp_path / "sample.csv", index=False)
    CENSUS.drop(columns=["y", "poor"]).to_parquet(tmp_path / "census.parquet")
    area_table().to_csv(tmp_path / "areas.csv", index=False)

    def invoke(text):
        (tmp_path / "job.toml").write_text(text)
        return CliRunner().invoke(app, ["run", str(tmp_path / "job.toml")])

    return invoke


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def test_a_job_releases_what_python_gives_and_gives_it_again(run, tmp_path):
    outcome, folder = run(UNITS), tmp_path / "release"
    assert outcome.exit_code == 0, outcome.stderr
    survey = survey_of(SAMPLE).calibrate("~ sex", POPULATION)
    bootstrap, regions = (
        eblup.ParametricBootstrap(20, seed=5),
        CENSUS.groupby("area")["region"].first(),
    )
    income = eblup.NestedError("y ~ z").fit(survey, POPULATION, mse=bootstrap)
    income = eblup.benchmark(income, {"north": 34.5, "south": 43.0}, regions=regions)
    poor, options = db.Direct("poor"), {"target": "total", "mse": db.Jackknife()}
    expected = {
        "income": income,
        "income.regions": eblup.aggregate(income, regions),
        "poor": fit_quietly(poor, survey, POPULATION, **options),
        "poor.regions": fit_quietly(db.Aggregated(poor, "region"), survey, POPULATION, **options),
    }
    for name, result in expected.items():
        for table in (
            pd.read_csv(folder / f"{name}.csv"),
            pd.read_parquet(folder / f"{name}.parquet"),
            pd.read_excel(folder / "estimates.xlsx", name, engine="openpyxl"),
            eblup.load(folder / f"{name}.eblup").table,
        ):
            assert table["area"].tolist() == result.table["area"].tolist()
            columns = ["estimate", "mse", "lower"]
            assert_allclose(table[columns], result.table[columns], rtol=1e-9)

    first = contents(folder)
    manifest = json.loads(first.pop("manifest.json"))
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in first.items()}
    assert {name: entry["sha256"] for name, entry in manifest["outputs"].items()} == hashes
    sample = hashlib.sha256((tmp_path / "sample.csv").read_bytes()).hexdigest()
    assert manifest["inputs"]["sample.csv"]["sha256"] == sample
    assert (manifest["format"], manifest["seed"]) == (1, 5)
    assert manifest["packages"]["eblup"] == eblup.__version__

    assert run(UNITS).exit_code == 0
    second = contents(folder)
    del second["manifest.json"]
    assert second == first


@pytest.mark.usefixtures("no_charts")
def test_a_table_of_areas_with_awkward_labels_and_a_bayesian_model(run, tmp_path):
    table = area_table().assign(area=["=1+1", "<script>", "007", *(f"a{i}" for i in range(21))])
    table.to_csv(tmp_path / "areas.csv", index=False)
    bayes = (
        '[estimates.bayes]\ntype = "BayesFayHerriot"\nformula = "y ~ x"\nexceeds = 17\nranks = true'
    )
    outcome = run(AREAS + bayes)
    assert outcome.exit_code == 0, outcome.stderr
    assert "'=1+1' in a CSV file for formulas" in outcome.stderr
    cells = openpyxl.load_workbook(tmp_path / "release/estimates.xlsx")["plain"]["A"][1:4]
    assert [(c.value, c.data_type) for c in cells] == [(a, "s") for a in table["area"][:3]]
    found = pd.read_csv(tmp_path / "release/bayes.csv")
    fit = eblup.BayesFayHerriot("y ~ x").fit_areas(table, area="area", variance="v")
    assert_allclose(found["exceedance"], fit.exceedance(17), atol=1e-12)
    assert found["rank_upper"].tolist() == fit.ranks()["upper"].tolist()
    assert ((found["cv"] <= 0.05) == (found["quality"] == "release")).all()
    assert not list((tmp_path / "release").glob("*.parquet"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("formats", "fromats", "Did you mean 'formats'?"),
        ("method =", "metod =", "Did you mean 'method'?"),
        ('"moments"', '"momnets"', "momnets"),
        ('"xlsx"]', '"xls"]', "formats"),
        ("release = 0.05", "release = 5", "fractions"),
        ("y ~ x", "y ~ __import__('os')", "__import__"),
        ("y ~ x", "y ~ xx", "Did you mean 'x'?"),
        ("estimates.plain", 'estimates."../up"', "letters, digits"),
        ("formats", 'output = "."\nformats', "folder of its own"),
        ('method = "moments"', "ranks = true", "need a Bayesian model"),
        ('method = "moments"', 'mse = "Jackknife"', "resamples units"),
        ('"FayHerriot"', '"NestedError"', "needs a [sample]"),
        ('variance = "v"', 'variance = "v"\ntime = "N"', "SpatioTemporalFayHerriot"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(run, tmp_path, old, new, message):
    outcome = run(AREAS.replace(old, new))
    assert (outcome.exit_code, (tmp_path / "release").exists()) == (2, False)
    assert message in outcome.stderr


DIRECT = UNITS[: UNITS.index("[estimates.income]")] + UNITS[UNITS.index("[estimates.poor]") :]


def test_crossed_margins_are_nested_tables(run, tmp_path):
    counts = CENSUS.groupby(["sex", "region"]).size()
    cells = ", ".join(f"{sex}.{region} = {count}" for (sex, region), count in counts.items())
    crossed = DIRECT.replace('"~ sex"', '"~ sex:region"')
    outcome = run(crossed)
    assert outcome.exit_code == 0, outcome.stderr
    expected = pd.read_csv(tmp_path / "release/poor.csv")
    published = crossed.replace(':region"', f':region"\ntotals."sex:region" = {{ {cells} }}')
    assert run(published).exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "release/poor.csv"), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"~ sex"', '"~ stratum"', "Write C(stratum)"),
        ('"~ sex"', '"~ sex"\ntotals.sex = { f = 1 }', "Error: In [calibration]"),
        ('weights = "w"', "weights = 1", "must be text in quotes, not 1. The column of survey"),
    ],
)
def test_a_mistake_about_a_sample_is_named_in_the_jobs_terms(run, old, new, message):
    assert message in run(DIRECT.replace(old, new)).stderr


@pytest.mark.usefixtures("no_charts")
def test_poverty_and_neighbours_are_within_a_jobs_reach(run, tmp_path):
    links = pd.DataFrame({"area": list("abcdef"), "neighbour": list("bcdefg")})
    links.to_csv(tmp_path / "borders.csv", index=False)
    job = UNITS[: UNITS.index("[[calibration]]")].replace('.parquet"', '.parquet"\nstream = true')
    job += """
        [estimates.gini]
        type = "EmpiricalBest"
        formula = "y ~ log(z)"
        indicator = "gini"
        mse = "none"
        aggregate = "region"
        [estimates.near]
        type = "SpatialFayHerriot"
        formula = "y ~ 1"
        neighbours = { file = "borders.csv" }
    """
    outcome, inputs = run(job), (survey_of(SAMPLE), POPULATION)
    assert outcome.exit_code == 0, outcome.stderr
    model = eblup.EmpiricalBest("y ~ log(z)", "gini", seed=5)
    gini = model.fit_many(*inputs, ["gini"], regions="region", mse=None)
    near = fit_quietly(eblup.SpatialFayHerriot("y ~ 1", links), *inputs)
    for name, fit in {
        "gini": gini["gini"],
        "gini.regions": gini["gini", "region"],
        "near": near,
    }.items():
        found = pd.read_csv(tmp_path / f"release/{name}.csv")
        assert_allclose(found["estimate"], fit.table["estimate"], rtol=1e-6)
    with pytest.raises(db.InputError, match="no mean of its areas"):
        eblup.aggregate(gini["gini"], None, sizes=CENSUS["area"].value_counts())


@pytest.mark.usefixtures("no_charts")
def test_a_panel_is_within_a_jobs_reach(run, tmp_path):
    table = area_table(unsampled=()).assign(area=lambda t: t["area"] // 3, year=[1, 2, 3] * 8)
    table["N"] = 100 + table["area"]
    table.to_csv(tmp_path / "areas.csv", index=False)
    job = AREAS.replace("FayH", "SpatioTemporalFayH").replace('method = "moments"', "")
    job = job.replace('"v"', '"v"\ntime = "year"\nsize = "N"')
    asked = 'lag = 2\ndifferences = true\nmultiple = "fdr"'
    outcome = run(job.replace("[estimates.plain]", f"[estimates.plain]\n{asked}"))
    assert outcome.exit_code == 0, outcome.stderr
    with warnings.catch_warnings(action="ignore"):
        model = eblup.SpatioTemporalFayHerriot("y ~ x")
        fit = model.fit_areas(table, area="area", time="year", variance="v", size="N")
    found = pd.read_csv(tmp_path / "release/plain.csv")
    assert_allclose(found[["estimate", "mse"]], fit.table[["estimate", "mse"]], 1e-6)
    change = eblup.change(fit, lag=2, multiple="fdr").table
    assert_allclose(found["change_upper"][2::3], change["upper"], 1e-6)
    assert_allclose(
        found["difference_lower"], eblup.differences(fit, multiple="fdr").table["lower"], 1e-6
    )
    assert "widened so that few" in (tmp_path / "release/publish/index.html").read_text("utf-8")
    published = pd.read_csv(tmp_path / "release/publish/plain.csv")
    assert (
        published["change"].notna().tolist()
        == found["change_quality"].isin(["release", "caution"]).tolist()
    )
    assert found["area"].tolist() == table["area"].tolist()


@pytest.mark.usefixtures("no_charts")
def test_an_area_that_the_map_lacks_is_in_the_manifest(run, tmp_path):
    def square(i):
        ring = [[i, 0], [i + 1, 0], [i + 1, 1], [i, 1], [i, 0]]
        shape = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"code": i}, "geometry": shape}

    shapes = {"type": "FeatureCollection", "features": [square(i) for i in range(23)]}
    (tmp_path / "map.json").write_text(json.dumps(shapes))
    outcome = run(AREAS + '[map]\nfile = "map.json"')
    recorded = json.loads((tmp_path / "release/manifest.json").read_text())["warnings"]
    (about_the_map,) = (message for message in recorded if "map" in message)
    assert "23" in about_the_map
    assert about_the_map in outcome.stderr


def test_a_job_killed_while_writing_loses_nothing(run, tmp_path):
    assert run(DIRECT).exit_code == 0
    before = contents(tmp_path / "release")
    (tmp_path / "job.toml").write_text(DIRECT.replace('y = "poor"', 'y = "y"'))
    die_at_the_third_file = (
        "import os, itertools, eblup.cli; count = itertools.count()\n"
        "os.fsync = lambda _: next(count) == 2 and os._exit(9)\n"
        "eblup.cli.main()"
    )
    command = [sys.executable, "-c", die_at_the_third_file, "run", tmp_path / "job.toml"]
    assert subprocess.run(command, cwd=ROOT, check=False).returncode == 9
    assert contents(tmp_path / "release") == before
    assert len(list(tmp_path.glob(".release.draft-*"))) == 1
    assert run(DIRECT).exit_code == 0
    assert list(tmp_path.glob(".release*")) == []


RATIO = (
    UNITS[: UNITS.index("[[calibration]]")]
    + """
[estimates.rate]
type = "Ratio"
numerator = { type = "NestedError", formula = "poor ~ z", method = "moments" }
denominator = { type = "NestedError", formula = "y ~ z", method = "moments" }
aggregate = "region"
"""
)


@pytest.mark.parametrize("mse", ["", 'mse = { type = "ParametricBootstrap", replicates = 20 }'])
def test_a_ratio_of_models_is_released_with_its_joint_mse(run, tmp_path, mse):
    outcome = run(RATIO + mse)
    assert outcome.exit_code == 0, outcome.stderr
    assert "flatter" not in outcome.stderr
    for name in ("rate", "rate.regions"):
        result = eblup.load(tmp_path / "release" / f"{name}.eblup")
        assert result.mse_method.startswith("joint model")
        assert (result.table["mse"] > 0).all()


def test_a_ratios_jackknife_is_sent_to_the_joint_mse(run):
    assert 'for its parts, mse = "analytic" counts' in run(RATIO + 'mse = "Jackknife"').stderr
