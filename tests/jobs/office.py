"""The synthetic sample and census as an office holds them: labelled Stata, other names, a map."""

import json
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import pandas as pd

import design_based as db
from eblup.jobs.run import run_job
from tests.report.cases import grid
from tests.synthetic import AREAS, CENSUS, SAMPLE

CODES = {area: 11 + i for i, area in enumerate(AREAS)}
NAMES = dict(enumerate(["Alder", "Birch", "Cedar", "Damson", "Elm", "Fir", "Gorse"], start=11))
SEXES = {1: "Men", 2: "Women"}
UNITS, PERSONS = (
    table.assign(county=table["area"].map(CODES), sex=table["sex"].map({"m": 1, "f": 2}))
    for table in (SAMPLE, CENSUS)
)
UNITS = UNITS.assign(state=2 - UNITS["poor"]).drop(columns=["area", "region", "poor"])
PERSONS = PERSONS[["county", "region", "sex", "age", "z"]]

FILES = """
formats = ["csv"]
sample = { file = "survey.dta", area = "county", weights = "w", strata = "stratum", psu = "psu" }
population = { file = "census.csv", rename = { Code = "county" } }
derived = { poor = "state == 'Poor'", rich = "state != 'Poor'" }
"""
LEVELS = (
    FILES
    + """
levels = { regions = "region", by = "sex", nation = "Woodland" }
map = { file = "map.json" }

[estimates.rate]
type = "Ratio"
numerator = "n_poor"
denominator = ["n_poor", "n_rich"]
title = "Poverty rate"
format = "percent"

[estimates.n]
type = "Synthetic"
y = "{each}"
groups = "age"
target = "total"
unit = "persons"
each.poor = { title = "Poor", benchmark.totals = 450 }
each.rich = { title = "Not poor", benchmark = { totals = "direct", regions = "region" } }
"""
)


class Office:
    """A folder of files. `said` has the lines of progress of the last run."""

    def __init__(self, folder):
        self.folder, self.said = folder, []
        self.survey(UNITS)
        self.census(PERSONS.assign(sex=PERSONS["sex"].map(SEXES)))
        (folder / "map.json").write_text(json.dumps(grid(code=list(NAMES))))

    def survey(self, units, **labels):
        labels = {"county": NAMES, "sex": SEXES, "state": {1: "Poor", 2: "Not poor"}} | labels
        units.to_stata(self.folder / "survey.dta", write_index=False, value_labels=labels)

    def census(self, persons):
        persons.rename(columns={"county": "Code"}).to_csv(self.folder / "census.csv", index=False)

    def job(self, text):
        (self.folder / "job.toml").write_text(text, "utf-8")
        return self.folder / "job.toml"

    def run(self, text, report=False):
        """The report takes most of the time, so it is left empty unless it is asked for."""
        self.said = []
        with (
            warnings.catch_warnings(action="ignore", category=db.EstimationWarning),
            nullcontext() if report else patch("eblup.jobs.run.render", lambda *_: ""),
        ):
            return run_job(self.job(text), self.said.append)

    def table(self, name):
        return pd.read_csv(self.folder / "release" / f"{name}.csv")
