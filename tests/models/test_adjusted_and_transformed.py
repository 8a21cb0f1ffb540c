import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import minimize_scalar

import design_based as db
import eblup
from design_based.inputs.basis import Basis
from eblup.kernels.transforms import TRANSFORMS
from eblup.models.fay_herriot import kernel
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.fay_herriot.transformed import FittedTransformed
from tests.dense import MixedModel
from tests.problems import area_table, assert_same, design_matrix, fit_areas
from tests.synthetic import POPULATION, SAMPLE, fit_quietly, survey_of

ADJUSTED = ["amrl", "ampl", "amrl_yl", "ampl_yl"]
# For each transform: its inverse, its slope, and a typical θ.
SCALES = {
    "log": (np.exp, lambda y: 1 / y, 3.0),
    "arcsin": (lambda t: np.sin(t) ** 2, lambda p: 0.5 / (p - p * p) ** 0.5, 0.5),
    "logit": (special.expit, lambda p: 1 / (p - p * p), -2.0),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:A bias correction")
@pytest.mark.parametrize("shrink", [1, 0.05])
@pytest.mark.parametrize("method", ADJUSTED)
def test_adjusted_likelihoods_equal_the_dense_ones(method, shrink):
    table = area_table()
    table["y"] *= shrink  # which puts REML at 0
    seen, x, restricted = table["y"].notna().values, design_matrix(table, "x"), "amrl" in method
    v, z = table["v"][seen].values, np.eye(len(table))[seen]
    model = MixedModel(x[seen], table["y"][seen].values, z, [z @ z.T], np.diag(v))

    def loss(log_a):
        a = np.exp(log_a)
        factor = np.log(np.arctan(np.sum(a / (a + v)))) / len(v) if "yl" in method else log_a
        return -model.llf([a], restricted) - factor

    theta = np.exp([minimize_scalar(loss, (-3, 0), tol=1e-12).x])
    covariance = np.linalg.inv(model.information(theta))
    bias = (not restricted) * model.ml_bias(theta) + ("yl" not in method) * covariance[0] / theta
    g, fit = model.mse_terms(theta, covariance, bias, x), fit_areas(table, method=method)
    assert_allclose(fit.variance_components["sigma2_u"], theta, rtol=1e-5)
    assert_allclose(fit.table["estimate"], model.prediction(theta, x), rtol=1e-6)
    for name, term in g.items():
        assert_allclose(fit.table[name], term, rtol=2e-5, atol=1e-12)
    assert (fit.table["mse"] > 0).all()


@pytest.mark.parametrize("method", ADJUSTED)
def test_adjusted_likelihoods_converge_above_0_on_hard_problems(method):
    random = np.random.default_rng(1)
    psi = np.exp(random.normal(0, 3, (320, 8)))
    y = random.normal(size=psi.shape) * np.sqrt(psi + random.choice([0, 1, 1e4], (320, 1)))
    components = kernel.fit(np.full((8, 1), 8**-0.5), y, psi, method).components
    assert components.converged.all()
    assert (components.theta > 0).all()


def test_an_adjusted_likelihood_with_no_maximum_is_refused():
    with pytest.raises(db.InputError, match="amrl_yl"):
        fit_areas(area_table(areas=4, unsampled=()), "y ~ x", "amrl")


def on_both_scales(name):
    back, slope, typical = SCALES[name]
    inner = area_table()
    inner = inner.assign(y=typical + (inner["y"] - 17) / 25, v=inner["v"] / 625)
    y = back(inner["y"])
    return inner, inner.assign(y=y, v=inner["v"] / slope(y) ** 2)


def fit_transformed(table, name, back="corrected", **options):
    model = eblup.FayHerriot("y ~ x + g", transform=name, back_transform=back)
    return model.fit_areas(table, area="area", **(options or {"variance": "v"}))


@pytest.mark.parametrize("name", SCALES)
def test_a_transform_is_the_plain_model_taken_back(name):
    (inner, table), back = on_both_scales(name), SCALES[name][0]
    plain, fit = fit_areas(inner), fit_transformed(table, name)
    assert_allclose(fit.params, plain.params)
    for column in ("lower", "upper", "direct", "synthetic"):
        assert_allclose(fit.table[column], back(plain.table[column]), err_msg=column)
    assert_allclose(fit.table["direct_variance"], table["v"])
    naive = fit_transformed(table, name, "naive").table
    for area in (0, 3):
        law, row = stats.norm(*plain.table.loc[area, ["estimate", "se"]]), fit.table.loc[area]
        within = dict(zip(("lb", "ub"), law.interval(1 - 1e-13), strict=True))
        assert_allclose(row["estimate"], law.expect(back, **within), rtol=1e-8)
        for result in (row, naive.loc[area]):
            squared = law.expect(lambda t, at=result["estimate"]: (back(t) - at) ** 2, **within)
            assert_allclose(result["mse"], squared, rtol=law.var() if name == "log" else 1e-7)
    assert_allclose(naive["estimate"], back(plain.table["estimate"]))
    assert len(eblup.diagnose(fit).tests) > 2
    whole, sizes = {"sizes": table.set_index("area")["N"]}, table["N"] / table["N"].sum()
    assert eblup.aggregate(fit, None, **whole).table["mse"][0] > sizes**2 @ fit.table["mse"]


@pytest.mark.parametrize(("name", "sd"), [("log", 0.4), ("arcsin", 0.1), ("logit", 0.5)])
def test_the_correction_removes_the_bias_and_the_mse_is_the_true_one(name, sd):
    random, areas, (back, _, typical) = np.random.default_rng(0), 60, SCALES[name]
    theta = random.normal(typical, sd, (4000, areas))
    y, psi = random.normal(theta, sd), np.full(theta.shape, sd**2)
    y[:, :10] = np.nan
    basis = Basis.of(np.ones((areas, 1)), ["Intercept"], "areas")
    inner = FittedFayHerriot(basis, np.ones((areas, 1)) @ basis.transform, y, psi, "moments")
    fit, naive = (FittedTransformed(inner, TRANSFORMS[name], flag) for flag in (False, True))
    errors, mse = fit.estimate - back(theta), fit.analytic_error().mse
    for group in (slice(10), slice(10, None)):
        naive_bias = (naive.estimate - back(theta))[:, group].mean()
        assert abs(errors[:, group].mean()) < abs(naive_bias) / 4
        assert_allclose(mse[:, group].mean(), (errors[:, group] ** 2).mean(), rtol=0.1)


@pytest.mark.parametrize("name", SCALES)
def test_the_bootstrap_works_on_the_original_scale(name):
    table, bootstrap = on_both_scales(name)[1], eblup.ParametricBootstrap(2000, seed=1)
    drawn = fit_transformed(table, name, variance="v", mse=bootstrap).table["mse"]
    assert_allclose((drawn / fit_transformed(table, name).table["mse"]).mean(), 1, atol=0.1)


def test_effective_sizes_admit_a_proportion_of_0():
    inner, table = on_both_scales("arcsin")
    table["size"] = 1 / (4 * inner["v"])
    by_size = fit_transformed(table, "arcsin", effective_n="size")
    assert_same(by_size, fit_transformed(table, "arcsin"))
    table.loc[0, "y"] = 0
    with pytest.raises(db.InputError, match="effective_n="):
        fit_transformed(table, "arcsin")
    row = fit_transformed(table, "arcsin", effective_n="size").table.iloc[0]
    assert 0 <= row["lower"] < row["estimate"] < row["upper"]
    with pytest.raises(db.InputError, match="goes with transform='arcsin'"):
        fit_transformed(table, None, effective_n="size")


@pytest.mark.parametrize(("name", "value"), [("log", 0), ("arcsin", 35), ("logit", 1)])
def test_a_value_outside_the_domain_is_refused(name, value):
    table = on_both_scales(name)[1]
    table.loc[5, "y"] = value
    with pytest.raises(db.InputError, match="arcsin"):
        fit_transformed(table, name)


@pytest.mark.parametrize("name", SCALES)
def test_a_survey_gives_what_its_direct_estimates_give(name):
    survey = survey_of(SAMPLE)
    model = eblup.FayHerriot("poor ~ 1", "amrl_yl", name, smooth=False)
    direct = fit_quietly(db.Direct("poor"), survey, POPULATION).table
    expected = model.fit_areas(direct.rename(columns={"estimate": "poor"}), area="area", se="se")
    assert_same(fit_quietly(model, survey, POPULATION), expected)


def test_from_a_survey_only_the_arcsin_takes_an_area_of_zeros():
    survey = survey_of(SAMPLE.assign(poor=SAMPLE["poor"] * (SAMPLE["area"] != "c")))
    table = fit_quietly(eblup.FayHerriot("poor ~ 1", transform="arcsin"), survey, POPULATION).table
    assert pd.notna(table["se"]).all()
    assert table["estimate"][2] > 0
    with pytest.raises(db.InputError, match="areas 'c' are not strictly"):
        eblup.FayHerriot("poor ~ 1", transform="logit").fit(survey, POPULATION)


@pytest.mark.parametrize(("name", "p", "n"), [("arcsin", 0.05, 20), ("log", 0.15, 60)])
def test_a_transform_that_biases_noisy_proportions_is_warned_about(name, p, n):
    y = np.random.default_rng(0).binomial(n, p, 200) / n
    table = pd.DataFrame({"area": range(200), "y": y, "n": n, "v": y * (1 - y) / n})
    spread = {"effective_n": "n"} if name == "arcsin" else {"variance": "v"}
    with pytest.warns(db.EstimationWarning) as caught:
        fit = eblup.FayHerriot("y ~ 1", transform=name).fit_areas(table, area="area", **spread)
    assert abs(fit.table["estimate"].mean() / p - 1) > 0.05
    assert any("probably biased" in str(warning.message) for warning in caught)
    assert any("cases" in message for message in fit.warnings) == (name == "arcsin")


def test_a_small_area_keeps_its_variance_under_the_log():
    y = np.exp(np.linspace(2, 18, 12))
    table = pd.DataFrame({"area": range(12), "y": y, "v": (0.3 * y) ** 2})
    fit = eblup.FayHerriot("y ~ 1", transform="log").fit_areas(table, area="area", variance="v")
    assert_allclose(fit.table["cv"], 0.3, rtol=0.01)


def test_a_benchmarked_proportion_above_1_is_flagged():
    y, n = [0.99, 0.98, 1, 0.9, 0.97, 0.95], [10, 50, 40, 30, 100, 60]
    table = pd.DataFrame({"area": range(6), "y": y, "n": n, "N": 1000})
    model = eblup.FayHerriot("y ~ 1", transform="arcsin")
    with pytest.warns(db.EstimationWarning):
        moved = eblup.benchmark(
            model.fit_areas(table, area="area", effective_n="n", size="N"), 0.99
        )
    assert (moved.table["flag"].str.contains("out_of_range") == (moved.table["estimate"] > 1)).all()
    assert moved.table["estimate"].max() > 1 >= moved.table["upper"].max()
