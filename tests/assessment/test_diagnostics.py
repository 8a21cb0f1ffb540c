import io
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.outliers_influence import variance_inflation_factor

import design_based as db
import eblup
from benchmarks.diagnostics import area_level, clustered, rates, ring, unit_level
from eblup.assessment.residuals import AreaResiduals
from eblup.models.core.neighbours import read_neighbours
from tests.synthetic import POPULATION, SAMPLE, fit_quietly, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")

RANDOM = np.random.RandomState(0)
AREAS = pd.DataFrame({"area": range(30), "x": np.sin(np.arange(30) / 4), "v": 1.0, "n": 5})
AREAS["z"] = AREAS["x"] + RANDOM.normal(0, 0.5, 30)
AREAS["y"] = 20 + 2 * AREAS["x"] + RANDOM.normal(0, 2, 30)
SURVEY = survey_of(SAMPLE)
DIRECT = fit_quietly(db.Direct("y"), SURVEY, POPULATION)
COMPARISONS = ["Bias regression", "Goodness of fit", "Interval overlap", "Calibration", "CV gained"]


def fit(areas=AREAS, formula="y ~ x + z", **options):
    return eblup.FayHerriot(formula).fit_areas(areas, area="area", variance="v", n="n", **options)


def rows(*inputs, **options):
    return eblup.diagnose(*inputs, **options).tests.set_index("test")


def test_with_equal_variances_the_checks_are_those_of_least_squares():
    found, x = eblup.diagnose(fit()), sm.add_constant(AREAS[["x", "z"]])
    tests, ols = found.tests.set_index("test"), sm.OLS(AREAS["y"], x).fit()
    influence = ols.get_influence()
    shapiro = stats.shapiro(influence.resid_studentized_internal)
    assert_allclose(tests["pvalue"]["Normal area effects"], shapiro.pvalue)
    assert_allclose(tests["pvalue"]["Outlying area"], ols.outlier_test()["bonf(p)"].min())
    table = found.tables["Influential areas"]
    assert_allclose(table["cook"], influence.cooks_distance[0][table["area"]])
    assert_allclose(table["residual"], influence.resid_studentized_internal[table["area"]])
    vif = [variance_inflation_factor(x.to_numpy(), j) for j in (1, 2)]
    assert_allclose(found.tables["Variance inflation"]["vif"], vif)
    wider = sm.OLS(AREAS["y"], x.assign(square=ols.fittedvalues**2)).fit()
    assert_allclose(tests["statistic"]["Linearity"] ** 2, (ols.ssr - wider.ssr) / ols.scale)


def test_even_spread_is_the_test_of_breusch_and_pagan():
    result = fit(AREAS.assign(v=np.linspace(0.5, 3, 30)))
    own = AreaResiduals.of(result._evidence, AREAS.index)
    ranks = sm.add_constant(stats.rankdata([own.fitted, own.variance], axis=1).T)
    found = rows(result).loc["Even spread", ["statistic", "pvalue"]]
    assert_allclose(found.tolist(), het_breuschpagan(own.standardised, ranks)[:2])


def test_morans_i_against_the_dense_formula_with_an_island_and_an_unsampled_area():
    areas = AREAS.assign(y=AREAS["y"].mask(AREAS.index == 29))
    neighbours = ring(30).query("area != 3 and neighbour != 3")
    row = rows(fit(areas), neighbours=neighbours).loc["Moran's I"]
    w = read_neighbours(neighbours, AREAS.index).toarray()[:29, :29] > 0
    w = w / np.maximum(w.sum(axis=1, keepdims=True), 1)
    x = sm.add_constant(AREAS[["x", "z"]][:29]).to_numpy()
    m = np.eye(29) - x @ np.linalg.pinv(x)
    e, mw, scale = m @ AREAS["y"][:29], m @ w, 29 / w.sum()
    moran, mean = scale * (e @ w @ e) / (e @ e), scale * np.trace(mw) / 26
    square = scale**2 * (np.trace(mw @ m @ w.T + mw @ mw) + np.trace(mw) ** 2) / (26 * 28)
    pvalue = 2 * stats.norm.sf(abs(moran - mean) / np.sqrt(square - mean**2))
    assert_allclose([row["statistic"], row["pvalue"]], [moran, pvalue])


def test_browns_checks_as_published():
    table = fit().table
    table = table.assign(estimate=table["estimate"] + 2.5)
    tests = rows(replace(fit(), table=table))
    gap, s, big = table["estimate"] - table["direct"], table["se"], table["direct_variance"] ** 0.5
    line = sm.OLS(table["direct"], sm.add_constant(table["estimate"])).fit(cov_type="HC3")
    z = 1.959964 * np.sqrt(1 + (s / big) ** 2) / (1 + s / big)
    apart = (gap.abs() > z * (s + big)).sum()
    wald, total = (gap**2 / (s**2 + big**2)).sum(), gap.sum() / np.sqrt(30)
    expected = [
        (line.params["estimate"], line.f_test("const = 0, estimate = 1").pvalue),
        (wald, stats.chi2.sf(wald, 30)),
        (apart / 30, stats.binomtest(apart, 30, alternative="greater", p=0.05).pvalue),
        (total, 2 * stats.norm.sf(total)),
    ]
    assert apart > 0
    assert_allclose(tests.loc[COMPARISONS[:4], ["statistic", "pvalue"]], expected, rtol=1e-6)


def test_concerns_are_rare_under_the_model_though_the_published_regression_is_not():
    found = rates(area_level, 60, None, 40)
    assert found.pop("Bias regression, p-value alone") > 0.8
    assert found.max() <= 0.15


def test_direct_variances_from_two_psus_do_not_fail_a_sound_model():
    assert rates(clustered, 60, None, 5)[COMPARISONS].max() == 0


@pytest.mark.parametrize(
    ("draw", "fault", "tests"),
    [
        (area_level, "skewed", ["Normal area effects"]),
        (area_level, "outlier", ["Outlying area"]),
        (area_level, "uneven", ["Even spread"]),
        (area_level, "curved", ["Linearity"]),
        (area_level, "spatial", ["Moran's I"]),
        (area_level, "shifted", ["Bias regression", "Calibration"]),
        (area_level, "noisy", ["Goodness of fit", "Interval overlap"]),
        (unit_level, "skewed units", ["Normal unit errors"]),
        (unit_level, "mismeasured", ["Covariate means"]),
    ],
)
def test_faults_are_found(draw, fault, tests):
    assert (rates(draw, 64, fault, 5)[tests] >= 0.6).all()


def test_any_estimates_get_the_comparisons_and_a_note_on_the_rest():
    synthetic = fit_quietly(db.Synthetic("y", "sex"), SURVEY, POPULATION)
    assert rows(synthetic, DIRECT).index.tolist() == COMPARISONS
    assert "leaves out any bias" in rows(synthetic, DIRECT)["reading"]["CV gained"]
    assert set(rows(replace(fit(), _evidence={})).index) == {*COMPARISONS, "Shrinkage"}
    bare = eblup.diagnose(synthetic)
    assert (len(bare.tests), bare.tests["concern"].dtype, bare.figures()) == (0, bool, {})
    assert "pass direct=" in bare.summary()
    assert "nothing to compare" in eblup.diagnose(DIRECT, DIRECT).notes[0]


@pytest.mark.parametrize("model", [eblup.NestedError("y ~ z + sex"), eblup.FullerHarter("y", "z")])
def test_a_loaded_result_and_a_reordered_direct_give_the_same(model, tmp_path):
    result = fit_quietly(model, SURVEY, POPULATION)
    eblup.save(result, tmp_path / "result.zip")
    backwards = replace(DIRECT, table=DIRECT.table[5::-1])
    loaded = eblup.load(tmp_path / "result.zip")
    pd.testing.assert_frame_equal(rows(loaded, backwards), rows(result, DIRECT))


def test_the_outcomes_units_do_not_matter():
    scaled = AREAS.assign(y=AREAS["y"] * 1e-7, v=1e-14, x=AREAS["x"] * 1e6)
    found = [rows(fit(a), neighbours=ring(30))[["statistic", "pvalue"]] for a in (AREAS, scaled)]
    assert_allclose(*found, rtol=1e-5, atol=1e-9)


def test_an_area_with_its_own_coefficient_is_named():
    found = eblup.diagnose(fit(AREAS.assign(capital=AREAS.index == 7), "y ~ x + capital"))
    row = found.tests.set_index("test").loc["Influential areas"]
    assert row["concern"]
    assert "alone (7)" in row["reading"]
    assert found.tests["statistic"].notna().all()
    assert found.figures()["Influential areas"].axes[0].get_xlim()[1] < 2


def test_a_missing_intercept_is_not_taken_for_a_spatial_pattern():
    areas = AREAS.assign(x=RANDOM.normal(size=30), y=RANDOM.normal(20, 2, 30))
    tests = rows(fit(areas, "y ~ x - 1"), neighbours=ring(30))
    assert tests["concern"][["Centred area residuals", "Moran's I"]].tolist() == [True, False]


@pytest.mark.parametrize(
    ("areas", "formula", "options", "said"),
    [
        (AREAS[:4], "y ~ 1", {}, "need 5 sampled areas"),
        (AREAS, "y ~ 1", {"mse": None}, "leave out 30 areas"),
        (AREAS.assign(v=100), "y ~ 1", {}, "samples have no weight"),
        (AREAS.assign(y=AREAS["x"]), "y ~ x", {}, "does not fit exactly"),
        (AREAS.assign(v=(AREAS.index > 1) * 100), "y ~ x", {}, "leave out 2 areas"),
        (AREAS.assign(y=AREAS["y"].mask(AREAS["x"] < 0)), "y ~ x", {}, "lean on extrapolation"),
        (AREAS.assign(z=AREAS["x"] + AREAS["z"] / 99), "y ~ x + z", {}, "others ('x', 'z')"),
    ],
)
def test_awkward_fits_say_what_is_the_matter(areas, formula, options, said):
    result = fit(areas, formula, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = eblup.diagnose(result)
    assert said in " ".join([*found.notes, *found.tests["reading"]])
    assert found.tests["statistic"].notna().all()


def test_labels_stay_text_and_figures_stay_out_of_pyplot():
    found = eblup.diagnose(fit(AREAS.assign(area=[f"<b>$\\x{i}$" for i in range(30)])))
    before, figures = plt.get_fignums(), found.figures()
    assert plt.get_fignums() == before
    for title in ("Influential areas", "Area residuals against fitted values"):
        with plt.rc_context({"svg.fonttype": "none"}):
            figures[title].savefig(drawing := io.StringIO(), format="svg")
        assert "&lt;b&gt;$\\x" in drawing.getvalue()
    assert "<b>" not in found._repr_html_()
    assert [ax.get_title() for ax in found.plot().axes] == list(figures)
    plt.close()


@pytest.mark.parametrize(
    ("direct", "message"),
    [
        (db.Direct("y"), "takes results, not a Direct"),
        (replace(DIRECT, target="total"), "target='mean'"),
        (DIRECT, "in direct but not in the result"),
    ],
)
def test_refusals(direct, message):
    with pytest.raises(db.InputError, match=message):
        eblup.diagnose(fit(), direct)
