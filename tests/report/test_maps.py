import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest

import design_based as db
from eblup import Quality
from eblup.files.boundaries import as_boundaries, read_boundaries
from eblup.report.choropleth import Drawing
from eblup.report.matching import areas_of_shapes, find_key
from eblup.report.outlines import outlines
from tests.report.cases import collection, estimates, feature, grid, square

TEXT = json.dumps(grid(name=["Île", "b"]), ensure_ascii=False, indent=1)


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        TEXT.replace("\n", "\r\n").encode(),
        gzip.compress(TEXT.encode()),
    ],
    ids=["plain", "bom", "utf16", "utf16be", "crlf", "gzip"],
)
def test_ordinary_files_read_alike(data, tmp_path):
    (tmp_path / "map").write_bytes(data)
    found = read_boundaries(tmp_path / "map")
    assert found.properties == [{"name": "Île"}, {"name": "b"}]
    assert found.rings[1][0].tolist() == square(1, 0)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not valid JSON at line 1"),
        (TEXT.encode()[:-30], "not valid JSON at line"),
        (TEXT.encode("cp1252"), "Line 7 .* not UTF-8"),
        (b"\0\0\x27\x0a\0\0", "shapefile"),
        (b"[" * 100_000, "JSON"),
        ({"type": "Topology"}, "TopoJSON"),
        ([1, 2], "not a GeoJSON FeatureCollection"),
        ({"type": "Polygon", "coordinates": [square(0, 0)]}, "not a GeoJSON FeatureCollection"),
        (collection(), "no Polygon"),
        (collection(feature([0, 1], "Point")), "no Polygon"),
        (collection(feature([square(0, 0, 0)])), "enclose nothing"),
        (collection(feature([square(0, 0)]), None), "Feature 2 "),
        (collection(feature(square(0, 0))), "Feature 1 "),
        (collection(feature([[square(0, 0)]])), "Feature 1 "),
        (collection(feature([[[0, 0], [1, None], [1, 1]]])), "Feature 1 "),
        (collection(feature([[["10,5", "2"]] * 4])), "Feature 1 "),
        (collection(feature([["10", "21", "33"]])), "Feature 1 "),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(content, cause, tmp_path):
    path = tmp_path / "map"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    with pytest.raises(db.InputError, match=cause):
        read_boundaries(path)


def test_heights_are_dropped_and_features_without_polygons_are_counted():
    high = [[x, y, 9] for x, y in square(0, 0)]
    found = as_boundaries(collection(feature([high]), {"geometry": None}, feature([0, 1], "Point")))
    assert found.rings[0][0].tolist() == square(0, 0)
    assert found.notes == ["The map leaves out 2 features with no polygon."]


def matched(areas, given=None, **properties):
    boundaries, areas = as_boundaries(grid(**properties)), pd.Index(areas, tupleize_cols=False)
    key = find_key(boundaries, areas, given)
    return key, areas_of_shapes(boundaries, areas, key).tolist()


def test_the_key_is_found_by_the_labels():
    assert matched([1, 2, 3], name="xyz", code=["3", 1.0, 7]) == (("code",), [2, 0, -1])
    assert matched(["a"], other=[[1], {}, None], code="aab") == (("code",), [0, 0, -1])
    pairs = [("N", 1), ("N", 2), ("S", 1)]
    assert matched(pairs, county=[1, 2, 1], state="SNN") == (("state", "county"), [2, 1, 0])


@pytest.mark.parametrize(
    ("given", "rows"), [([None, None], [1, 0]), ([2, ""], [1, 0]), ([1, None], [0, -1])]
)
def test_a_feature_s_own_id_stands_in_for_a_null_one_unless_they_differ(given, rows):
    content = grid(id=given)
    for shape, own in zip(content["features"], [2, 1], strict=True):
        shape["id"] = own
    assert areas_of_shapes(as_boundaries(content), pd.Index([1, 2]), ("id",)).tolist() == rows


@pytest.mark.parametrize("codes", [[3, 1, 2], ["03", "01", "02"], [3, 1, 9]])
def test_a_row_number_is_not_taken_for_the_code(codes):
    with pytest.raises(db.InputError, match="both look like"):
        matched([1, 2, 3], row=[1, 2, 3], code=codes)


def test_a_given_key_settles_it():
    assert matched([1, 2, 3], "code", row=[1, 2, 3], code=[3, 1, 2])[1] == [2, 0, 1]


@pytest.mark.parametrize(
    ("areas", "given", "cause"),
    [
        (["a", "b"], None, "No property"),
        ([1, 2], None, "holds '01', '02', and the areas are 1, 2"),
        ([1, 2], "Code", "Did you mean 'code'"),
        ([("a", 1)], "code", "Name 2 properties"),
    ],
)
def test_a_key_that_does_not_fit_is_explained(areas, given, cause):
    with pytest.raises(db.InputError, match=cause):
        matched(areas, given, code=["01", "02"])


def drawn(*rings):
    return outlines(as_boundaries(collection(*(feature([ring]) for ring in rings))))


def points(path):
    return np.array(re.findall(r"-?\d+", path), dtype=int).reshape(-1, 2).cumsum(axis=0)


def test_degrees_narrow_with_latitude_and_metres_do_not():
    degrees, metres = drawn(square(10, 59.5)), drawn(square(500_000, 6_600_000, 1000))
    assert degrees.width / degrees.height == pytest.approx(0.5, abs=0.001)
    assert metres.width == metres.height


def test_north_is_up_and_the_180th_meridian_is_crossed():
    west, east = map(points, drawn(square(179, -17), square(-180, -16)).paths)
    assert west[:, 0].max() == east[:, 0].min()
    assert west[:, 1].min() == east[:, 1].max()


def test_heavy_outlines_are_thinned_and_keep_their_shape():
    angle = np.linspace(0, 2 * np.pi, 100_000)
    circle = 1e6 + 1e4 * np.column_stack([np.cos(angle), np.sin(angle)])
    found = drawn(square(1e6, 1e6, 0.1), circle.tolist())
    kept = points(found.paths[1])
    assert len(kept) < 6000
    assert np.abs(np.hypot(*(kept - 1000).T) - 1000).max() < 0.71  # half a cell's diagonal
    assert (found.dots, found.order) == (1, [1, 0])


def test_each_shape_has_the_colour_that_the_legend_gives_its_value():
    values = [*range(1, 11), 99, np.nan, 5]
    table = estimates(range(13), values, [0.05] * 8 + [0.165, 0.2, 0.5, 0.1, 0.1]).table
    table["quality"] = Quality().classify(table)
    boundaries = as_boundaries(grid(code=[*range(12), 77]))
    table = table.assign(label="", more="", lacking=table["estimate"].isna())
    drawing = Drawing(table, boundaries, ("code",))
    level = drawing.of_estimates("{:g}".format, "", drawing.shown())
    cv, notes = drawing.of_cv(Quality(), ""), drawing.notes()

    def readings(choropleth):
        meaning = {swatch.fill: swatch.text for swatch in choropleth.legend}
        assert len(meaning) == len(choropleth.legend)
        return [meaning[shape.fill] for shape in choropleth.shapes]

    pairs = [f"{low} to {low + 1}" for low in (1, 1, 3, 3, 5, 5, 7, 7, 9, 9)]
    assert readings(level) == [*pairs, "Suppressed", "No estimate", "Not in the results"]
    assert readings(cv)[7:12] == [
        "Up to 8%", "8% to 16.5%", "16.5% to 33.3%", "Over 33.3%", "No CV",
    ]  # fmt: skip
    assert [i for i, shape in enumerate(cv.shapes) if shape.hatched] == [10]
    assert notes == [
        "The map has no shape for 1 area: 12.",
        "No area matches 1 shape of the map: 77.",
    ]
