import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import stdtrit

import design_based as db
from tests.design.cases import sizes, tiny
from tests.synthetic import fit_quietly, flagged

# Areas a and b lend. The two units of c share a PSU.
Y = np.array([1.0, 2, 6, 3, 5, 8, 9, 4, 2, 7])
SURVEY = tiny("aaabbbbbcc", Y, psu=[*range(9), 8], kind=list("uuuvvvvvuu"), odd=list("uv") * 5)
N, DF = np.array([3, 5]), np.array([2, 4])


def fit(mse, survey=SURVEY, population=None, **options):
    return fit_quietly(db.Direct("y"), survey, population, mse=mse, **options)


@pytest.mark.parametrize(
    ("variance", "shortfall"), [("analytic", 9 / 8 * (N - 1) / N), (db.Jackknife(), 1)]
)
def test_few_lenders_give_their_pooled_variance_over_n(variance, shortfall):
    own = fit(variance).table["mse"][:2]
    if variance == "analytic":
        # The formula is this share of the unbiased s²/n.
        assert_allclose(own / shortfall, [Y[:3].var(ddof=1) / 3, Y[3:8].var(ddof=1) / 5])
    result = db.Direct("y").fit(SURVEY, mse=db.Borrowed(variance))
    assert_allclose(result.table["mse"], [*own, np.average(own / shortfall * N, weights=DF) / 2])
    assert flagged(result, "borrowed_variance") == ["c"]
    row = result.table.iloc[2]
    assert_allclose(row["upper"] - row["estimate"], stdtrit(DF.sum(), 0.975) * row["se"])


def test_many_lenders_give_a_gamma_regression_on_log_n():
    n = np.array([3, 4, 6, 9, 14, 20, 30])
    y = np.random.RandomState(1).normal(size=n.sum() + 1)
    v = np.array([part.var(ddof=1) for part in np.split(y, n.cumsum())[:-1]]) / n

    def deviance(curve):
        log_mean = curve[0] + curve[1] * np.log(n)
        return (n - 1) @ (v / np.exp(log_mean) + log_mean)

    intercept = minimize(deviance, [0, -1], method="Nelder-Mead", tol=1e-10).x[0]
    found = fit(db.Borrowed(), tiny(np.repeat(list("abcdefgh"), [*n, 1]), y)).table["mse"]
    assert_allclose(found[7], np.exp(intercept), rtol=1e-6)


def test_totals_borrow_on_the_scale_of_means():
    population = sizes(a=30, b=500, c=70, d=9)
    mean, total = (fit(db.Borrowed(), SURVEY, population, target=t) for t in ("mean", "total"))
    assert_allclose(total.table["se"], mean.table["se"] * [30, 500, 70, np.nan])
    assert flagged(total, "borrowed_variance") == ["c"]


def test_an_area_borrows_within_its_class():
    assert_allclose(fit(db.Borrowed(by="kind")).table["mse"][2], Y[:3].var(ddof=1) / 2)
    with pytest.raises(db.InputError, match="more than one 'odd'"):
        fit(db.Borrowed(by="odd"))


def test_a_class_with_no_lender_keeps_its_warning():
    result = fit(db.Borrowed(by="area"))
    assert np.isnan(result.table["mse"][2])
    assert (result.table["flag"][2], len(result.warnings)) == ("one_psu", 1)


def test_a_proportion_of_zero_lends_its_zero_and_gets_an_interval():
    row = fit(db.Borrowed(), tiny("aaaabbbb", [0, 0, 0, 0, 1, 0, 0, 1])).table.iloc[0]
    assert row["flag"] == "zero_variance,borrowed_variance"
    assert_allclose(row["mse"], (0 + 1 / 12) / 2)
    assert 0 == row["lower"] < row["upper"] <= 1


def test_it_needs_a_design_variance():
    with pytest.raises(db.InputError, match="builds on a design variance"):
        db.Borrowed(None)


def test_a_borrower_keeps_its_own_sampling_fraction():
    # Half of each lender was sampled, and a tenth of c.
    rows = {"f": [0.5] * 8 + [0.1] * 3, "area": list("aaabbbbbccc"), "y": [*Y[:8], 4, 4, 4]}
    survey = db.Survey(pd.DataFrame(rows), area="area", strata="area", fpc="f")
    pooled = np.average([Y[:3].var(ddof=1), Y[3:8].var(ddof=1), 0], weights=[*DF, 2])
    assert_allclose(fit(db.Borrowed(), survey).table["mse"][2], 0.9 * pooled / 3)


def test_a_borrower_whose_sample_is_one_cluster_gets_a_clusters_variance():
    rng, area = np.random.default_rng(0), np.minimum(np.arange(6010) // 100, 60)
    psu = np.where(area % 2 == 0, np.arange(6010) // 10 * 10, np.arange(6010))
    y = 0.3**0.5 * rng.normal(size=6010)[psu] + 0.7**0.5 * rng.normal(size=6010)
    survey = db.Survey(pd.DataFrame({"area": area, "psu": psu, "y": y}), area="area", psu="psu")
    assert fit(db.Borrowed(), survey).table["mse"][60] == pytest.approx(0.3 + 0.7 / 10, rel=0.2)
