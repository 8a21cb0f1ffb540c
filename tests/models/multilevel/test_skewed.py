"""The gamma family, and a normal outcome whose variance is not constant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import design_based as db
from design_based.inputs.table import Table
from eblup.models.multilevel import model
from tests.models.multilevel.cases import CENSUS, SAMPLE, clustered, fit


def businesses(scale_effects, seed=0, **layout):
    """Synthetic amounts whose errors have a standard deviation in proportion to their size."""
    sample, census = clustered(seed, **layout)
    random = np.random.default_rng(seed)
    size = np.exp(census["x"]) + 1
    effects = sum(0.2 * random.normal(size=census[k].max() + 1)[census[k]] for k in ("area", "psu"))
    noise = effects * (size if scale_effects else 3) + 0.3 * size * random.normal(size=len(size))
    census = census.assign(size=size, amount=2 * size + noise)
    return census.loc[sample.index].assign(w=sample["w"]), census


@pytest.mark.parametrize("variance_model", ["~ log(size)", "power"])
def test_the_fit_and_its_predictions_are_those_of_the_dense_model(variance_model, monkeypatch):
    found, own = [], model.fit_scales
    monkeypatch.setattr(model, "fit_scales", lambda *a: found.append(own(*a)) or found[0])
    sample, census = businesses(variance_model == "power")
    options = {"method": "ml", "variance_model": variance_model}
    result = fit("amount ~ size", "normal", sample, census, **options)
    k = np.sqrt(found[0].squares(Table.of(census, "the census")))
    assert np.polyfit(np.log(census["size"]), np.log(k), 1)[0] == pytest.approx(1, abs=0.15)
    assert result.variance_params.iloc[-1] == pytest.approx(2, abs=0.3)
    assert_allclose(result.residuals["observed"], sample["amount"])
    assert_allclose(
        result.residuals.eval("residual / standardised"),
        k[sample.index] * result.variance_components["sigma2_e"] ** 0.5,
    )

    parts, seen = result.variance_components, sample.index
    same = {
        key: census[key].to_numpy()[:, None] == census[key].to_numpy() for key in ("area", "psu")
    }
    v = parts["sigma2_u"] * same["area"] + parts["sigma2_psu"] * same["psu"]
    v = v * (np.outer(k, k) if variance_model == "power" else 1) + np.diag(parts["sigma2_e"] * k**2)
    x, inverse = np.column_stack([np.ones(len(k)), census["size"]]), np.linalg.inv(v[seen][:, seen])
    beta = np.linalg.solve(x[seen].T @ inverse @ x[seen], x[seen].T @ inverse @ sample["amount"])
    gaps = sample["amount"].to_numpy() - x[seen] @ beta
    assert_allclose(result.params, beta, rtol=1e-6)
    llf = (np.linalg.slogdet(inverse / (2 * np.pi))[1] - gaps @ inverse @ gaps) / 2
    assert result.llf == pytest.approx(llf, abs=1e-6)
    means = np.eye(20)[census["area"]].T / 96
    assert_allclose(result.table["estimate"], means @ (x @ beta + v[:, seen] @ inverse @ gaps))

    posterior = fit(
        "amount ~ size", "normal", sample, census, variance_model=variance_model, adapt=False
    )
    gain = means @ v[:, seen] @ inverse
    d = means @ x - gain @ x[seen]
    mse = np.diag(
        means @ v @ means.T - gain @ v[seen] @ means.T + d @ result.cov_params.values @ d.T
    )
    # The posterior adds the error of the variances, which the dense MSE takes as known.
    excess = posterior.table["mse"] / mse
    assert 1 < excess.median() < 1.15
    assert excess.min() > 0.95


def test_effects_follow_the_variance_model_only_when_the_sample_shows_it():
    options = {"variance_model": "~ log(size)", "draws": 200}
    assert not fit("amount ~ size", "normal", *businesses(False, areas=40), **options).warnings
    with pytest.warns(db.EstimationWarning, match="effects grow with"):
        scaled = fit("amount ~ size", "normal", *businesses(True, areas=40), **options)
    parts = scaled.variance_components
    assert parts["sigma2_psu"] / parts["sigma2_e"] == pytest.approx((0.2 / 0.3) ** 2, rel=0.4)


def test_a_gamma_total_has_the_noise_of_the_outcomes_tail():
    # The errors are lognormal, with a variance of 1.72. The gamma likelihood finds about 0.9.
    sample, census = clustered(areas=60, psus=1, size=200, drawn=1, take=100)
    census["amount"] = np.exp(np.random.default_rng(0).normal(size=len(census)) - 0.5)
    sample = census.loc[sample.index].assign(w=2.0)
    result = fit("amount ~ 1", "gamma", sample, census, clusters=False, draws=1000)
    assert result.variance_components["dispersion"] < 1
    table = result.table[:-1]
    effects = result.variance_components["sigma2_u"] * (1 - table["gamma"]) / 4
    assert (table["mse"] - effects).mean() == pytest.approx(1.72 * 100 / 200**2, rel=0.15)


def test_a_gamma_outcome_of_0_is_refused_with_a_remedy_that_works():
    sample, census = (t.assign(spent=t["spent"] * (t.index != 3)) for t in (SAMPLE, CENSUS))
    with pytest.raises(db.InputError, match="not above 0.*variance_model='power'"):
        fit("spent ~ x", "gamma", sample, census)
    result = fit("spent ~ x", "normal", sample, census, variance_model="power", adapt=False)
    assert result.table["mse"].gt(0).all()


def test_a_variance_model_needs_the_normal_family_and_each_units_covariates():
    with pytest.raises(db.InputError, match="for the normal family"):
        fit("spent ~ x", "gamma", variance_model="power")
    with pytest.raises(db.InputError, match="no left side"):
        fit("y ~ x", variance_model="x")
    means = CENSUS.groupby("area").agg(x=("x", "mean"), N=("x", "size")).reset_index()
    with pytest.raises(db.InputError, match="each unit's own covariates"):
        fit("y ~ x", population=db.Population(means, area="area", size="N"), variance_model="power")
