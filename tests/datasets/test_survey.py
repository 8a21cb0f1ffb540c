import pytest

import design_based as db
from eblup.datasets import labour_force, labour_force_survey


@pytest.mark.parametrize(("clustered", "psu", "size"), [(True, "psu", 120), (False, None, 40)])
def test_the_weights_stand_for_each_stratum(clustered, psu, size):
    survey, _ = labour_force_survey(clustered=clustered)
    by_stratum = survey.frame.groupby("stratum")["weight"]
    assert (survey.strata, survey.psu) == ("stratum", psu)
    assert set(by_stratum.size()) == {size}
    assert by_stratum.sum().tolist() == pytest.approx(
        labour_force().groupby("stratum").size().tolist()
    )


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
def test_the_seed_decides_the_sample_and_not_the_population():
    survey, population = labour_force_survey(seed=1)
    assert survey.frame.equals(labour_force_survey(seed=1)[0].frame)
    assert not survey.frame.equals(labour_force_survey(seed=2)[0].frame)
    sizes = db.Direct("1").fit(survey, population, target="total", mse=None).table["estimate"]
    assert sizes.tolist() == pytest.approx(labour_force().groupby("area").size().tolist())
