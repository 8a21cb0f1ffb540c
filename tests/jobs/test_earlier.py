"""A job file that worked keeps working, and keeps its tables."""

import json
from pathlib import Path

import pandas as pd

from tests.jobs.office import FILES
from tests.report.cases import grid
from tests.synthetic import CENSUS, SAMPLE

EARLIER = Path(__file__).with_name("earlier")


def test_an_earlier_job_gives_the_same_tables_and_gains_only_a_publication(office):
    SAMPLE.to_csv(office.folder / "sample.csv", index=False)
    CENSUS.to_csv(office.folder / "census.csv", index=False)
    folder = office.run((EARLIER / "job.toml").read_text()).folder
    names = [file.stem for file in EARLIER.glob("*.csv")]
    for name in names:
        expected = pd.read_csv(EARLIER / f"{name}.csv")
        pd.testing.assert_frame_equal(office.table(name), expected, rtol=1e-9)
        assert len(office.table(f"publish/{name}")) == len(expected)
    files = {f"{name}.{ending}" for name in names for ending in ("csv", "eblup")}
    assert {file.name for file in folder.iterdir()} == files | {
        "manifest.json",
        "report.html",
        "publish",
    }


def test_an_estimator_of_regions_is_drawn_on_a_map_of_regions(office):
    (office.folder / "map.json").write_text(json.dumps(grid(name=["north", "south"])))
    entry = """
        map.file = "map.json"
        [estimates.y]
        type = "Aggregated"
        estimator = { type = "Synthetic", y = "y" }
        regions = "region"
    """
    page = (office.run(FILES + entry).folder / "publish/index.html").read_text("utf-8")
    assert "<title>north: 3" in page
