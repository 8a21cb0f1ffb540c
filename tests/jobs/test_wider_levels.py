"""The headings and the names of a job's wider levels."""

import pandas as pd
import pytest

from eblup.jobs.run import run_job
from tests.models.spatial_cases import PANEL

pytestmark = [
    pytest.mark.filterwarnings("ignore::design_based.EstimationWarning"),
    pytest.mark.usefixtures("no_charts"),
]

PANEL_JOB = """
formats = ["csv"]
areas = { file = "panel.csv", area = "town", time = "year", variance = "v", size = "N" }
levels = { regions = "region", by = "gamma" }
names.region = { 0 = "West", 1 = "East" }
estimates.y = { type = "SpatioTemporalFayHerriot", formula = "y ~ x" }
"""
SAMPLE_JOB = """
sample = { file = "units.csv", area = "town" }
population = { file = "towns.csv", size = "N" }
names.region = { 1 = "West", 2 = "East" }
estimates.y = { type = "Direct", y = "y", aggregate = "region" }
"""


def test_each_level_of_a_panel_has_its_columns_by_name(tmp_path):
    # The groups' column has the name of one of the model's.
    table = PANEL.eval("town = area // 2\ngamma = area % 2\nregion = area // 8\nyear = 2020 + time")
    table.drop(columns=["area", "time"]).assign(N=50).to_csv(tmp_path / "panel.csv", index=False)
    (tmp_path / "job.toml").write_text(PANEL_JOB)
    folder = run_job(tmp_path / "job.toml").folder
    for name, last in {
        "y.by_gamma": {"town": 7, "gamma_label": 1},
        "y": {"area": 7},
        "y.region": {"area": 1, "region_name": "East"},
        "y.region.by_gamma": {"region": 1, "region_name": "East", "gamma": 1},
        "y.nation": {"area": "all"},
        "y.nation.by_gamma": {"area": 1},
    }.items():
        row = pd.read_csv(folder / f"{name}.csv").iloc[-1]
        assert list(row.items())[: len(last) + 1] == [*last.items(), ("time", 2022)], name


def test_an_area_in_a_warning_never_gets_the_name_of_a_region_with_its_code(tmp_path):
    units = pd.DataFrame({"town": [2, 2, 3, 3, 4, 4], "y": [1.0, 2, 5, 5, 7, 9]})
    units.to_csv(tmp_path / "units.csv", index=False)
    towns = pd.DataFrame({"town": [1, 2, 3, 4], "region": [2, 2, 1, 2], "N": 50})
    towns.to_csv(tmp_path / "towns.csv", index=False)
    (tmp_path / "job.toml").write_text(SAMPLE_JOB)
    said = " ".join(run_job(tmp_path / "job.toml").warnings)
    assert "Areas 1 have no estimate" in said.replace("'", "")
    assert "1 West; flag zero_variance" in said.replace("'", "")
