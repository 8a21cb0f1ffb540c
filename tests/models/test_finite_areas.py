"""From a survey, a model of areas predicts the mean of each area's own units."""

import numpy as np
import pandas as pd
import pytest

import design_based as db
import eblup

SIZES = np.tile([8, 400], 60)
CHAIN = pd.DataFrame({"area": np.r_[0:119, 1:120], "neighbour": np.r_[1:120, 0:119]})


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
@pytest.mark.parametrize(
    "model",
    [
        eblup.FayHerriot("y ~ 1"),
        eblup.BayesFayHerriot("y ~ 1"),
        eblup.SpatialFayHerriot("y ~ 1", CHAIN),
        eblup.AreaMultilevel("y ~ 1", draws=1000),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_interval_of_a_tiny_area_counts_the_chance_in_its_own_units(model):
    # The areas do not differ, but the mean of eight units has the standard deviation 0.35.
    random, area = np.random.default_rng(0), np.repeat(np.arange(120), SIZES)
    census = pd.DataFrame({"area": area, "y": random.normal(size=len(area))})
    survey = db.SimpleRandom(2400).draw(census, area="area", seed=0)
    table = model.fit(survey, db.Population(census, area="area")).table[SIZES == 8]
    truth = census.groupby("area")["y"].mean()[SIZES == 8].to_numpy()
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).mean() > 0.88
    assert (table["upper"] - table["lower"]).mean() == pytest.approx(2 * 1.96 * 0.34, rel=0.15)
