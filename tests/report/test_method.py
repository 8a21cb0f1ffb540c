"""The sentences on how a result was made, which come from its estimator."""

from dataclasses import replace

import pandas as pd
import pytest

import design_based as db
import eblup
from eblup.report.method import facts
from eblup.report.page import _topic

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
