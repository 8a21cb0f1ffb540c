import json
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

import design_based as db
import eblup
from eblup.report.page import render
from eblup.report.text import rounding
from tests.report.cases import estimates, grid

RESULT = estimates(list("abcd"), [10, 20, 30, np.nan], [0.1, 0.2, 0.5, 0.1])
EMPTY = estimates(list("abcd"), np.nan)  # which has no chart to draw


def page(results, **options):
    return render(results, **{"title": "T", "quality": eblup.Quality(), "direct": {}} | options)


def test_the_same_input_gives_the_same_page_whatever_the_users_style():
    first = page({"y": RESULT}, geojson=grid(code="abcd"))
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        assert page({"y": RESULT}, geojson=grid(code="abcd")) == first
    assert "run from 10.0 in area a to 20.0 in area b" in first
    assert "There is no estimate for 1 area." in first
    assert re.findall(r'<tr data-quality="(\w+)"', first) == ["release", "caution"] + 2 * [
        "suppress"
    ]


def test_warnings_come_first_and_once():
    warned = replace(EMPTY, warnings=("Shared trouble.",))
    text = page({"y": warned, "z": warned}, notes=["A note."], geojson=grid(code="abc"))
    assert text.count("Shared trouble.") == 1
    order = ["A note.", "<b>y, z.</b> Shared", "no shape for 1 area", "No estimate is fit"]
    assert sorted(order, key=text.index) == order


def test_direct_estimates_are_matched_by_label():
    text = page({"y": RESULT}, direct={"y": estimates(["c", "a"], [33, 11], [0.4, 0.3])})
    rows = [re.findall("<td>([^<]+)</td>", row) for row in text.split("<tr data-quality")[1:4]]
    assert [row[6:8] for row in rows] == [["11.0", "30.0%"], ["–", "–"], ["33.0", "40.0%"]]
    assert "median CV is 30.0%, against 35.0% for the direct estimates in the 2 areas" in text


def test_labels_may_be_tuples_or_hold_control_characters():
    result = estimates([("N", 1), ("S\0", 1)], [5, 7])
    text = page({"y": result}, geojson=grid(state=["S\0", "N"], county=[1, 1]))
    assert '<th scope="row">S\ufffd, 1</th>' in text
    assert re.search('href="#s1"[^>]*><title>N, 1: 5.00<', text)


def test_regions_are_not_drawn_on_the_areas_that_share_their_numbers():
    results = {
        "regions": replace(estimates([1, 2], np.nan), _rows="regions"),
        "areas": estimates([1, 2, 3, 4], np.nan),
    }
    text = page(results, geojson=grid(code=[1, 2, 3, 4]))
    assert text.count('<svg class="map"') == 2
    assert "no one property of its shapes names these regions" in text
    text = page(results, geojson=grid(code=[1, 2, 3, 4], region=[2, 2, 1, 1]))
    assert re.findall(r"<title>(\d): no estimate", text) == list("22111234")


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.061234, "0.0612"), (1234567.8, "1,234,568"), (-3e-12, "-3e-12"), (0, "0.0")],
)
def test_figures_are_rounded_to_their_error(value, shown):
    assert rounding(estimates(["a"], value).table)(value) == shown


@pytest.mark.parametrize(
    ("result", "options", "cause"),
    [
        (RESULT.table, {}, "not a DataFrame"),
        ({}, {}, "no result"),
        ({"y": RESULT}, {"direct": {"z": RESULT}}, "direct names 'z'"),
        (RESULT, {"direct": replace(RESULT, target="total")}, "direct holds totals"),
        (RESULT, {"quality": 0.2}, "eblup.Quality"),
        (RESULT, {"geojson_key": "code"}, "pass geojson"),
        (RESULT, {"geojson": "absent.geojson"}, "Cannot read absent.geojson"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_leaves_the_old_report(result, options, cause, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(db.InputError, match=cause):
        eblup.write_report(result, path, **options)
    assert path.read_text() == "old"


def test_the_map_is_never_overwritten(tmp_path):
    path = tmp_path / "map.geojson"
    path.write_text(json.dumps(grid(code="abcd")))
    with pytest.raises(db.InputError, match="overwrite"):
        eblup.write_report(RESULT, path, geojson=path)


def panel(areas, periods, values):
    result = estimates(np.repeat(areas, len(periods)).tolist(), values)
    result.table.insert(1, "time", periods * len(areas))
    return replace(result, _rows="periods")


def test_a_panel_is_mapped_on_one_scale_and_drawn_over_time():
    result = panel(["a", "b"], ["2024Q1", "2023Q4"], [2, 1, 4, 2])
    text = page({"y": result}, geojson=grid(code="bac"))
    assert re.findall(r"<b>(\w+, period \w+)</b>", text) == [
        "Estimate, period 2023Q4", "Estimate, period 2024Q1", "CV, period 2024Q1",
    ]  # fmt: skip
    shapes = re.findall(r'fill="(#\w+)"><title>([ab]): ([\d.]+)<', text)
    assert [(area, float(value)) for _, area, value in shapes] == [
        ("b", 2), ("a", 1), ("b", 4), ("a", 2),
    ]  # fmt: skip
    assert shapes[0][0] == shapes[3][0]
    assert len({fill for fill, _, _ in shapes}) == 3
    assert text.count("No area matches 1 shape") == 1
    assert "means of 2 areas in 2 periods" in text
    assert "Chart: Areas over time, with intervals" in text


def test_pairs_name_both_areas_and_have_no_map():
    pairs = eblup.differences(estimates(list("abc"), [1, 2, 4]), pairs="all", correlation=0)
    text = page({"y": pairs}, geojson=grid(code="abc"))
    assert re.findall('<th scope="row">(. less .)<', text) == ["a less b", "a less c", "b less c"]
    assert '<svg class="map"' not in text
    assert "The readings are: lower (3)." in text
