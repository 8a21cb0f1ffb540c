"""The folder of `eblup example`: an office's synthetic files, and last quarter's release."""

import io
import json
import re
from datetime import datetime
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

import eblup
from design_based.errors import InputError
from eblup.cli.demo_map import synthetic_map
from eblup.cli.run import say
from eblup.files.tables import workbook_bytes
from eblup.files.writing import make_folder, write_atomically
from eblup.jobs.run import run_job

_COUNTIES = [
    "Aldermoor", "Brackwater", "Cindervale", "Dunhollow", "Eastmere", "Fernwick", "Glenarrow",
    "Harrowfen", "Ivelmouth", "Juniper Coast", "Kestrel Downs", "Larkmead", "Marlbrook",
    "Netherholt", "Oakenshaw", "Pellstrand", "Quarrendale", "Rushmarsh",
]  # fmt: skip
_REGIONS = np.array(["West", "Uplands", "Central", "Lakes", "East"])
_LABELS = {
    "sex": {1: "Men", 2: "Women"},
    "age_group": {1: "15-24", 2: "25-54", 3: "55 and over"},
    "status": {1: "Employed", 2: "Unemployed", 3: "Outside the labour force"},
}
_PSUS_DRAWN, _PERSONS_DRAWN = 8, 25
# The share of those unemployed now who were still in work last quarter.
_LAID_OFF = 0.2


def write_example(folder: Path) -> None:
    """Write the files, and run last quarter's job so that this quarter's can give the change."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} is there already, and was left as it is. Name a new folder.")
    make_folder(folder)
    for name, content in example_files().items():
        write_atomically(content, folder / name)
    say(f"Wrote synthetic files to {folder}. Now making last quarter's release.")
    run_job(folder / "last-quarter.toml", say)
    say(f"Done. For this quarter's release, run: eblup run {folder / 'job.toml'}")


def example_files() -> dict[str, bytes]:
    """Each file's content by its name."""
    rng = np.random.default_rng(1)
    persons = _persons(rng)
    job = files("eblup.cli").joinpath("example.toml").read_text("utf-8")
    earlier = re.sub(r"\[previous\].*?\n\n", "", job, flags=re.DOTALL).replace("q2", "q1")
    earlier = earlier.replace("Q2", "Q1").replace('"release"', '"release-2026q1"')
    psus = persons.drop_duplicates("psu").groupby("stratum").sample(_PSUS_DRAWN, random_state=rng)
    in_work = (persons["status"] == 2) & (rng.random(len(persons)) < _LAID_OFF)
    before = persons.assign(status=persons["status"].mask(in_work, 1))
    cells = ["county", "county_name", "region", "sex", "age_group", "claimant"]
    population = persons.groupby(cells).size().reset_index(name="persons")
    population = population.assign(**{c: population[c].map(_LABELS[c]) for c in cells[3:5]})
    headings = {"county": "County code", "county_name": "County", "age_group": "Age group"}
    shapes = synthetic_map(sorted(set(persons["county"].tolist())))
    return {
        "job.toml": job.encode(),
        "last-quarter.toml": earlier.replace("job.toml", "last-quarter.toml").encode(),
        "survey-2026q1.dta": _survey(before, psus["psu"], 0, rng),
        "survey-2026q2.dta": _survey(persons, psus["psu"], 1, rng),
        "population.xlsx": workbook_bytes({"Synthetic": population.rename(columns=headings)}),
        "counties.geojson": json.dumps(shapes, separators=(",", ":")).encode(),
    }


def _persons(rng: np.random.Generator) -> pd.DataFrame:
    people = eblup.datasets.labour_force()
    place = people["area"].to_numpy() - 1
    status = np.select([people["employed"] == 1, people["unemployed"] == 1], [1, 2], 3)
    level = np.array([0, 10.1, 9.65, 9.8])[status] + rng.normal(0, 0.1, len(_COUNTIES))[place]
    return people[["stratum", "psu", "dwelling", "claimant"]].assign(
        county=101 + place,
        county_name=np.array(_COUNTIES)[place],
        region=_REGIONS[people["region"] - 1],
        sex=np.where(people["sex"] == "male", 1, 2),
        age_group=np.digitize(people["age"], [15, 25, 55]),
        status=status,
        income=np.rint(rng.lognormal(level, 0.5)),
    )


def _survey(persons: pd.DataFrame, psus: pd.Series, half: int, rng: np.random.Generator) -> bytes:
    """A Stata file of persons drawn from one `half` of the dwellings of some PSUs."""
    weight = persons.groupby("stratum")["psu"].transform("nunique") / _PSUS_DRAWN
    weight *= persons.groupby("psu")["psu"].transform("size") / _PERSONS_DRAWN
    frame = persons[persons["psu"].isin(psus) & (persons["dwelling"] % 2 == half)]
    sample = frame.groupby("psu").sample(_PERSONS_DRAWN, random_state=rng).assign(weight=weight)
    content = io.BytesIO()
    sample.drop(columns=["dwelling", "county_name", "region"]).to_stata(
        content,
        write_index=False,
        time_stamp=datetime(2000, 1, 1),
        data_label="Synthetic. No row is a real person.",
        value_labels=_LABELS | {"county": dict(enumerate(_COUNTIES, start=101))},
        version=118,
    )
    return content.getvalue()
