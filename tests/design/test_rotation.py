import numpy as np
import pandas as pd
import pytest

import design_based as db


def rotating(areas, periods=4, seed=0):
    """Synthetic waves in which each area keeps three of its four PSUs. Every true mean is 0.

    An area's PSUs alternate between two strata, whose levels differ.
    """
    random, slots = np.random.default_rng(seed), periods + 3
    lasting = random.standard_normal((areas, slots))
    area, place, _ = np.indices((areas, 4, 2)).reshape(3, -1)
    waves = []
    for period in range(periods):
        psu = place + period
        y = lasting[area, psu] + random.standard_normal(len(area)) + 6 * (psu % 2 - 0.5)
        columns = {"area": area, "stratum": psu % 2, "psu": area * slots + psu, "y": y}
        waves.append(pd.DataFrame(columns | {"w": 1.0 + area % 3}))
    return waves


def surveys(waves, **options):
    design = {"area": "area", "strata": "stratum", "psu": "psu", "weights": "w"} | options
    return [db.Survey(wave, **design) for wave in waves]


def test_it_finds_the_correlation_of_the_direct_estimates_errors():
    waves = rotating(4000)
    errors = np.array([wave.groupby("area")["y"].mean() for wave in waves])
    real = np.corrcoef(errors).diagonal(1).mean()
    found = db.error_correlation(surveys(waves), "y", lags=1)
    # A PSU's mean has variance 1 + 1/2, of which 1 lasts.
    assert found == pytest.approx([3 / 4 / 1.5], abs=0.015)
    assert found == pytest.approx([real], abs=0.025)


def test_it_falls_with_the_overlap_and_is_0_beyond():
    waves = [wave.eval("y = y - 6 * stratum") for wave in rotating(2000, 5)]
    pairs = [wave.eval("pair = area // 2") for wave in waves]
    found = db.error_correlation(surveys(pairs, area="pair", strata=None), "y")
    assert found == pytest.approx(np.array([3, 2, 1, 0]) / 4 / 1.5, abs=0.02)


def test_labels_match_by_value_and_the_order_and_the_units_do_not_matter():
    first, second = rotating(30, 2)
    other = second.astype({"psu": str, "area": float}).eval("y = 9 + 3 * y").eval("w = 7 * w")
    other = other.sample(frac=1, random_state=0).rename(columns={"psu": "cluster"})
    found = db.error_correlation(surveys([first]) + surveys([other], psu="cluster"), "y")
    assert found == pytest.approx(db.error_correlation(surveys([first, second]), "y"))


def test_what_cannot_be_estimated_is_refused_and_the_remedies_work():
    waves = rotating(30, 3)
    for given, options, message in [
        (surveys(waves)[0], {}, "two or more Surveys"),
        (waves, {}, "two or more Surveys"),
        (surveys(waves, psu=None), {}, "needs psu="),
        (surveys(waves) + surveys(waves, strata=None), {}, "same number of columns"),
        (surveys(waves), {"lags": 3}, "lags=2 at most"),
        (surveys([waves[0], waves[1].eval("psu = -1 - psu")]), {}, "No two of these"),
        (surveys(waves), {}, "At lag 2 .* no strata=, or use lags=1"),
    ]:
        with pytest.raises(db.InputError, match=message):
            db.error_correlation(given, "y", **options)
    assert len(db.error_correlation(surveys(waves), "y", lags=1)) == 1
    assert len(db.error_correlation(surveys(waves, strata=None), "y")) == 2
