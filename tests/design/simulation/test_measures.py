"""Each measure and its Monte Carlo error against plain loops, and the plots."""

from math import isnan, sqrt
from statistics import fmean, pstdev, stdev

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import design_based as db
from design_based.simulation import measures

pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")

SAMPLES = 40
RNG = np.random.default_rng(1)
CENSUS = pd.DataFrame({"area": np.repeat(list("abc"), [60, 30, 10]), "y": RNG.gamma(4, 2, 100)})
CENSUS["stratum"] = np.repeat([1, 2], [40, 60])
ESTIMATORS = {
    "direct": db.Direct("y"),
    "mixed": db.Composite(db.Direct("y"), db.Synthetic("y"), "sample_size"),
    "synthetic": db.Synthetic("y"),
}


@pytest.fixture(scope="module")
def result():
    design = db.Stratified("stratum", 8)
    options = {"estimators": ESTIMATORS, "replicates": SAMPLES, "seed": 1}
    with pytest.warns(db.EstimationWarning, match="no estimate: direct"):
        return db.study(CENSUS, area="area", design=design, **options)


def draws(result, name):
    table = result.estimates(name, "analytic").eval("error = estimate - truth")
    return {area: list(rows.itertuples()) for area, rows in table.groupby("area")}


def accuracy(rows, baseline):
    errors, truth = [r.error for r in rows if not isnan(r.error)], rows[0].truth
    bias, mse = fmean(errors), fmean(e * e for e in errors)
    theirs = fmean(r.error**2 for r in baseline if not isnan(r.error))
    return {
        "bias": bias,
        "relative_bias": bias / truth,
        "absolute_relative_bias": abs(bias) / truth,
        "mse": mse,
        "rmse": sqrt(mse),
        "percent_rmse": 100 * sqrt(mse) / truth,
        "efficiency": theirs / mse,
        "root_efficiency": sqrt(theirs / mse),
        "missing": 1 - len(errors) / len(rows),
    }


def honesty(rows, baseline):
    kept = [r for r in rows if not isnan(r.mse)]
    estimated, spread = sqrt(fmean(r.mse for r in kept)), pstdev(r.estimate for r in kept)
    mean = fmean(r.estimate for r in kept)
    return {
        "estimated_sd": estimated,
        "monte_carlo_sd": spread,
        "percent_estimated_sd": 100 * estimated / mean,
        "percent_monte_carlo_sd": 100 * spread / mean,
        "sd_ratio": estimated / spread,
        "mse_ratio": estimated**2 / fmean(r.error**2 for r in kept),
        "coverage": fmean(r.lower <= r.truth <= r.upper for r in kept),
        "length": fmean(r.upper - r.lower for r in kept),
        "interval_score": fmean(
            r.upper - r.lower + 40 * max(r.lower - r.truth, r.truth - r.upper, 0) for r in kept
        ),
        "missing": 1 - len(kept) / len(rows),
    }


def by_loops(formulas, ours, baseline, without):
    def kept(rows):
        return [r for r in rows if r.replicate != without]

    areas = {a: formulas(kept(ours[a]), kept(baseline[a])) for a in ours}
    overall = {m: fmean(area[m] for area in areas.values()) for m in areas["a"]}
    if formulas is accuracy:
        gain = fmean(a["efficiency"] * a["mse"] for a in areas.values()) / overall["mse"]
        overall |= {"rmse": sqrt(overall["mse"]), "efficiency": gain, "root_efficiency": sqrt(gain)}
    return {(a, m): v for a, found in (areas | {"all": overall}).items() for m, v in found.items()}


@pytest.mark.parametrize("name", ["direct", "mixed"])
@pytest.mark.parametrize(("method", "formulas"), [("", accuracy), ("analytic", honesty)])
def test_measures_and_their_errors_equal_plain_loops(result, name, method, formulas):
    ours, baseline = draws(result, name), draws(result, "direct")
    full, *rest = (by_loops(formulas, ours, baseline, r) for r in (None, *range(SAMPLES)))
    table = pd.concat([result.by_area, result.overall.assign(area="all")])
    table = table.query("estimator == @name and method == @method")
    table = table.query("measure != 'synthetic_weight'")
    assert len(table) == len(full)
    for row in table.itertuples():
        key = (row.area, row.measure)
        jackknife = sqrt(SAMPLES - 1) * pstdev(one[key] for one in rest)
        assert (row.value, row.mc_se) == pytest.approx((full[key], jackknife), rel=1e-7), key


def test_grouped_errors_are_near_the_textbook_ones():
    values = np.random.default_rng(2).normal(size=(250, 400))
    se = measures.with_error(measures.means(values))[1]
    assert (se**2).mean() == pytest.approx(1 / 250, rel=0.03)


def test_the_synthetic_weight_is_the_mean_of_the_fits(result):
    frames = [result.survey(r).frame for r in range(SAMPLES)]
    weights = [1 - min(f["weight"][f["area"] == "c"].sum() / 10, 1) for f in frames]
    row = result.by_area.query("estimator == 'mixed' and measure == 'synthetic_weight'").iloc[2]
    expected = (fmean(weights), stdev(weights) / sqrt(SAMPLES))
    assert (row["value"], row["mc_se"]) == pytest.approx(expected)


def test_conditional_measures_equal_plain_loops(result):
    rows = draws(result, "mixed")
    table = result.conditional.query("estimator == 'mixed' and method == ''")
    assert table["samples"].sum() == 2 * 3 * SAMPLES
    for row in table.query("samples > 1").itertuples():
        errors = [r.error for r in rows[row.area] if r.n == row.n]
        squares, root = [e * e for e in errors], sqrt(len(errors))
        rmse = sqrt(fmean(squares))
        expected = {
            "bias": (fmean(errors), stdev(errors) / root),
            "rmse": (rmse, stdev(squares) / root / (2 * rmse)),
        }
        assert (row.value, row.mc_se) == pytest.approx(expected[row.measure])


def test_the_optimal_weight_has_the_least_mse(result):
    d, s = (result.estimates(n).eval("estimate - truth") for n in ("direct", "synthetic"))
    area, grid = result.estimates("direct")["area"], np.linspace(-1, 1, 2001)
    curves = [
        np.mean((np.outer(grid, (d - s)[at]) + s[at].to_numpy()) ** 2, axis=1)
        for at in ((area == a) & d.notna() for a in "abc")
    ]
    each = result.optimal_weight("direct", "synthetic", by_area=True)["value"]
    assert each.tolist() == pytest.approx(grid[np.argmin(curves, axis=1)], abs=1e-3)
    common = result.optimal_weight("direct", "synthetic")["value"].item()
    assert common == pytest.approx(grid[np.argmin(sum(curves))], abs=1e-3)


def test_partial_strata_worked_by_hand(result):
    expected = [[60, 8 + 8 / 3, 1 / 3, 1], [30, 4, 1, 2], [10, 4 / 3, 1, 6]]
    np.testing.assert_allclose(result.areas.drop(columns="area"), expected)


def test_the_summary_says_how_often_there_was_no_interval(result):
    lacking = result.estimates("direct", "analytic")["mse"].isna().mean()
    assert result.summary().loc["direct", "missing_mse"] == pytest.approx(lacking)
    assert lacking > 0
    assert "40 samples, seed 1" in repr(result)


def test_an_exact_estimate_is_covered_and_an_impossible_interval_is_not():
    exact, truth = np.full((4, 1), 0.1 + 0.2), np.array([0.3])
    assert measures.honesty(exact, truth, 0 * exact, exact, exact)["coverage"][0] == 1
    lower = np.array([[0], [0], [0], [np.nan]])
    assert measures.honesty(exact, truth, exact, lower, lower + 1)["coverage"][0] == 0.75


def test_plots_draw_the_tables(result):
    ax = result.plot("coverage")
    coverage = result.overall.query("measure == 'coverage'")
    assert [t.get_text() for t in ax.get_yticklabels()] == [f"{n} / analytic" for n in ESTIMATORS]
    np.testing.assert_allclose(ax.containers[0][0].get_xdata().astype(float), coverage["value"])
    figure = result.plot_conditional("b", "mixed")
    shown = result.conditional.query("estimator == 'mixed' and area == 'b' and samples >= 5")
    for ax, measure in zip(figure.axes, ("bias", "rmse"), strict=True):
        points = shown.loc[shown["measure"] == measure, ["n", "value"]]
        np.testing.assert_allclose(ax.lines[0].get_xydata(), points)
    plt.close("all")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.plot("rsme"), "Did you mean 'rmse'"),
        (lambda r: r.plot_conditional("z"), "'z'"),
        (lambda r: r.plot_conditional("a", ["other"]), "other"),
        (lambda r: r.estimates("direct", "jackknife"), "analytic"),
        (lambda r: r.survey(SAMPLES), "0 to 39"),
    ],
)
def test_bad_questions_are_refused(result, ask, message):
    with pytest.raises(db.InputError, match=message):
        ask(result)


def test_conditional_coverage_equals_plain_loops(result):
    rows = draws(result, "direct")
    table = result.conditional.query("estimator == 'direct' and method == 'analytic'")
    assert set(table["measure"]) == {"coverage", "estimated_sd"}
    for row in table.itertuples():
        given = [r for r in rows[row.area] if r.n == row.n and not isnan(r.mse)]
        expected = {
            "coverage": fmean(r.lower <= r.truth <= r.upper for r in given),
            "estimated_sd": sqrt(fmean(r.mse for r in given)),
        }
        assert (row.samples, row.value) == pytest.approx((len(given), expected[row.measure]))
