import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import design_based as db
import eblup
from design_based.inputs import streamed
from design_based.inputs.intercepts import split_intercepts
from eblup.cli.commands import app
from tests.models.multilevel.cases import CENSUS, SAMPLE, clustered, fit, hard_problem, outcome_of

FORMULA = "ill ~ x + sex"
COLUMNS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def result():
    return fit(FORMULA, "binomial")


def assert_near(found, expected, within=0.02):
    """In standard errors."""
    gap = (found.table["estimate"] - expected.table["estimate"]) / expected.table["se"]
    assert gap.abs().max() < within
    assert_allclose(found.table["se"], expected.table["se"], rtol=0.06)


def test_a_seed_fixes_the_result_and_its_noise_is_negligible(result):
    pd.testing.assert_frame_equal(fit(FORMULA, "binomial").table, result.table)
    other = fit(FORMULA, "binomial", seed=1)
    assert not other.table["estimate"].equals(result.table["estimate"])
    assert_near(other, result)


def test_neither_the_order_of_rows_nor_the_units_of_measure_matter(result):
    def changed(table):
        return table.assign(x=2000 + 1e3 * table["x"]).sample(frac=1, random_state=0)

    assert_near(fit(FORMULA, "binomial", changed(SAMPLE), changed(CENSUS)), result)
    plain, scaled = (fit("y ~ x", sample=SAMPLE.assign(y=k * SAMPLE["y"])) for k in (1, 1e9))
    assert_allclose(scaled.table[COLUMNS], 1e9 * plain.table[COLUMNS], rtol=1e-6)


def test_totals_are_means_times_sizes(result):
    totals = fit(FORMULA, "binomial", fitting={"target": "total"})
    assert_allclose(totals.table[COLUMNS], 96 * result.table[COLUMNS], atol=1e-9)
    assert (totals.draws(100).round(9) % 1 == 0).all(axis=None)


def test_a_streamed_census_gives_the_same(result, tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "BATCH_ROWS", 700)
    CENSUS.sample(frac=1, random_state=0).to_parquet(tmp_path / "census.parquet")
    population = db.Population(tmp_path / "census.parquet", area="area")
    assert_near(fit(FORMULA, "binomial", population=population), result, 1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_cells_stand_for_their_units(family):
    keys, units = ["area", "psu", "sex"], fit("ill ~ sex", family)
    cells = SAMPLE.groupby(keys, as_index=False).agg(
        ill=("ill", "sum"), n=("ill", "size"), w=("w", "max")
    )
    counts = db.Population(CENSUS.groupby(keys).size().reset_index(name="n"), area="area", size="n")
    found = fit("ill ~ sex", family, cells, counts, exposure="n")
    assert_near(found, units, 1e-3)
    assert found.table["n"].equals(units.table["n"])


def test_with_an_exposure_the_mean_is_a_rate():
    rates = fit("visits ~ x", "poisson", exposure="t")
    totals = fit("visits ~ x", "poisson", exposure="t", fitting={"target": "total"})
    true = CENSUS.groupby("area")[["visits", "t"]].sum()
    assert_allclose(totals.table["estimate"], rates.table["estimate"] * true["t"])
    assert true["visits"].between(totals.table["lower"], totals.table["upper"]).sum() >= 18
    whole = eblup.aggregate(rates, None).table["estimate"][0]
    assert whole == pytest.approx(totals.table["estimate"].sum() / true["t"].sum())


def test_an_area_of_zeros_and_an_enumerated_one():
    census = CENSUS.assign(ill=CENSUS["ill"] * (CENSUS["area"] != 0))
    rows = SAMPLE.index.union(census.index[census["area"] == 1])
    table = fit(FORMULA, "binomial", census.loc[rows].assign(w=4.0), census).table
    assert 0 <= table["lower"][0] < table["estimate"][0] < table["upper"][0] < 0.4
    assert table["flag"][1] == "fully_enumerated"
    mean = census.query("area == 1")["ill"].mean()
    assert_allclose(table.loc[1, COLUMNS].astype(float), [mean, 0, mean, mean])


def test_without_psu_labels_their_variance_stays():
    census = CENSUS.drop(columns="psu")
    with pytest.warns(db.EstimationWarning, match="about 12 units.*psu_size="):
        guessed = fit("y ~ x", population=census)
    small, large = (fit("y ~ x", population=census, psu_size=size) for size in (1, 48))
    assert_allclose(guessed.table["estimate"], small.table["estimate"], rtol=1e-6)
    extra = (large.table["mse"] - small.table["mse"])[:19].mean()
    wanted = small.variance_components["sigma2_psu"] * 0.75**2 * 47 / 96
    assert extra == pytest.approx(wanted, rel=0.05)
    with pytest.warns(db.EstimationWarning, match="labels its PSUs otherwise"):
        fit("y ~ x", population=CENSUS.assign(psu=CENSUS["psu"] + 1000))


def test_psu_labels_may_restart_in_each_stratum(result):
    def relabelled(table):
        return table.assign(stratum=table["psu"] // 2, psu=table["psu"] % 2)

    survey = db.Survey(relabelled(SAMPLE), area="area", psu="psu", strata="stratum")
    population = db.Population(relabelled(CENSUS), area="area")
    assert_near(eblup.Multilevel(FORMULA, "binomial").fit(survey, population), result, 1e-6)


def test_domains_borrow_from_their_county():
    sample, census = clustered(sd_u=1.5, sd_v=0)
    missed = (sample["area"] < 6) & (sample["sex"] == "m")
    survey = db.Survey(sample[~missed], area=["area", "sex"])
    population, truth = (
        db.Population(census, area=["area", "sex"]),
        census.groupby(["area", "sex"])["y"],
    )
    errors = []
    for formula in ("y ~ x + sex", "y ~ x + sex + (1 | area)"):
        found = eblup.Multilevel(formula, draws=400).fit(survey, population)
        errors.append((found.table["estimate"] - truth.mean().to_numpy())[1:12:2].abs().mean())
    assert list(found.variance_components) == ["sigma2_u", "sigma2_area", "sigma2_e"]
    assert errors[1] < errors[0] / 2


def test_the_posterior_answers_as_the_others_do(result):
    import arviz

    draws = result.draws(4000, seed=1)
    assert_allclose(draws.mean(), result.table["estimate"], atol=0.01)
    assert_allclose(result.exceedance(0.3), (draws > 0.3).mean(), atol=0.03)
    assert result.ranks()["rank"].corr(result.table["estimate"], method="spearman") > 0.98
    assert eblup.aggregate(result, None).table["mse"][0] == pytest.approx(
        draws.mean(axis=1).var(), rel=0.1
    )
    data = result.to_arviz(draws=400)
    assert set(data.posterior.data_vars) == {"theta", "beta", "sigma2_u", "sigma2_psu"}
    assert len(arviz.loo(data, pointwise=True).pareto_k) == 19
    with pytest.warns(db.EstimationWarning, match="Fit with draws=20000"):
        result.draws(20_000)


def test_the_bootstrap_is_near_the_posterior_variance(result):
    bootstrap = {"mse": eblup.ParametricBootstrap(40, seed=1)}
    found = fit(FORMULA, "binomial", method="ml", fitting=bootstrap).table
    assert 0.7 < found["mse"].mean() / result.table["mse"].mean() < 1.1


def test_weights_remove_the_bias_of_an_informative_design():
    census, random = clustered(areas=60, psus=20, sd_v=0)[1], np.random.default_rng(0)
    chance = np.where(census["ill"] == 1, 0.36, 0.12)
    sample = census.assign(w=1 / chance)[random.random(len(census)) < chance]
    survey, population = (
        db.Survey(sample, area="area", weights="w"),
        db.Population(census, area="area"),
    )
    truth = census.groupby("area")["ill"].mean()
    with pytest.warns(db.EstimationWarning, match="informative.*weighting='pseudo'"):
        plain = eblup.Multilevel(FORMULA, "binomial").fit(survey, population).table
    table = eblup.Multilevel(FORMULA, "binomial", weighting="pseudo").fit(survey, population).table
    assert (plain["estimate"] - truth).mean() > 0.15
    assert abs((table["estimate"] - truth).mean()) < 0.02
    assert truth.between(table["lower"], table["upper"]).mean() > 0.9


def test_informative_weights_are_named_also_with_an_exposure():
    census, random = clustered(areas=40, sd_v=0)[1], np.random.default_rng(0)
    chance = np.where(census["passed"] > census["t"] * 0.3, 0.45, 0.1)
    sample = census.assign(w=1 / chance)[random.random(len(census)) < chance]
    options = {"exposure": "t", "clusters": False, "adapt": False}
    with pytest.warns(db.EstimationWarning, match="informative.*weighting='pseudo'"):
        plain = fit("passed ~ x", "binomial", sample, census, **options).table
    table = fit("passed ~ x", "binomial", sample, census, weighting="pseudo", **options).table
    sums = census.groupby("area")[["passed", "t"]].sum()
    biases = [(t["estimate"] - sums["passed"] / sums["t"]).mean() for t in (plain, table)]
    assert abs(biases[1]) < biases[0] / 5


def test_a_likelihood_without_a_maximum_gives_a_warning_and_its_remedy_works():
    family, sample, census = hard_problem(192)
    with pytest.warns(db.EstimationWarning) as caught:
        result = fit("y ~ x", family, sample, census, method="ml")
    assert any("only a penalty keeps their variance finite" in str(w.message) for w in caught)
    assert result.table["estimate"].between(0, 1).all()
    assert outcome_of(family, sample, census, "bayes") == "sound"


@pytest.mark.parametrize("seed", [1, 6, 7, 10])
def test_a_psu_variance_of_0_gives_the_fit_without_psus(seed):
    tables, options = clustered(seed, areas=8, sd_v=0, sd_u=0.8), {"exposure": "t", "method": "ml"}
    with pytest.warns(db.EstimationWarning, match="sigma2_psu was estimated at 0"):
        result = fit("visits ~ x", "poisson", *tables, **options)
    plain = fit("visits ~ x", "poisson", *tables, clusters=False, **options)
    assert_allclose(result.table["estimate"], plain.table["estimate"], rtol=0.003)


@pytest.mark.parametrize("at_once", [1, 10**6])
def test_a_curve_is_added_when_a_line_would_ruin_the_counts(at_once, monkeypatch):
    monkeypatch.setattr("eblup.models.multilevel.trials._VALUES_AT_ONCE", at_once)
    random, census = np.random.default_rng(0), clustered(areas=30, psus=20)[1]
    census["ill"] = random.geometric(0.55, len(census)) - 1
    census["visits"] = random.poisson(np.where(census["ill"] > 0, 1.5, 0.05))
    sample, truth = census[::8].assign(w=8.0), census.groupby("area")["visits"].mean()
    with pytest.warns(db.EstimationWarning, match="calls for a curve in 'ill'.*adapt=False"):
        curved = fit("visits ~ ill", "poisson", sample, census, clusters=False)
    plain = fit("visits ~ ill", "poisson", sample, census, clusters=False, adapt=False)
    assert curved.params.index.tolist() == ["Intercept", "ill"]
    errors = [(one.table["estimate"] - truth).abs().mean() for one in (curved, plain)]
    assert errors[0] < 0.8 * errors[1]
    concerns = [set(eblup.diagnose(one).tests.query("concern")["test"]) for one in (curved, plain)]
    assert "Calibration by fitted value" in concerns[1] - concerns[0]


def test_the_areas_means_are_added_when_they_matter():
    def with_context(table):
        return table.assign(y=table["y"] + 3 * CENSUS.groupby("area")["x"].transform("mean"))

    census = with_context(CENSUS)
    with pytest.warns(db.EstimationWarning, match="areas' means of the covariates"):
        found = fit("y ~ x", sample=with_context(SAMPLE), population=census)
    plain = fit("y ~ x", sample=with_context(SAMPLE), population=census, adapt=False)
    assert found.table["se"][19] < 0.6 * plain.table["se"][19]
    assert (
        found.table["lower"][19] < census.query("area == 19")["y"].mean() < found.table["upper"][19]
    )


@pytest.mark.parametrize(
    ("outcome", "simple", "wider"),
    [("claims", "poisson", "negative_binomial"), ("passed", "binomial", "beta_binomial")],
)
def test_overdispersion_is_found_and_its_remedy_works(outcome, simple, wider):
    options = {"exposure": "t", "draws": 400, "adapt": False}
    found = [eblup.diagnose(fit(f"{outcome} ~ x + sex", f, **options)) for f in (simple, wider)]
    tests = [one.tests.set_index("test")["concern"] for one in found]
    assert tests[0]["Overdispersion"]
    assert not tests[1][
        ["Overdispersion", "Quantile residuals", "Calibration by fitted value"]
    ].any()
    assert "Observed against expected rates" in found[1].figures()


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_separation_is_named(method):
    sample = SAMPLE.assign(ill=SAMPLE["ill"] * (SAMPLE["age"] != 5))
    with pytest.warns(db.EstimationWarning, match=r"separated.*'C\(age\)\[T.5\]':"):
        table = fit("ill ~ x + C(age)", "binomial", sample, method=method).table
    assert table["estimate"].mean() == pytest.approx(sample["ill"].mean(), abs=0.02)


@pytest.mark.parametrize("seed", [*range(16), 112])
def test_hard_problems_are_sound(seed):
    assert outcome_of(*hard_problem(seed), "bayes") == "sound"


MEANS = CENSUS.groupby("area").agg(x=("x", "mean"), N=("x", "size")).reset_index()


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("ill ~ (x | age)", "binomial", {}, r"random slope.*Write \(1 \| age\)"),
        ("ill ~ x + (1 + x || age)", "binomial", {}, "random slope"),
        ("ill ~ x * (1 | age)", "binomial", {}, "by '\\+' alone"),
        ("ill ~ (1 | log(x))", "binomial", {}, "name columns after the bar"),
        ("ill ~ (1 | w)", "binomial", {}, "one level in the sample"),
        ("ill ~ (1 | age)", "binomial", {"population": CENSUS[["area", "psu"]]}, "effect of 'age'"),
        ("visits ~ x", "binomial", {}, "neither 0 nor 1.*exposure="),
        ("visits ~ x", "binomial", {"exposure": "t"}, "above the trials in 't'"),
        ("y ~ x", "poisson", {}, "not a whole number"),
        ("ill - 1 ~ x", "poisson", {}, "negative, which a count cannot be"),
        ("ill ~ x", "beta_binomial", {}, "needs rows of several trials"),
        ("ill ~ x", "binomial", {"method": "reml"}, "for the normal family"),
        ("y ~ x", "normal", {"exposure": "t"}, "exposure= is for counts"),
        ("x ~ x", "normal", {}, "predict it exactly"),
        ("ill ~ x", "logit", {}, "not one of"),
        ("ill ~ x", "binomial", {"sample": SAMPLE[:24]}, "Only one area"),
        (
            "ill ~ x",
            "binomial",
            {"population": db.Population(MEANS, area="area", size="N")},
            "each unit's own covariates.*identical=True",
        ),
    ],
)
def test_refusals(formula, family, options, message):
    with pytest.raises(db.InputError, match=message):
        fit(formula, family, **options)


@pytest.mark.parametrize(
    ("text", "terms", "groupings"),
    [
        ("(1|a)", "1", [("a",)]),
        ("(1 | a) + x + (1 | `b c`:d) - 1", "x - 1", [("a",), ("b c", "d")]),
        ("(x + z)^2 + I (a | b) + C(g == '(1|a)')", "(x + z)^2 + I (a | b) + C(g == '(1|a)')", []),
    ],
)
def test_intercepts_are_split_off(text, terms, groupings):
    assert split_intercepts(text) == (terms, groupings)


def test_the_nested_error_model_names_this_one():
    sample, census = clustered(sd_v=1, level=-3, take=10)
    survey, population = (
        db.Survey(sample, area="area", psu="psu"),
        db.Population(census, area="area"),
    )
    with pytest.warns(db.EstimationWarning, match="The PSUs matter.*Multilevel"):
        eblup.NestedError("y ~ x").fit(survey, population)
    sample, census = clustered(sd_v=0, level=-3, take=10)
    survey = db.Survey(sample, area="area", psu="psu")
    assert eblup.NestedError("y ~ x").fit(survey, db.Population(census, area="area")).warnings == ()
    census["x"] -= 1.5 * (census["area"] == 19)
    with pytest.warns(db.EstimationWarning) as heard:
        eblup.NestedError("ill ~ x").fit(survey, db.Population(census, area="area"))
    assert any("Multilevel(formula, 'binomial')" in str(warning.message) for warning in heard)


def test_the_command_gives_what_python_gives(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SAMPLE.to_csv("sample.csv", index=False)
    CENSUS.to_csv("census.csv", index=False)
    formula = "passed ~ x + (1 | age)"
    options = "--population census.csv --area area --psu psu --family binomial --exposure t"
    outcome = CliRunner().invoke(
        app, ["multilevel", "sample.csv", "--formula", formula, *options.split()]
    )
    assert outcome.exit_code == 0, outcome.stderr
    expected = fit(formula, "binomial", exposure="t").table
    assert_allclose(pd.read_csv(io.StringIO(outcome.stdout))[COLUMNS], expected[COLUMNS], rtol=1e-6)


def test_cells_without_weights_suggest_the_size_of_a_psu_as_their_units_do():
    cells = SAMPLE.groupby(["area", "psu"], as_index=False).agg(
        ill=("ill", "sum"), n=("ill", "size")
    )
    population = db.Population(CENSUS[["area"]], area="area")
    for sample, exposure in ((SAMPLE, None), (cells, "n")):
        model = eblup.Multilevel("ill ~ 1", "binomial", exposure=exposure, draws=100)
        with pytest.warns(db.EstimationWarning, match="hold about 12 units"):
            model.fit(db.Survey(sample, area="area", psu="psu"), population)
