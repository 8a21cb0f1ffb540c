from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import design_based as db
import eblup
from eblup import EmpiricalBest, NestedError, ParametricBootstrap
from eblup.models.empirical_best import simulation as empirical_best_simulation
from tests.incomes import CENSUS, DRAWN, FORMULA, LINE, POPULATION, SAMPLE, SURVEY, plain

MODEL = EmpiricalBest(FORMULA, threshold=LINE)
ADDITIVE = ["mean", "headcount", "gap", "severity"]
SIMULATED = ["gini", "quintile_share_ratio", "median", "q10"]
BOOTSTRAP = ParametricBootstrap(20, seed=3)


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows["x"], rows["kind"] == "tenant"])


def law(rows, weighting="none"):
    """Each row's mean log income, the variance of its area's effect, and that of its own error."""
    fit = NestedError("log(income) ~ x + C(kind)", weighting=weighting).fit(
        SURVEY, POPULATION, mse=None
    )
    beta, (sigma2_u, sigma2_e) = fit.params.to_numpy(), fit.variance_components.values()
    w = SAMPLE["w"] ** (weighting == "pseudo")
    residual = np.log(SAMPLE["income"]) - design(SAMPLE) @ beta
    total, size, squares = (np.bincount(SAMPLE["area"], v, 12) for v in (w * residual, w, w**2))
    gamma = sigma2_u * size**2 / (sigma2_u * size**2 + sigma2_e * squares + (size == 0))
    effect = gamma * total / np.maximum(size, 1)
    return design(rows) @ beta + effect[rows["area"]], sigma2_u * (1 - gamma), sigma2_e


@pytest.mark.parametrize("unsampled_only", [False, True])
def test_every_indicator_matches_a_simulation_of_every_unit(unsampled_only):
    rows = CENSUS[~DRAWN] if unsampled_only else CENSUS
    mean, doubt, sigma2_e = law(rows)
    rng, draws = np.random.default_rng(5), 600
    effects = rng.normal(0, np.sqrt(doubt), (draws, 12))[:, rows["area"]]
    y = np.exp(mean + effects + rng.normal(0, np.sqrt(sigma2_e), effects.shape))
    population = db.Population(rows, area="area")
    if unsampled_only:
        y, rows = np.hstack([y, np.tile(SAMPLE["income"], (draws, 1))]), pd.concat([rows, SAMPLE])
    model = replace(MODEL, household_size="persons", unsampled_only=unsampled_only, draws=draws)
    found = model.fit_many(SURVEY, population, ADDITIVE + SIMULATED, regions="region", mse=None)
    for column in ("area", "region"):
        persons = [
            np.sort(np.repeat(y[:, own], rows["persons"].iloc[own], axis=1))
            for own in rows.groupby(column).indices.values()
        ]
        for name in ADDITIVE + SIMULATED:
            table = found[name if column == "area" else (name, column)].table
            values = np.array([plain(name, own) for own in persons])
            se = values.std(axis=1) / np.sqrt(draws)
            if name in SIMULATED:
                assert_allclose(table["monte_carlo_se"], se, rtol=0.2)
                se = np.hypot(se, table["monte_carlo_se"])
            assert (abs(table["estimate"] - values.mean(axis=1)) < 4 * se).all(), (name, column)


@pytest.mark.parametrize("weighting", ["none", "pseudo"])
def test_the_headcount_is_a_mean_of_normal_probabilities(weighting):
    mean, doubt, sigma2_e = law(CENSUS, weighting)
    poor = ndtr((np.log(LINE) - mean) / np.sqrt(doubt[CENSUS["area"]] + sigma2_e))
    table = (
        replace(MODEL, weighting=weighting).fit(SURVEY, POPULATION, target="total", mse=None).table
    )
    assert_allclose(table["estimate"], np.bincount(CENSUS["area"], poor), rtol=1e-9)
    assert table["flag"].tolist() == [""] * 11 + ["no_sample"]


def test_the_untransformed_mean_of_the_unsampled_units_is_the_eblup():
    rest = db.Population(CENSUS[~DRAWN], area="area")
    ours = EmpiricalBest(FORMULA, "mean", transform="none", unsampled_only=True)
    ours = ours.fit(SURVEY, rest, mse=ParametricBootstrap(600, seed=1, intervals=True))
    theirs = NestedError(FORMULA).fit(SURVEY, POPULATION, mse=ParametricBootstrap(4000, seed=1))
    assert_allclose(ours.table["estimate"], theirs.table["estimate"], rtol=1e-9)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic])
    assert_allclose((ours.table["mse"] / theirs.table["mse"]).mean(), 1, atol=0.05)


def test_the_headcount_of_r(reference):
    sample, rest = reference.data("income"), reference.data("income_unsampled")
    # R was given the unsampled units of five provinces. The others get one unit each.
    others = sample[~sample["prov"].isin(rest["prov"])].drop_duplicates("prov").assign(N=1)
    population = db.Population(pd.concat([rest, others[rest.columns]]), area="prov", size="N")
    formula = "income ~ " + " + ".join(rest.columns[1:-1])
    model = EmpiricalBest(formula, threshold=6557.143, shift=3500, unsampled_only=True)
    fit = model.fit(db.Survey(sample, area="prov"), population, mse=None)
    expected, known = reference.expected("income_eb"), reference.json("fits")["income_eb"]
    ours = fit.table.set_index("area")["estimate"][expected["area"]]
    assert_allclose(ours, expected["estimate"], atol=0.002)  # twice R's Monte Carlo error
    assert_allclose(
        list(fit.variance_components.values()), [known["sigma2_u"], known["sigma2_e"]], rtol=1e-5
    )


def test_patterns_with_counts_are_their_units_in_any_order():
    units = CENSUS.assign(x=CENSUS["x"].round())
    patterns = units.groupby(["area", "x", "kind", "persons"]).size().rename("N").reset_index()
    model = replace(MODEL, household_size="persons", draws=5)
    shuffled = db.Population(patterns[::-1], area="area", size="N", identical=True)
    one, other = (
        model.fit_many(SURVEY, population, ["gap", "gini"], mse=ParametricBootstrap(4, seed=1))
        for population in (db.Population(units, area="area"), shuffled)
    )
    for name in one:
        pd.testing.assert_frame_equal(one[name].table, other[name].table, rtol=1e-6)
    with pytest.raises(db.InputError, match="may differ in 'x'.*identical=True"):
        model.fit(SURVEY, db.Population(patterns, area="area", size="N"))


def test_an_area_that_was_taken_whole_is_exact():
    survey = db.Survey(CENSUS[DRAWN | (CENSUS["area"] == 0)], area="area")
    found = MODEL.fit_many(survey, POPULATION, ["gap", "gini"], mse=BOOTSTRAP)
    for name, result in found.items():
        first = result.table.iloc[0]
        assert_allclose(first["estimate"], plain(name, CENSUS["income"][:150]))
        assert (first["mse"], first["flag"]) == (0, "fully_enumerated")


@pytest.mark.parametrize(
    ("transform", "column", "true", "tolerance", "undo"),
    [
        ("shifted_log", "shift", 500, 100, lambda y: y - 500),
        ("box_cox", "power", 0.5, 0.15, lambda y: (np.log(y) - 4) ** 2),
    ],
)
def test_the_parameter_of_a_transform_is_found(transform, column, true, tolerance, undo):
    rows = CENSUS[::2].assign(income=undo(CENSUS["income"]))
    model = EmpiricalBest(FORMULA, transform=transform, median_share=0.8)
    fit, small = (
        model.fit(
            db.Survey(rows.assign(income=rows["income"] * unit), area="area"), POPULATION, mse=None
        )
        for unit in (1, 1e-6)
    )
    best = fit.table[column][0]
    assert abs(best - true) < tolerance
    assert_allclose(small.table["estimate"], fit.table["estimate"], rtol=1e-5)

    def likelihood(value):
        y = rows["income"]
        t, slope = (
            (np.log(y + value), 1 / (y + value))
            if column == "shift"
            else (y**value / value, y ** (value - 1))
        )
        survey = db.Survey(rows.assign(income=t), area="area")
        return (
            NestedError(FORMULA, "ml").fit(survey, POPULATION, mse=None).llf + np.log(slope).sum()
        )

    assert likelihood(best) > max(likelihood(best * 0.998), likelihood(best * 1.002))
    assert_allclose(fit.aic, 12 - 2 * likelihood(best), atol=0.5)  # its variances are REML's


def test_a_function_is_simulated_like_a_named_indicator():
    def middle(values, weights):
        return np.quantile(values, 0.5, weights=weights, method="inverted_cdf")

    model = replace(MODEL, draws=10)
    found = model.fit_many(SURVEY, POPULATION, [middle, "median"], mse=None)
    alone = replace(model, indicator=middle).fit(SURVEY, POPULATION, mse=None)
    for result in (found[middle], alone):
        pd.testing.assert_frame_equal(result.table, found["median"].table)
        assert "indicator=middle," in result.estimator


def test_a_very_large_region_is_represented_by_fewer_units(monkeypatch):
    def persons(values, weights):
        return weights.sum() + len(values) / 1000

    options = {"regions": None, "mse": BOOTSTRAP}
    whole = MODEL.fit_many(SURVEY, POPULATION, ["gini"], **options)["gini", None].table
    monkeypatch.setattr(empirical_best_simulation, "MOST_UNITS", 600)
    found = MODEL.fit_many(SURVEY, POPULATION, ["gini", persons], **options)
    assert_allclose(found[persons, None].table["estimate"], 1800.6)
    assert_allclose(found["gini", None].table["estimate"], whole["estimate"], atol=0.005)


def test_a_result_is_like_any_other(tmp_path):
    found = MODEL.fit_many(SURVEY, POPULATION, ["headcount"], regions="region")
    fit, regions = found.values()
    assert fit.mse_method == "parametric bootstrap, 200 replicates, seed 0"
    eblup.save(fit, tmp_path / "poverty.eblup")
    loaded = eblup.load(tmp_path / "poverty.eblup")
    pd.testing.assert_frame_equal(loaded.table, fit.table)
    summed = eblup.aggregate(loaded, CENSUS.groupby("area")["region"].first())
    assert_allclose(
        summed.table[["estimate", "mse"]], regions.table[["estimate", "mse"]], rtol=1e-3
    )
    direct = db.DirectIndicator("income", threshold=LINE).fit(SURVEY, POPULATION, mse=None)
    assert_allclose(fit.table["direct"], direct.table["estimate"])
    truth = (CENSUS["income"] < LINE).groupby(CENSUS["area"]).mean()
    errors = db.compare({"EB": fit, "Direct": direct}, truth=truth).summary()["rmse_common"]
    assert errors["EB"] < errors["Direct"]


def test_a_study_measures_it_against_the_indicator_of_the_census():
    estimators = {
        "gini": replace(MODEL, indicator="gini", draws=4),
        "gap": replace(MODEL, indicator="gap"),
    }
    study = db.study(
        CENSUS,
        area="area",
        design=db.SimpleRandom(300),
        estimators=estimators,
        replicates=2,
        seed=1,
        mse=ParametricBootstrap(4),
        population=db.Population(CENSUS[~DRAWN], area="area"),
    )
    for name in estimators:
        truth = plain(name, CENSUS["income"].to_numpy().reshape(12, -1))
        assert_allclose(study._truth[name], truth)
        table = study.estimates(name, "ParametricBootstrap")
        assert_allclose(table["estimate"], np.tile(truth, 2), atol=0.1)
        assert (table["mse"] > 0).all()


def test_a_jackknife_fits_each_replicate_again():
    rows = SAMPLE.assign(psu=np.arange(len(SAMPLE)) % 3)
    table = MODEL.fit(db.Survey(rows, area="area", psu="psu"), POPULATION, mse=db.Jackknife()).table
    again = [
        MODEL.fit(db.Survey(rows[rows["psu"] != k], area="area"), POPULATION, mse=None).table
        for k in range(3)
    ]
    squares = sum((own["estimate"] - table["estimate"]) ** 2 for own in again)
    assert_allclose(table["mse"], 2 / 3 * squares, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indicator": "gin"}, "Did you mean 'gini'"),
        ({"indicator": ["gap"]}, "fit_many"),
        ({"threshold": -1}, "positive number"),
        ({"median_share": 0.5}, "not as both"),
        ({"transform": "none", "shift": 1}, "takes no shift"),
        ({"power": 0.5}, "with transform='box_cox'"),
        ({"shift": "estimate"}, "shifted_log"),
        ({"shift": -400}, "'shifted_log'.*order of the incomes.*outliers"),
        ({"shift": -400, "transform": "box_cox"}, "order of the incomes"),
        ({"formula": "log(income) ~ x"}, "a second time"),
        ({"household_size": "x"}, "'x' of the population is not positive"),
        ({"household_size": "w"}, "no column 'w' in the population"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(db.InputError, match=message):
        replace(MODEL, **options).fit(SURVEY, POPULATION, mse=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "total"}, "'gini' has no total"),
        ({"regions": "kind"}, "whole areas"),
        ({"regions": "region", "mse": db.Jackknife()}, "For regions"),
        ({"mse": ParametricBootstrap(bias_corrected=True)}, "without bias_corrected"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(db.InputError, match=message):
        MODEL.fit_many(SURVEY, POPULATION, ["gini"], **options)


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
def test_a_given_power_equals_transforming_the_income_and_the_line():
    rows = CENSUS[::5]
    line, roots = rows["income"].median(), rows.assign(income=rows["income"] ** 0.5)
    given, plain = (
        EmpiricalBest(FORMULA, **options).fit(db.Survey(data, area="area"), POPULATION, mse=None)
        for data, options in [
            (rows, {"threshold": line, "transform": "box_cox", "power": 0.5}),
            (roots, {"threshold": line**0.5, "transform": "none"}),
        ]
    )
    np.testing.assert_allclose(given.table["estimate"], plain.table["estimate"], rtol=1e-7)
