"""Joining the strata that barely meet an area."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
from tests.synthetic import CENSUS, POPULATION, SAMPLE, fit_quietly, survey_of

# Area a holds all of stratum 1, a tenth of stratum 2 and half of stratum 3.
CELLS = pd.DataFrame(
    {"area": list("aaabb"), "stratum": [1, 2, 3, 2, 3], "N": [100, 10, 50, 90, 50]}
)
ROWS = pd.DataFrame(
    {"area": list("aabbab"), "stratum": [1, 1, 2, 2, 3, 3], "y": [1, 3, 10, 20, 5, 7], "w": 50}
)


def total(estimator):
    survey = db.Survey(ROWS, area="area", weights="w", strata="stratum")
    population = db.Population(CELLS, area="area", size="N")
    return fit_quietly(estimator, survey, population, target="total").table


def test_a_slight_part_joins_the_largest():
    apart, joined = (
        total(db.PostStratified("y", by_stratum=True, empty="zero", collapse=share))
        for share in (0.1, 0.25)
    )
    assert_allclose(apart["estimate"], [100 * 2 + 0 + 50 * 5, 90 * 15 + 50 * 7])
    assert_allclose(joined["estimate"], [110 * 2 + 50 * 5, 90 * 15 + 50 * 7])
    assert ["empty_cell" in table["flag"][0] for table in (apart, joined)] == [True, False]


def test_a_joined_cell_pools_all_of_its_strata():
    own, pooled = 100 / 110, (1 + 3 + 10 + 20) / 4
    found = total(db.SampleDependent("y", by_stratum=True, collapse=0.25))["estimate"][0]
    assert found == pytest.approx(110 * (own * 2 + (1 - own) * pooled) + 50 * 5)


def test_joining_every_partial_stratum_gives_the_combined_form():
    separate = db.SampleDependent("y", "sex", "z", by_stratum=True, collapse=1)
    combined = db.SampleDependent("y", "sex", "z", pool="strata")
    ours, theirs = (
        fit_quietly(one, survey_of(SAMPLE), POPULATION).table[1:] for one in (separate, combined)
    )
    assert (CENSUS.query("stratum == 5")["area"] == "a").all()  # so that area keeps a part apart
    assert_allclose(ours[["estimate", "mse"]], theirs[["estimate", "mse"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"collapse": 0.2}, "Add by_stratum=True"),
        ({"collapse": 25, "by_stratum": True}, "share from 0 to 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(db.InputError, match=message):
        db.PostStratified("y", **options)
