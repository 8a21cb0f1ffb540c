import json
import sys
import zipfile

import geopandas
import pandas as pd
import pytest

import design_based as db
import eblup
from eblup.files.boundaries import as_boundaries
from eblup.models.core.neighbours import read_neighbours as weights
from eblup.report.outlines import outlines
from tests.report.cases import collection, feature, grid, square

# b meets a along part of an edge, with no vertex in common, and meets c at a corner. d fills a's
# hole, and Łeba lies in a lake within c. The second part of b touches c's second part.
SHAPES = collection(
    feature([square(0, 0, 4), square(1, 1)], name="a"),
    feature([square(4, 1)], name="b"),
    feature([[square(5, 2, 5), square(6, 3, 3)], [square(20, 0)]], "MultiPolygon", name="c"),
    feature([square(1, 1)], name="d"),
    feature([square(7, 4)], name="Łeba"),
    feature([square(21, 0)], name="b"),
)
EXPECTED = [list(pair) for pair in ("ab", "ad", "ba", "bc", "cb", "da")] + [["Łeba", ""]]
FRAME = geopandas.GeoDataFrame.from_features(SHAPES, crs=2180)


def pairs(source, key="name", **options):
    return eblup.read_neighbours(source, key=key, **options).fillna("").to_numpy().tolist()


@pytest.fixture
def shapefile(tmp_path):
    FRAME.to_file(tmp_path / "areas.shp")
    return tmp_path / "areas.shp"


def test_every_format_gives_the_same_neighbours(shapefile, tmp_path):
    for name in ("map.gpkg", "map.geojson"):
        FRAME.to_file(tmp_path / name)
    (tmp_path / "map.gpkg").rename(tmp_path / "odd!name")
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for part in tmp_path.glob("areas.*"):
            archive.write(part, f"folder/{part.stem}{part.suffix.upper()}")
            archive.writestr(f"__MACOSX/folder/._{part.name}", "")
    (tmp_path / "areas.cpg").unlink()
    files = [tmp_path / name for name in ("odd!name", "map.geojson", "map.zip", "areas.dbf")]
    for source in (SHAPES, FRAME, str(shapefile), *files):
        assert pairs(source) == EXPECTED


@pytest.mark.parametrize(
    ("key", "areas"),
    [("code", [2**53 + 1, 5, 7]), (["state", "code"], [("N", 2**53 + 1), ("S", 5), ("S", 7)])],
)
def test_the_models_take_the_table_with_its_island(key, areas):
    shapes = grid(2, state="NSS", code=[2**53 + 1, 5, 7])
    shapes["features"][2]["geometry"]["coordinates"] = [square(9, 9)]
    found = weights(eblup.read_neighbours(shapes, key), pd.Index(areas, tupleize_cols=False))
    assert found.toarray().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]


def test_a_sliver_is_warned_about_and_the_remedy_closes_it():
    shapes = collection(feature([square(0, 0)], name="a"), feature([square(1.00001, 0)], name="b"))
    with pytest.warns(db.EstimationWarning, match="all but touch .* tolerance=0.0002"):
        assert pairs(shapes) == [["a", ""], ["b", ""]]
    assert pairs(shapes, tolerance=0.0002) == [["a", "b"], ["b", "a"]]


def test_one_of_several_layers_must_be_named(tmp_path):
    path = tmp_path / "map.gpkg"
    FRAME.assign(code=range(11, 17)).to_file(path, layer="districts", layer_options={"FID": "code"})
    FRAME.set_geometry(FRAME.centroid).to_file(path, layer="towns")
    assert pairs(path) == EXPECTED
    assert pairs(path, "code")[0] == [11, 12]
    FRAME[:2].to_file(path, layer="coast")
    with pytest.raises(db.InputError, match="'districts', 'coast'.*layer="):
        pairs(path)
    assert pairs(path, layer="coast") == [["a", "b"], ["b", "a"]]


@pytest.mark.parametrize("ending", [".shp", ".shx", ".dbf"])
def test_a_shapefile_that_is_not_whole_is_refused(shapefile, ending):
    part = shapefile.with_suffix(ending)
    part.write_bytes(part.read_bytes()[:-8])
    with pytest.raises(db.InputError, match="incomplete"):
        pairs(shapefile)
    part.unlink()
    with pytest.raises(db.InputError, match=f"lacks its {ending}|No such file"):
        pairs(shapefile)


def test_bad_input_is_refused_with_its_cause(tmp_path, monkeypatch):
    FRAME.to_file(path := tmp_path / "map.gpkg")
    path.write_bytes(path.read_bytes()[:5000])
    for source, key, cause in (
        (path, "name", "cannot be read as a map"),
        (SHAPES, "Name", "Did you mean 'name'"),
        (grid(name=["a", None]), "name", "is missing"),
        (grid(name=[[1], [2]]), "name", "holds lists"),
    ):
        with pytest.raises(db.InputError, match=cause):
            pairs(source, key)
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(db.InputError, match=r"\[maps\]"):
        pairs(SHAPES)


def test_a_stated_projection_is_not_taken_for_degrees(tmp_path):
    frame = geopandas.GeoDataFrame.from_features([feature([square(10, 59.5)], name="a")], crs=3857)
    frame.to_file(tmp_path / "map.shp")
    for source in (frame, tmp_path / "map.shp", json.loads(frame.to_json())):
        found = outlines(as_boundaries(source))
        assert found.width == found.height


@pytest.mark.parametrize("crs", [5513, 4807])
def test_a_grid_that_counts_west_or_in_grads_is_drawn_upright(crs):
    shapes = [feature([square(15, 49)]), feature([square(16, 49.5, 0.5)])]
    frame = geopandas.GeoDataFrame.from_features(shapes, crs=4326)
    found, expected = (outlines(as_boundaries(f)) for f in (frame.to_crs(crs), frame))
    assert found.paths == expected.paths
