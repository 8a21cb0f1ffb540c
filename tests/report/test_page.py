import json
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import design_based as db
import eblup
from eblup.files.boundaries import as_boundaries
from eblup.report.page import Page, _topic, render
from eblup.report.text import Figures, condition
from tests.report.cases import estimates, grid

RESULT = estimates(list("abcd"), [10, 20, 30, np.nan], [0.1, 0.2, 0.5, 0.1])
EMPTY = estimates(list("abcd"), np.nan)  # which has no chart to draw


def page(results, direct=None, geojson=None, notes=()):
    topics = [_topic(name, one, (direct or {}).get(name)) for name, one in results.items()]
    return render(topics, Page("T", eblup.Quality(), geojson and as_boundaries(geojson)), notes)


def test_the_same_input_gives_the_same_page_whatever_the_users_style():
    first = page({"y": RESULT}, geojson=grid(code="abcd"))
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        assert page({"y": RESULT}, geojson=grid(code="abcd")) == first
    extremes = re.findall(r"<li><span>(\w)</span> <b>([\d.]+)</b>", first)
    assert extremes == [("b", "20.0"), ("a", "10.0")]  # and not c, which is suppressed
    assert "There is no estimate for 1 area." in first
    assert re.findall(r'<tr data-quality="(\w+)"', first) == ["release", "caution"] + 2 * [
        "suppress"
    ]


def test_warnings_come_once_and_by_weight_and_the_trivial_are_folded():
    warned = replace(EMPTY, warnings=("Shared trouble.", "It suggests bias."))
    notes = ["Skipped 1 line of text.", "A note."]
    text = page({"y": warned, "z": warned}, notes=notes, geojson=grid(code="abc"))
    assert text.count("Shared trouble.") == 1
    order = [
        "Read 4 warnings",
        "No estimate is fit",
        "suggests bias",
        "A note.",
        "<b>y, z.</b> Shared",
    ]
    order += ["no shape for 1 area", "<details><summary>1 note on", "Skipped 1 line"]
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
    figures = Figures.of(estimates(["a"], value).table)
    assert figures.show(figures.rounded(value)) == shown


def test_a_condition_is_put_in_words_but_its_labels_are_left_alone():
    assert condition("age_now>=16 & job != 'R&D'") == "age now is at least 16 and job is not 'R&D'"


def test_totals_are_mapped_per_head_and_headed_by_their_sum():
    sizes = {"_sizes": np.array([100.0, 4000]), "_ceiling": np.array([100.0, 4000])}
    shared = {"loadings": np.zeros((2, 1))}
    totals = estimates(["a", "b"], [50, 400], target="total", _by_design=False, **sizes)
    totals = replace(totals, _shared_error=shared)
    text = page({"y": totals}, geojson=grid(code="ab"))
    assert re.findall(r"<title>(\w: [\d.]+%)<", text)[:2] == ["a: 50.0%", "b: 10.0%"]
    assert '<p class="national"><b>450</b>' in text
    text = page({"y": replace(totals, _sizes=None)}, geojson=grid(code="ab"))
    assert "would mostly show where people live" in text


def test_a_small_p_value_is_never_called_no_concern(monkeypatch):
    found = eblup.diagnose(RESULT)
    tests = [("Bias regression", 1.2, 1e-5, False, "Shrinkage."), ("Other", 1, 0.5, False, "")]
    found = replace(found, tests=pd.DataFrame(tests, columns=found.tests.columns))
    monkeypatch.setattr("eblup.report.chapter.diagnose", lambda *_: found)
    assert re.findall("Not decisive|No concern", page({"y": RESULT})) == [
        "Not decisive",
        "No concern",
    ]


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
        "y, period 2023Q4", "y, period 2024Q1", "CV, period 2024Q1",
    ]  # fmt: skip
    shapes = re.findall(r'fill="(#\w+)"[^>]*><title>([ab]): ([\d.]+)<', text)
    assert [(area, float(value)) for _, area, value in shapes] == [
        ("b", 2), ("a", 1), ("b", 4), ("a", 2),
    ]  # fmt: skip
    assert shapes[0][0] == shapes[3][0]
    assert len({fill for fill, _, _ in shapes}) == 3
    assert text.count("No area matches 1 shape") == 1
    assert "Means of 2 areas in 2 periods" in text
    assert "Chart: Areas over time, with intervals" in text


def test_pairs_name_both_areas_and_have_no_map():
    pairs = eblup.differences(estimates(list("abc"), [1, 2, 4]), pairs="all", correlation=0)
    text = page({"y": pairs}, geojson=grid(code="abc"))
    assert re.findall('<th scope="row">(. less .)<', text) == ["a less b", "a less c", "b less c"]
    assert '<svg class="map"' not in text
    assert "The readings are: lower (3)." in text
