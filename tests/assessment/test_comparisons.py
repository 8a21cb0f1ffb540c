"""Changes and differences against dense matrices, a posterior's draws and t tests."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import design_based as db
import eblup
from tests.dense_spatial import Dense
from tests.models.spatial_cases import AREAS, BORDERS, PANEL, W, fit_table
from tests.report.cases import estimates

SAVED = Path(__file__).parents[1] / "files/saved"
SIZES = np.arange(1.0, 17)
SHARES = SIZES / SIZES.sum()
UNITS = pd.DataFrame({"area": np.repeat(list("abcde"), 6)})
UNITS["y"] = np.random.default_rng(1).normal(np.repeat([0, 0.5, 1.5, 3, -2], 6))
DIRECT = db.Direct("y").fit(db.Survey(UNITS, area="area"))


@pytest.fixture(scope="module")
def panel():
    table = PANEL.assign(N=SIZES.repeat(3)).sample(frac=1, random_state=1)
    return fit_table(eblup.SpatioTemporalFayHerriot("y ~ x", BORDERS), table, size="N")


@pytest.fixture(scope="module")
def plain():
    return fit_table(eblup.FayHerriot("y ~ x", "moments"), AREAS.assign(N=SIZES), size="N")


def in_order(result):
    return result.table.sort_values(["area", "time"])


def covariance_of(result, table, w, theta):
    errors = Dense(table, w).results(theta, [0])["errors"]
    np.fill_diagonal(errors, (in_order(result) if "time" in result.table else result.table)["mse"])
    return errors


def check(table, contrasts, estimate, covariance, rtol=1e-7):
    assert_allclose(table["estimate"], contrasts @ estimate, atol=1e-12)
    assert_allclose(table["mse"], np.diag(contrasts @ covariance @ contrasts.T), rtol=rtol)


def test_differences_count_what_the_areas_share(plain):
    errors = covariance_of(plain, AREAS, W, [plain.variance_components["sigma2_u"], 0])
    given, eye = (plain.table["estimate"], errors), np.eye(16)
    for whole in (None, eblup.aggregate(plain, None)):
        check(eblup.differences(plain, whole).table, eye - SHARES, *given)
    check(eblup.differences(plain, 3).table, np.delete(eye - eye[3], 3, axis=0), *given)
    check(eblup.differences(plain, pairs=[(5, "2")]).table, eye[[5]] - eye[2], *given)
    first, second = np.triu_indices(16, 1)
    check(eblup.differences(plain, pairs="all").table, eye[first] - eye[second], *given)
    region = np.arange(16) // 8
    found = eblup.differences(plain, regions=dict(enumerate(region)), sizes=pd.Series([1] * 16))
    check(found.table, eye - (region[:, None] == region) / 8, *given)
    assert found.table["reference"].tolist() == region.tolist()


def test_an_exact_figure_leaves_each_interval_as_it_was(plain):
    found, columns = eblup.differences(plain, 10.0).table, ["estimate", "lower", "upper"]
    assert_allclose(found[columns], plain.table[columns] - 10)
    assert (found["reading"] == "higher").tolist() == (plain.table["lower"] > 10).tolist()
    assert (found["reading"] == "lower").tolist() == (plain.table["upper"] < 10).tolist()


def test_a_panel_is_compared_within_each_period(panel):
    errors = covariance_of(panel, PANEL, W, list(panel.variance_components.values()))
    given, eye = (in_order(panel)["estimate"], errors), np.eye(48)
    check(in_order(eblup.differences(panel)), eye - np.kron([SHARES] * 16, np.eye(3)), *given)
    check(in_order(eblup.differences(panel, pairs=[(1, 0)])), eye[3:6] - eye[:3], *given)


@pytest.mark.parametrize("lag", [1, 2])
def test_a_change_counts_what_the_periods_share(panel, lag, tmp_path):
    theta = np.array(list(panel.variance_components.values()))
    dense, steps = Dense(PANEL, W), np.kron(np.eye(16), (np.eye(3) - np.eye(3, k=-lag))[lag:])

    def weights(t):
        h, s, q, p, _ = dense.parts(t)
        return steps @ (dense.x @ q @ dense.x.T @ s + h @ p)

    def slopes(function):
        return [(function(theta + d) - function(theta - d)) / 2e-5 for d in 1e-5 * np.eye(4)]

    h, _, _, p, _ = dense.parts(theta)
    hs, ws, v = slopes(dense.h), slopes(weights), h + np.diag(dense.v)
    j = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in hs] for b in hs])
    g3 = sum(j[a, b] * ws[a] @ v @ ws[b].T for a, b in np.ndindex(4, 4))
    leading = steps @ dense.results(theta, [0])["errors"] @ steps.T
    eblup.save(panel, tmp_path / "panel")
    found = eblup.change(eblup.load(tmp_path / "panel"), lag=lag)
    assert_allclose(in_order(found)["estimate"], weights(theta) @ dense.y, atol=1e-8)
    assert_allclose(in_order(found)["mse"], np.diag(leading + 2 * g3), rtol=1e-5)
    assert (found.table["time"] - found.table["reference"] == lag).all()

    def known_theta(t):
        h, s, q, _, _ = dense.parts(t)
        e = steps @ (np.eye(48) - h @ s)
        return np.diag(e @ h @ steps.T + e @ dense.x @ q @ dense.x.T @ e.T)

    # The error is the t with this variance, and with the kurtosis that its doubt gives.
    mse, gs = np.diag(leading + 2 * g3), np.array(slopes(known_theta))
    df = 4 + 2 * mse**2 / (gs * (j @ gs)).sum(axis=0)
    error = stats.t(df, scale=np.sqrt(mse / stats.t.var(df)))
    for multiple, count in ((None, 1), ("bonferroni", len(mse))):
        table = in_order(eblup.change(panel, lag=lag, multiple=multiple))
        assert_allclose(table["upper"] - table["estimate"], error.isf(0.025 / count), rtol=1e-5)
    assert_allclose(in_order(found)["pvalue"], 2 * error.sf(abs(table["estimate"])), rtol=1e-4)
    # A region of one area is that area.
    alone = eblup.change(eblup.aggregate(panel, {a: a for a in range(16)}), lag=lag).table
    assert_allclose(alone["pvalue"], in_order(found)["pvalue"])
    eblup.save(found, tmp_path / "change")
    pd.testing.assert_frame_equal(eblup.load(tmp_path / "change").table, found.table)


def test_a_posteriors_regions_are_compared_by_their_summed_draws(tmp_path):
    table = PANEL.query("area < 6").assign(N=SIZES[:6].repeat(3))
    fit = fit_table(eblup.AreaMultilevel("y ~ x", draws=4000), table, size="N")
    eblup.save(eblup.aggregate(fit, {a: a // 2 for a in range(6)}), tmp_path / "regions")
    regions, sizes = eblup.load(tmp_path / "regions"), SIZES[:6].reshape(3, 2, 1)
    totals = (fit.draws(4000).to_numpy().reshape(4000, 3, 2, 3) * sizes).sum(axis=2)
    means = totals / sizes.sum(axis=1)
    for found, drawn in (
        (eblup.change(regions), np.diff(means)),
        (eblup.differences(regions), means - totals.sum(axis=1, keepdims=True) / sizes.sum()),
        (eblup.differences(regions, pairs=[(2, 0)]), means[:, 2] - means[:, 0]),
    ):
        gaps = (drawn - drawn.mean(axis=0)).reshape(4000, -1)
        limits = found.table[["lower", "upper"]].sub(found.table["estimate"], axis=0)
        assert_allclose(found.table["mse"], gaps.var(axis=0))
        assert_allclose(limits.T, np.quantile(gaps, [0.025, 0.975], axis=0))
    # A region of one area has that area's far tails too, also once it is benchmarked.
    moved = eblup.benchmark(fit, {0: 9.2, 1: 10.2, 2: 9.9})
    alone, columns = eblup.aggregate(moved, {a: a for a in range(6)}), ["mse", "upper", "pvalue"]
    for compare in (eblup.change, eblup.differences):
        found, expected = (compare(r, multiple="bonferroni").table[columns] for r in (alone, moved))
        assert_allclose(found, expected)


def test_a_posteriors_region_with_no_mse_gives_no_reading():
    table = AREAS.assign(N=SIZES, v=AREAS["v"].mask(AREAS["area"] == 0, 0))
    fit = fit_table(eblup.BayesFayHerriot("y ~ x"), table, size="N")
    with pytest.warns(db.EstimationWarning):
        regions = eblup.aggregate(fit, {a: min(a, 2) for a in range(16)})
    with pytest.warns(db.EstimationWarning, match="unknown for 2 comparisons"):
        found = eblup.differences(regions, pairs="all").table
    assert (found["reading"] == "unknown").tolist() == [True, True, False]


def test_a_posteriors_regions_that_were_saved_without_draws_are_compared_as_they_were():
    regions = eblup.load(SAVED / "regions-2.eblup")
    changes = eblup.change(regions, multiple="bonferroni").table
    assert_allclose(changes["upper"], [3.50759733, 1.2033396, 1.91029145, 1.65748781])
    pairs = eblup.differences(regions, pairs="all").table
    assert_allclose(pairs["mse"], [0.36004522, 0.49502996, 0.4422295])


def test_regions_count_what_their_areas_and_periods_share(panel, tmp_path):
    errors = covariance_of(panel, PANEL, W, list(panel.variance_components.values()))
    steps = np.kron(np.eye(16), np.diff(np.eye(3), axis=0))
    # Within an area the covariance has terms that the dense one lacks. Its changes tell them.
    gap = (np.diag(steps @ errors @ steps.T) - in_order(eblup.change(panel))["mse"]) / 2
    then, now = np.flatnonzero(np.arange(48) % 3 < 2) + np.c_[[0, 1]]
    errors[now, then] = errors[then, now] = errors[now, then] + gap
    half = np.arange(16) // 8
    means = (half == np.c_[[0, 1]]) * SIZES / np.bincount(half, SIZES)[:, None]
    eblup.save(eblup.aggregate(panel, dict(enumerate(half))), tmp_path / "regions")
    regions, given = eblup.load(tmp_path / "regions"), (in_order(panel)["estimate"], errors)
    check(eblup.change(regions).table, np.kron(means, np.diff(np.eye(3), axis=0)), *given)
    nation = eblup.change(eblup.aggregate(panel, None)).table
    check(nation, np.kron(SHARES, np.diff(np.eye(3), axis=0)), *given)
    check(eblup.differences(regions).table, np.kron(means - SHARES, np.eye(3)), *given)
    for compare in (eblup.change, eblup.differences):
        assert "assuming a correlation of 0.2" in compare(regions, correlation=0.2).mse_method


def test_a_change_follows_the_order_that_the_fit_was_given(panel, tmp_path):
    months = pd.Categorical.from_codes(PANEL["time"], ["Jan", "Feb", "Mar"], ordered=True)
    model = eblup.SpatioTemporalFayHerriot("y ~ x", BORDERS)
    eblup.save(
        fit_table(model, PANEL.assign(time=months, N=SIZES.repeat(3)), size="N"), tmp_path / "fit"
    )
    fit, columns = eblup.load(tmp_path / "fit"), ["estimate", "mse", "upper"]
    found = eblup.change(fit).table
    assert found["reference"].tolist()[:2] == ["Jan", "Feb"]
    assert_allclose(found[columns], in_order(eblup.change(panel))[columns], rtol=1e-5)
    found, expected = (eblup.change(eblup.aggregate(r, None)).table for r in (fit, panel))
    assert_allclose(found.set_index("area").loc[["Feb", "Mar"], columns], expected[columns], 1e-5)


def test_changes_are_normal_if_the_fit_asked_for_that():
    fit = fit_table(eblup.SpatioTemporalFayHerriot("y ~ x", BORDERS, interval="normal"), PANEL)
    table = eblup.change(fit, multiple="bonferroni").table
    reach = (table["upper"] - table["estimate"]) / table["se"]
    assert_allclose(reach, stats.norm.isf(0.025 / 32), rtol=1e-6)


def test_many_comparisons_reach_into_the_model_s_own_tails(plain):
    model, table = eblup.FayHerriot("y ~ x", "moments"), AREAS.assign(N=SIZES)
    wide = fit_table(model, table, size="N", level=1 - 0.05 / 16).table[["lower", "upper"]]
    found = eblup.differences(plain, 0.0, multiple="bonferroni").table[["lower", "upper"]]
    ours, exact = (limits.sub(plain.table["estimate"], axis=0) for limits in (found, wide))
    # A tail that is lighter than the normal one is taken as normal.
    assert (ours / exact).stack().between(0.99, 1.06).all()


def test_benchmarking_adds_the_square_of_what_it_moved(panel):
    moved = eblup.benchmark(panel, {0: 10, 1: 10.2, 2: 9.9})
    for compare in (eblup.change, eblup.differences):
        before, after = compare(panel).table, compare(moved).table
        assert_allclose(after["mse"], before["mse"] + (after["estimate"] - before["estimate"]) ** 2)


def test_a_posterior_answers_from_its_draws(panel):
    """The draws are skewed and move together, which no covariance of the fit would show."""
    random, table = np.random.default_rng(0), panel.table
    values = random.exponential(size=(500, 48)) * (1 + table["time"].to_numpy())
    values += random.normal(size=(500, 1)) * 9
    stored = {"values": values, "beta": np.zeros((500, 1)), "variances": np.ones((500, 1))}
    stored |= {"observed": np.zeros(1), "x": np.ones((1, 1)), "noise": np.ones(1), "share": 1}
    fields = vars(panel) | {"table": table.assign(estimate=values.mean(axis=0))}
    bayes = eblup.BayesEstimates(**fields, _posterior=stored)
    cube = values[:, np.lexsort([table["time"], table["area"]])].reshape(500, 16, 3)
    for found, drawn in (
        (eblup.change(bayes), np.diff(cube)),
        (eblup.differences(bayes), cube - (SHARES @ cube)[:, None]),
    ):
        found, drawn = in_order(found), drawn.reshape(500, -1)
        assert_allclose(found["mse"], drawn.var(axis=0))
        assert_allclose(found[["lower", "upper"]].T, np.quantile(drawn, [0.025, 0.975], axis=0))


def test_many_comparisons_reach_into_the_tails_of_the_draws(plain):
    values = np.random.default_rng(0).standard_t(10, (4000, 16))
    stored = {"values": values, "beta": np.zeros((4000, 1)), "variances": np.ones((4000, 1))}
    stored |= {"observed": np.zeros(1), "x": np.ones((1, 1)), "noise": np.ones(1), "share": 1}
    fields = vars(plain) | {"table": plain.table.assign(estimate=0.0)}
    values[:, 0] = 0
    bayes = eblup.BayesEstimates(**fields, _posterior=stored)
    found = eblup.differences(bayes, 0, multiple="bonferroni").table
    # A normal tail beyond the 95% interval would give 3.34.
    assert found["upper"].mean() == pytest.approx(stats.t.isf(0.025 / 15, 10), rel=0.03)


def test_periods_are_counted_in_time_and_not_in_rows():
    table = estimates(list("aaabbb"), [4, 2, 1, 9, 5, 3]).table
    table.insert(1, "time", ["2024Q2", "2023Q4", "2023Q3"] * 2)
    result = replace(estimates([], []), table=table, _rows="periods")
    with pytest.warns(db.EstimationWarning, match="Left out 2 rows .* '2024Q2'"):
        assert eblup.change(result, correlation=0).table["estimate"].tolist() == [1, 2]
    assert eblup.change(result, lag=3, correlation=0).table["estimate"].tolist() == [3, 6]
    with pytest.raises(db.InputError, match="steps 0, 1, 3"):
        eblup.change(result, lag=4, correlation=0)
    with pytest.raises(db.InputError, match="order of the periods"):
        eblup.change(replace(result, table=table.assign(time=list("xyz") * 2)), correlation=0)


def test_two_results_are_matched_by_label_and_say_what_was_assumed():
    new, old = estimates([1, 2, 3], [30, 40, 9]), estimates(["2", "1", "7"], [30, 40, 9])
    with pytest.warns(db.EstimationWarning, match="2 areas that one result lacks: 3, '7'"):
        found = eblup.change(new, old, correlation={1: 0, 2: 0.75})
    assert_allclose(found.table[["estimate", "mse"]], [[-10, 25], [10, 7]])
    assert_allclose(found.table["upper"], [-10, 10] + 1.96 * np.sqrt([25, 7]))
    assert found.table["reading"].tolist() == ["lower", "higher"]
    assert "correlations of 0 to 0.75" in found.summary()
    nation = eblup.differences(new, estimates(["all"], 40), correlation=0.5)
    assert_allclose(nation.table["mse"], [13, 16, 13.21])


def test_a_change_is_classed_by_its_weaker_side_and_not_by_its_size():
    new, old = estimates([1, 2, 3], [5, 5, 500], 0.01), estimates([1, 2, 3], 5, [0.1, 0.2, 0.5])
    table = eblup.change(new, old, correlation=0).table
    assert eblup.Quality().classify(table).tolist() == ["release", "caution", "suppress"]


def test_a_given_correlation_still_counts_an_area_s_part_in_the_whole():
    result, sizes = estimates(range(16), SIZES + 5), pd.Series(SIZES)
    se = result.table["se"].to_numpy()
    for r in (0, 0.4, -0.05):
        found = eblup.differences(result, sizes=sizes, correlation=r).table
        check(found, np.eye(16) - SHARES, SIZES + 5, np.outer(se, se) * (r + (1 - r) * np.eye(16)))


@pytest.mark.parametrize("multiple", [None, "bonferroni", "fdr"])
def test_p_values_are_those_of_t_tests_and_agree_with_the_readings(multiple):
    found = eblup.differences(DIRECT, 0, multiple=multiple).table
    p = 2 * stats.t.cdf(-abs(DIRECT.table["estimate"] / DIRECT.table["se"]), 5)
    expected = {
        None: p,
        "bonferroni": np.minimum(5 * p, 1),
        "fdr": stats.false_discovery_control(p),
    }
    assert_allclose(found["pvalue"], expected[multiple], rtol=1e-4)
    assert (found["reading"] != "no clear difference").tolist() == list(expected[multiple] < 0.05)


def test_a_false_variance_of_zero_gives_no_reading():
    result = estimates(list("abc"), [0, 5, np.nan])
    result.table.loc[0, "flag"] = "zero_variance"
    with pytest.warns(db.EstimationWarning, match="unknown for 2 comparisons"):
        found = eblup.differences(result, "b", correlation=0).table
    assert found["reading"].tolist() == ["unknown"] * 2
    assert found["flag"].tolist() == ["zero_variance", ""]


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
@pytest.mark.parametrize("model", [eblup.FayHerriot, eblup.BayesFayHerriot])
def test_draws_give_no_reading_of_a_false_variance_of_zero_either(model):
    y = 2 * np.random.default_rng(0).normal(size=12)
    table = pd.DataFrame({"area": range(12), "y": y, "v": [0] + [1] * 11})
    found = eblup.differences(model("y ~ 1").fit_areas(table, area="area", variance="v"), 1).table
    assert found["area"][found["reading"] == "unknown"].tolist() == [0]


def test_independence_is_never_assumed_and_the_remedy_works(plain):
    old = eblup.load(SAVED / "panel-1.eblup")
    for compare, *given in (
        (eblup.change, old),
        (eblup.change, plain, plain),
        (eblup.differences, DIRECT, "a"),
        (eblup.differences, plain, estimates(["all"], 10)),
    ):
        with pytest.raises(db.InputError, match="correlation="):
            compare(*given)
        found = compare(*given, correlation=0.2)
        assert "assuming a correlation of 0.2" in found.mse_method
        assert (found.table["se"] > 0).all()
    assert (eblup.differences(old, pairs="all").table["se"] > 0).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda r: eblup.change(r), "one period"),
        (lambda r: eblup.change(r.table), "result of a fit"),
        (lambda r: eblup.change(r, r, correlation=1.2), "between -1 and 1"),
        (lambda r: eblup.change(r, replace(r, target="total"), correlation=0), "same target"),
        (lambda r: eblup.differences(r, correlation=0), "leave correlation= out"),
        (lambda r: eblup.differences(r, 99), "figure as a float"),
        (lambda r: eblup.differences(r, pairs=[1, 2]), "list of pairs"),
        (lambda r: eblup.differences(r, pairs=[(1, 1)]), "with itself"),
        (lambda r: eblup.differences(r, multiple="holm"), "'bonferroni', 'fdr'"),
        (lambda r: eblup.differences(replace(r, target="total")), "target='mean'"),
        (lambda r: eblup.differences(replace(r, _sizes=None)), "Pass sizes="),
        (lambda r: eblup.differences(replace(r, table=r.table[::-1]), 1), "sorted"),
    ],
)
def test_a_bad_call_is_refused_with_its_cause(plain, call, cause):
    with pytest.raises(db.InputError, match=cause):
        call(plain)
