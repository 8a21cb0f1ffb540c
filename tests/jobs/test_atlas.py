import json

import geopandas
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from eblup.jobs.atlas import Atlas
from eblup.jobs.inputs import Inputs
from eblup.jobs.objects import build
from eblup.jobs.run import run_job
from eblup.jobs.section import Section
from tests.models.spatial_cases import AREAS, fit_table
from tests.report.cases import grid

JOB = """
formats = ["csv"]
areas = { file = "areas.csv", area = "area", variance = "v" }
map = { file = "map.shp" }
estimates.near = { type = "SpatialFayHerriot", formula = "y ~ x" }
"""


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
@pytest.mark.usefixtures("no_charts")
def test_a_job_takes_its_neighbours_from_its_map(tmp_path):
    AREAS.to_csv(tmp_path / "areas.csv", index=False)
    shapes = geopandas.GeoDataFrame.from_features(grid(code=[*range(15), 99]), crs=3857)
    shapes.to_file(tmp_path / "map.shp")
    (tmp_path / "job.toml").write_text(JOB)
    release = run_job(tmp_path / "job.toml")
    touching = [
        (a, b)
        for a in range(15)
        for b in range(a)
        if abs(a % 4 - b % 4) <= 1 and a // 4 - b // 4 <= 1
    ]
    model = eblup.SpatialFayHerriot("y ~ x", pd.DataFrame(touching, columns=["area", "neighbour"]))
    expected = fit_table(model, AREAS).table["estimate"]
    assert_allclose(release.results["near"].table["estimate"], expected, rtol=1e-7)
    assert "1 area with no shape on the map for islands" in release.notes[0]
    assert "leave out 1 shape of the map that the data lacks: 99" in release.notes[1]
    manifest = json.loads((release.folder / "manifest.json").read_text())
    assert {"map.shp", "map.dbf", "map.prj"} <= set(manifest["inputs"])


def test_optional_neighbours_must_be_asked_for(tmp_path):
    (tmp_path / "map.json").write_text(json.dumps(grid(code="ab")))
    atlas = Atlas(Section({"file": "map.json"}, "map", tmp_path / "job.toml"))

    def model(atlas, **options):
        values = {"type": "SpatioTemporalFayHerriot", "formula": "y ~ 1"} | options
        return build(Section(values, "", tmp_path), db.Estimator, Inputs(atlas=atlas))

    assert model(atlas).neighbours is None
    asked = model(atlas, neighbours="map")
    atlas.link(pd.Index(["a", "b"]))
    assert asked.neighbours.to_numpy().tolist() == [["a", "b"], ["b", "a"]]
    with pytest.raises(db.InputError, match=r"in a job that has a \[map\]"):
        model(None, neighbours="map")
