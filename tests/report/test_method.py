"""The sentences on how a result was made, which come from its estimator."""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import design_based as db
import eblup
from eblup.report.front import front
from eblup.report.method import facts
from eblup.report.page import _topic
from tests.report.cases import estimates

AREAS = pd.DataFrame(
    {"area": range(6), "y": [1.0, 3, 5, 9, 4, 12], "tax": [1, 2, 3, 4, 6, 5], "v": 1}
)
UNITS = pd.DataFrame({"area": list("aaabbb"), "income": [1.0, 4, 9, 2, 5, 8], "need": 4.5})


def said(result):
    return facts(_topic("Figures", result, None))


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
def test_a_description_survives_sums_and_saving_and_needs_no_name(tmp_path):
    fit = eblup.FayHerriot("y ~ log(tax)").fit_areas(
        AREAS.assign(N=9), area="area", variance="v", size="N"
    )
    eblup.save(eblup.aggregate(fit, None), tmp_path / "sum.eblup")
    for result in (replace(fit, estimator="Renamed()"), eblup.load(tmp_path / "sum.eblup")):
        assert said(result)["Method"].startswith("A Fay-Herriot model weighs")
        assert said(result)["Method"].endswith("It draws on tax.")
    assert said(replace(fit, _about={}))["Method"] == f"The figures come from {fit.estimator}."


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": 4.5}, "below 4.5 count"),
        ({"threshold": "need"}, "below the line that applies to them"),
        ({}, "below 60% of the median"),
        ({"median_share": 0.9}, "below 90% of the median"),
    ],
)
def test_the_poverty_line_is_told(options, words):
    result = db.DirectIndicator("income", **options).fit(db.Survey(UNITS, area="area"))
    assert words in said(result)["Poverty line"]


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("splines::ns(age, df=3) + poly(tax, 2, raw=T) + I(pi * age)", "age and tax"),
        ("C(sex, contr.sum) + Q('pay (net)') + `a|b` + (1 | town)", "sex, pay (net) and a|b"),
        (
            "aged 15 plus + I(status == 'out of work') + I(size > 1e3)",
            "aged 15 plus, status and size",
        ),
    ],
)
def test_the_method_names_the_columns_of_a_formula_and_nothing_else(terms, columns):
    result = estimates([1], 5, _about={"how": "So.", "terms": terms})
    assert said(result)["Method"] == f"So. It draws on {columns}."


NAMES = {"area": {"1": "Ash", "2": "Birch", "12": "Oak"}}


@pytest.mark.parametrize(
    ("message", "named"),
    [
        ("In 2 areas (1, 2; flag x).", "In 2 areas (1 Ash, 2 Birch; flag x)."),
        ("Areas 12, 1 and 2 more.", "Areas 12 Oak, 1 Ash and 2 more."),
        ("Area (1, 2) is 2.1 above.", "Area (1, 2) Ash is 2.1 above."),
        ("In 1 area ((12, 1); flag x).", "In 1 area ((12, 1) Oak; flag x)."),
        ("In 3 areas (12%), areas 1,200 apart, area 1e+16 and area 1.5.", None),
        ("""The terms 'kind[area 2]', "it's area 1" and 'a \\' area 12' are left out.""", None),
        (
            "An area's term 'area 1' moves area 2's.",
            "An area's term 'area 1' moves area 2 Birch's.",
        ),
    ],
)
def test_no_period_or_figure_in_a_warning_is_named_as_an_area(message, named):
    panel = estimates([1, 1, 2, 2, 12, 12], 5, _rows="periods")
    panel.table.insert(1, "time", [1, 2] * 3)
    topic = replace(_topic("Figures", panel, None), names=NAMES)
    assert topic.with_names(topic.checked, message) == (named or message)


@pytest.mark.parametrize(
    ("names", "named"),
    [
        ({"01": "Ash", "1": "Birch", "2": "Oak"}, "Areas '01' Ash, '1' Birch, '02' Oak."),
        ({"1": "Birch"}, "Areas '01', '1' Birch, '02'."),
    ],
)
def test_no_area_takes_the_name_of_one_whose_code_looks_alike(names, named):
    topic = replace(_topic("F", estimates(["01", "1", "02"], 5), None), names={"area": names})
    assert topic.with_names(topic.checked, "Areas '01', '1', '02'.") == named
    labels = topic.published(topic.checked, eblup.Quality())["label"]
    assert labels.tolist()[:2] == [names.get("01", "01"), "Birch"]


def test_no_message_follows_the_word_area_with_a_figure_that_could_pass_for_a_code():
    """`with_names` relies on this. What is not a `listing` or `named` here is never a number."""
    after = r"""(?:\b[Aa]reas?|'area'\)\}) \(?\{([\w.]+)"""
    found = set()
    for path in (p for top in (db, eblup) for p in Path(top.__file__).parent.rglob("*.py")):
        found.update(re.findall(after, re.sub(r'"\s+f?"', "", path.read_text("utf-8"))))
    others = {name for name in found if not name.endswith("target")}
    assert others == {"listing", "named", "literal", "repeated"}


def test_a_forecast_is_called_one():
    panel = estimates(list("aaabbb"), [1, 2, 3, 4, 5, 6], _rows="periods")
    panel.table.insert(1, "time", [2023, 2024, 2025] * 2)
    panel.table["flag"] = ["", "no_sample", "no_sample", "", "", "no_sample"]
    found = front(_topic("Figures", panel, None), eblup.Quality())
    assert found.when == ", period 2025 (forecast)"
    assert found.facts["Prediction"].startswith("No area has a sample in 2025. ")
    panel.table.loc[5, "flag"] = ""
    found = front(_topic("Figures", panel, None), eblup.Quality())
    assert (found.when, found.facts.get("Prediction")) == (", period 2025", None)


def test_a_comparison_tells_of_its_adjustment_and_of_its_sides_precision():
    new, old = estimates([1, 2], 5, 0.1), estimates([1, 2], 5.001, 0.2)
    plain, wide = (eblup.change(new, old, correlation=0, multiple=m) for m in (None, "bonferroni"))
    assert "all of them should hold at once" in said(wide)["Uncertainty"]
    assert "widened" not in said(plain)["Uncertainty"]
    assert "largest 20.0%, of the less precise side" in plain.summary()
