import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from design_based.inputs.labels import read_labels
from design_based.inputs.table import Table
from eblup.jobs.run import run_job
from eblup.models.core.periods import places_in_time
from eblup.models.spatial.fitted import FittedSpatial
from eblup.models.spatial.kernel import intervals
from tests.dense_spatial import Dense, sampling_covariance
from tests.models.spatial_cases import BORDERS, PANEL, W, fit_table
from tests.synthetic import POPULATION, SAMPLE, survey_of

R = pd.read_csv(Path(__file__).with_name("r_spatial.csv"), index_col="case")
R_CORRELATED = pd.read_csv(Path(__file__).with_name("r_correlated.csv"), index_col="case")
MODEL = eblup.SpatioTemporalFayHerriot("y ~ x", BORDERS)
# Area 5 has no sample, two more cells have none, two are absent, and so is a whole period.
GAPPY = PANEL.assign(y=PANEL["y"].mask(PANEL.index.isin([1, 15, 16, 17, 30])))
GAPPY = GAPPY.drop([8, 21]).replace({"time": {2: 3}}).sample(frac=1, random_state=0)


@pytest.mark.parametrize("effects", ["independent", "ar1"])
def test_it_agrees_with_r(effects):
    result = fit_table(
        eblup.SpatioTemporalFayHerriot("y ~ x", BORDERS, time_effects=effects), PANEL
    )
    assert_allclose(result.table["estimate"], R.loc[effects, "estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "effects"), [("spacetime_s", "independent"), ("spacetime_st", "ar1")]
)
def test_it_agrees_with_r_on_its_own_panel(reference, case, effects):
    links, fit = reference.data("spacetime_links"), reference.json("fits")[case]
    model = eblup.SpatioTemporalFayHerriot("Y ~ X1 + X2", links, time_effects=effects)
    result = model.fit_areas(reference.data("spacetime"), area="Area", time="Time", variance="Var")
    expected = reference.expected(case)
    assert_allclose(result.table[expected.columns], expected, rtol=1e-6)
    assert_allclose(
        *(list(d.values()) for d in (result.variance_components, fit["components"])), 1e-6
    )
    assert_allclose(result.params, fit["params"], rtol=1e-6)


@pytest.mark.parametrize(
    ("neighbours", "method", "effects", "by_lag"),
    [
        (BORDERS, "reml", "ar1", None),
        (BORDERS, "ml", "independent", None),
        (None, "ml", "ar1", None),
        (BORDERS, "reml", "ar1", [0.5, 0.3]),
        (BORDERS, "ml", "independent", [0.5, 0.3]),
    ],
)
def test_a_panel_with_gaps_follows_the_dense_formulas(neighbours, method, effects, by_lag):
    table = GAPPY.assign(v=GAPPY["v"].mask(GAPPY.index == 40, 0))
    model = eblup.SpatioTemporalFayHerriot("y ~ x", neighbours, method, time_effects=effects)
    result = fit_table(model, table, error_correlation=by_lag)
    dense = Dense(table, W, method == "reml", by_lag or ())
    names, found = ("sigma2_u", "rho", "sigma2_time", "rho_time"), result.variance_components
    theta, estimated = [found.get(name, 0) for name in names], [name in found for name in names]
    assert estimated == [True, neighbours is not None, True, effects == "ar1"]
    assert dense.deviance(theta) < dense.least_deviance(estimated, [0.4]) + 1e-7
    expected = dense.results(theta, np.flatnonzero(estimated))
    expected["correction"] = expected["bias"]
    for name in ("estimate", "gamma", "g1", "g2", "g3", "correction"):
        assert_allclose(result.table[name], expected[name], rtol=1e-5, atol=1e-7, err_msg=name)
    assert result.llf == pytest.approx(expected["llf"], rel=1e-9)
    assert result.table[["area", "time"]].equals(table[["area", "time"]].reset_index(drop=True))

    evidence, loadings = result._evidence, result._shared_error["loadings"]
    squares = np.nansum(evidence["residual"] ** 2 / evidence["residual_variance"])
    assert squares == pytest.approx(dense.y @ dense.parts(theta)[3] @ dense.y)
    apart = dense.area[:, None] != dense.area
    assert_allclose((loadings @ loadings.T)[apart], expected["errors"][apart], atol=1e-9)
    within = by_period(expected["errors"] + expected["from_theta"], table)
    assert_allclose(result._shared_error["within_area"], within, rtol=1e-5, atol=1e-7)


def test_the_intervals_count_the_whole_of_g3():
    result, dense = fit_table(MODEL, GAPPY), Dense(GAPPY, W)
    theta, table = np.array(list(result.variance_components.values())), result.table
    psi = np.where(dense.seen, dense.v, np.inf)

    def pieces(t):
        """Each row's g1 + g2, then the weights of its prediction from the other rows."""
        h, s, q, p, _ = dense.parts(t)
        e, weights = np.eye(len(h)) - h @ s, dense.x @ q @ dense.x.T @ s + h @ p
        own = weights.diagonal()
        others = (weights - np.diag(own)) / (1 - own[:, None])
        return np.column_stack([np.diag(e @ h + e @ dense.x @ q @ dense.x.T @ e.T), others])

    def slopes(function):
        return (
            np.array([function(theta + d) - function(theta - d) for d in 1e-5 * np.eye(4)]) / 2e-5
        )

    (h, s, q, p, _), hs, moved = dense.parts(theta), slopes(dense.h), slopes(pieces)
    j = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in hs] for b in hs])
    doubt = np.einsum("ij,ia,ja->a", j, moved[..., 0], moved[..., 0])
    others = np.einsum("ij,iab,jab->a", j, moved[..., 1:] @ (h + dense.psi), moved[..., 1:])
    residual = dense.y - table["estimate"].to_numpy()
    rows = intervals.Rows(residual, psi, *table[["g1", "g2", "g3"]].to_numpy().T, 0 * doubt, doubt)
    borrowed = np.where(dense.seen, dense.v * p.diagonal(), 1)
    assert_allclose(intervals.borrowed_g3(rows), borrowed**2 * others, rtol=1e-5)
    # The fit's doubt is at least that of the variance of independent effects.
    f = np.eye(len(h)) - dense.x @ q @ dense.x.T @ s - h @ p
    rows = rows._replace(doubt=np.maximum(doubt, 2 * (f**2).sum(axis=1) ** 2 / (p**2).sum()))
    limits = table[["lower", "upper"]].sub(table["estimate"], axis=0).T
    assert_allclose(limits, intervals.about_estimates(rows, dense.seen.sum() - 2, 0.95), rtol=1e-5)
    # A row whose own variance is certain has the normal interval, with g3 twice in its MSE.
    sure = rows._replace(doubt=np.where(dense.seen, doubt, 1e-10))
    reach = intervals.about_estimates(sure, 39, 0.95)[1]
    assert_allclose(reach[~dense.seen], 1.959964 * table["se"][~dense.seen], rtol=1e-4)


def by_period(covariance, table):
    """Each row's entries for its own area, with a column for each of the sorted periods."""
    rows = table.assign(row=range(len(table))).pivot(index="area", columns="time", values="row")
    rows = rows.loc[table["area"]].fillna(-1).to_numpy(int)
    return np.where(rows < 0, np.nan, np.take_along_axis(covariance, rows, axis=1))


@pytest.mark.parametrize("mse", ["analytic", None, eblup.ParametricBootstrap(2, seed=1)])
def test_the_covariance_over_time_is_in_the_units_of_the_reported_mse(mse, tmp_path):
    means = fit_table(MODEL, GAPPY)
    names = GAPPY["time"].map({0: "May", 1: "Jun", 3: "Aug"})
    months = pd.Categorical(names, ["May", "Jun", "Jul", "Aug"], ordered=True)
    table = GAPPY.assign(time=months, N=np.arange(len(GAPPY)) + 10.0)
    eblup.save(fit_table(MODEL, table, target="total", size="N", mse=mse), tmp_path / "fit.eblup")
    totals = eblup.load(tmp_path / "fit.eblup")
    factor = np.sqrt(totals.table["mse"] / means.table["mse"]) if mse else table["N"]
    expected = means._shared_error["within_area"] * by_period(np.outer(factor, factor), GAPPY)
    # The result holds the months as text, which sorts as Aug, Jun, May.
    assert_allclose(totals._shared_error["within_area"], expected[:, ::-1], rtol=1e-9)


def test_the_bootstrap_is_near_the_analytic_mse():
    # The unsampled cells' covariates lie far out, so the error of β is most of their MSE.
    unsampled = GAPPY["y"].isna().to_numpy()
    more = np.random.default_rng(0).standard_normal((5, len(GAPPY))) * np.where(unsampled, 4, 1)
    panel = GAPPY.assign(**dict(zip("abcde", more, strict=True)))
    model = eblup.SpatioTemporalFayHerriot("y ~ x + a + b + c + d + e", BORDERS)
    table = fit_table(model, panel, mse=eblup.ParametricBootstrap(30, seed=1)).table
    ratio = table["mse"] / table.eval("g1 + g2 + g3")
    assert ratio[~unsampled].mean() == pytest.approx(1, abs=0.15)
    assert ratio[unsampled].mean() == pytest.approx(1, abs=0.35)  # of five cells
    assert (table["mse"] / table["g1"])[unsampled].mean() > 2


@pytest.mark.parametrize("case", R_CORRELATED.index.unique())
def test_correlated_errors_agree_with_r(case):
    peer, method, effects = case.split()
    model = eblup.SpatioTemporalFayHerriot("y ~ x", None, method, time_effects=effects)
    table = PANEL.eval("y = y + (area % 3 - 1) * (time - 1) * 1.5 + 1.5 * (area % 4)")
    table = table if peer == "sae2" else table.drop([8, 21])
    result = fit_table(model, table, error_correlation=[0.4, 0.15])
    found = {"estimate": result.table["estimate"], "g1": result.table["g1"]}
    found |= {"g2": result.table["g2"], "beta": result.params, "se": result.bse}
    found["theta"] = list(result.variance_components.values())
    for name, expected in R_CORRELATED.loc[case].groupby("name")["value"]:
        assert_allclose(found[name], expected, rtol=1e-5, err_msg=name)
    assert result.estimator.endswith("with error_correlation=[0.4, 0.15]")


def test_the_bootstrap_draws_correlated_errors(monkeypatch):
    drawn, refitted = [], FittedSpatial.refitted

    def spy(self, member, shocks, errors, in_time):
        drawn.append(errors)
        return refitted(self, member, shocks[:1], errors[:1], in_time[:1])

    monkeypatch.setattr(FittedSpatial, "refitted", spy)

    class Drawing(eblup.ParametricBootstrap):
        def model_error(self, fitted):
            fitted.simulation(0, 1).draw(range(20_000))
            return fitted.analytic_error()

    fit_table(MODEL, GAPPY, error_correlation=[0.6, 0.3], mse=Drawing())
    expected = sampling_covariance(GAPPY.assign(v=1.0), [0.6, 0.3])
    assert_allclose(np.cov(drawn[0].T), expected, atol=0.04)


@pytest.mark.usefixtures("no_charts")
def test_a_job_takes_error_correlation_for_the_table_or_for_an_estimate(tmp_path):
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    job, place = tmp_path / "job.toml", 'output = "out"\n'
    table = 'file = "panel.csv"\narea = "area"\n'
    areas = f'[areas]\n{table}time = "time"\nvariance = "v"\nerror_correlation = [0.4]\n'
    model = 'type = "SpatioTemporalFayHerriot"\nformula = "y ~ x"\n'
    own = f"[estimates.own]\n{model}error_correlation = [0.2, 0.1]\n"
    job.write_text(f"{place}{areas}[estimates.shared]\n{model}{own}")
    with warnings.catch_warnings(action="ignore", category=db.EstimationWarning):
        found = run_job(job).results
    for name, by_lag in (("shared", [0.4]), ("own", [0.2, 0.1])):
        expected = fit_table(
            eblup.SpatioTemporalFayHerriot("y ~ x"), PANEL, error_correlation=by_lag
        )
        assert_allclose(found[name].table["estimate"], expected.table["estimate"])
    job.write_text(f"{place}[sample]\n{table}{own}")
    with pytest.raises(db.InputError, match=r"goes with a table of \[areas\]"):
        run_job(job)


def test_time_effects_of_variance_0_are_warned_about():
    level = PANEL.groupby("area")["y"].transform("mean")
    result = fit_table(MODEL, PANEL.assign(y=level + PANEL["x"]))
    assert result.variance_components["sigma2_time"] == result.variance_components["rho_time"] == 0
    assert any("sigma2_time was estimated at 0" in note for note in result.warnings)


def test_a_saved_panel_can_be_diagnosed(tmp_path):
    eblup.save(fit_table(MODEL, GAPPY), tmp_path / "fit.eblup")
    tests = eblup.diagnose(eblup.load(tmp_path / "fit.eblup"), neighbours=BORDERS).tests
    assert tests.set_index("test").loc["Moran's I", "pvalue"] > 0.1


def places(values):
    table = Table.of(pd.DataFrame({"t": values}), "the table")
    periods = read_labels(table, ["t"])
    found, notes = places_in_time(table, "t", periods)
    return found[periods.codes].tolist(), notes


@pytest.mark.parametrize(
    "values",
    [
        [2010, 2015, 2025],
        ["9", "10", "12"],
        [2020.25, 2020.5, 2021],
        ["2020Q4", "2021Q1", "2021Q3"],
        ["2020-12", "2021-01", "2021-03"],
        pd.to_datetime(["2021-01-31", "2021-02-28", "2021-04-30"]),
        pd.to_datetime(["2021-01-25", "2021-02-01", "2021-02-15"]),
        pd.PeriodIndex(["2020-12", "2021-01", "2021-03"], freq="M"),
        pd.Categorical(["May", "Jun", "Aug"], ["May", "Jun", "Jul", "Aug"], ordered=True),
    ],
)
def test_periods_keep_their_distances(values):
    found, notes = places(values)
    assert found == [0, 1, 3]
    assert "2 steps apart" in notes[0]


@pytest.mark.parametrize("values", [["May", "Jun", "Aug"], ["1", "01", "2"], [0, 1, 2.4]])
def test_periods_without_a_plain_order_are_refused(values):
    with pytest.raises(db.InputError, match="periods"):
        places(values)


def test_what_cannot_be_fitted_is_refused():
    long = pd.DataFrame({"area": 0, "time": range(1500), "v": 1.0}).eval("y = time").eval("x = y")
    for table, options, message in [
        (PANEL[PANEL["time"] < 2], {}, "in 3 if they are 'ar1'"),
        (PANEL.assign(time=PANEL.eval("2 * time + area % 2")), {}, "sign of rho_time"),
        (pd.concat([PANEL, PANEL[:1]]), {}, "one row for each area and period"),
        (PANEL, {"time": "area"}, "not in area="),
        (PANEL, {"mse": db.Jackknife()}, "resamples units"),
        (PANEL, {"error_correlation": [0.9]}, "impossible over these 3 periods"),
        (long, {}, "1,500 periods are too many"),
    ]:
        with pytest.raises(db.InputError, match=message):
            fit_table(MODEL, table, **options)
    with pytest.raises(db.InputError, match="a level of its own"):
        fit_table(eblup.SpatioTemporalFayHerriot("y ~ C(area)"), PANEL)
    with pytest.raises(db.InputError, match="fit_areas"):
        MODEL.fit(survey_of(SAMPLE), POPULATION)
