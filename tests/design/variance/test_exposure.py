import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
from design_based.sample import Sample
from design_based.variance.exposure import Exposure
from tests.synthetic import fit_quietly


@pytest.mark.parametrize(
    ("fpc", "lonely"), [(None, "error"), ("f", "error"), (None, "certainty"), (None, "average")]
)
def test_what_the_taylor_variance_shows_is_its_sum_over_the_sources_of_error(fpc, lonely):
    rng, psu = (
        np.random.default_rng(0),
        np.repeat(np.arange(8), 3).clip(0, 7 if lonely == "error" else 6),
    )
    rows = pd.DataFrame({"psu": psu, "stratum": psu // 3, "w": rng.uniform(4, 20, 24)})
    rows = rows.assign(area=rng.choice(list("ab"), 24), f=0.1 + 0.2 * rows["stratum"])
    design = {"area": "area", "weights": "w", "strata": "stratum", "psu": "psu", "fpc": fpc}
    design["lonely_psu"] = lonely
    sample = Sample(db.Survey(rows, **design), None)
    found = Exposure.of(sample, None, sample.totals)

    def variance(y):
        table = fit_quietly(db.Direct("y"), db.Survey(rows.assign(y=2.0 * y), **design)).table
        return table["mse"].fillna(0) / 4

    for shown, source in zip(found.shown, (np.arange(24), psu), strict=True):
        assert_allclose(shown[0], sum(variance(source == i) for i in np.unique(source)))
    share = rows["w"] / rows.groupby("area")["w"].transform("sum")
    unsampled = 1 - np.minimum(rows["f"], 1 / rows["w"]) if fpc else 1
    if lonely == "certainty":
        unsampled = 1 - (rows["stratum"] == 2) / rows["w"]
    assert_allclose(found.true[0, 0], (share**2 * unsampled).groupby(rows["area"]).sum())
