"""Every exported model, and the manual's new one, through every tool that takes a model."""

import inspect
import json
from contextlib import contextmanager
from dataclasses import MISSING, fields
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import design_based as db
import eblup
from eblup.cli.commands import app
from eblup.models.core.model import Model
from tests.dense_spatial import lattice
from tests.test_docs import ROOT, examples

pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")


def documented():
    names = {"__name__": __name__}
    for example in examples(ROOT / "docs" / "architecture.md"):
        exec(example, names)
    return names["PoissonGamma"]


def is_model(value):
    return inspect.isclass(value) and issubclass(value, Model)


EXPORTED = {name: getattr(eblup, name) for name in eblup.__all__}
MODELS = {k: v for k, v in EXPORTED.items() if is_model(v)} | {"PoissonGamma": documented()}

# Options that give a model another kind of fit.
VARIANTS = {
    "robust areas": eblup.FayHerriot("y ~ x", robust=True),
    "robust units": eblup.NestedError("y ~ x", error_scale="size", robust=2.0),
    "two-fold": eblup.EmpiricalBest(
        "y ~ x", "gap", "line", clusters=True, variance_model="~ C(region)", weighting="pseudo"
    ),
    "relative line": eblup.EmpiricalBest("y ~ x", median_share=0.9, refit_threshold=True),
    "measured": eblup.FayHerriot("y ~ x", covariate_variances={"x": "x_var"}),
}

RANDOM = np.random.default_rng(4)
AREA, PSU = np.arange(960) // 60, np.arange(960) // 10
CENSUS = pd.DataFrame({"area": AREA, "psu": PSU, "region": AREA // 8, "size": 1 + PSU % 3})
CENSUS["x"] = RANDOM.uniform(1, 3, 960) + RANDOM.uniform(0, 1, 16)[AREA]
CENSUS["y"] = RANDOM.poisson(20 + 5 * CENSUS["x"] + RANDOM.normal(0, 4, 16)[AREA])
CENSUS["x_var"], CENSUS["line"] = 0.01, 30 + CENSUS["region"]
SAMPLE = CENSUS[(PSU % 3 == 0) & (CENSUS.index % 2 == 0)].assign(w=6.0)
SURVEY = db.Survey(SAMPLE, area="area", weights="w", psu="psu")
POPULATION, REGIONS = db.Population(CENSUS, area="area"), CENSUS.groupby("area")["region"].max()
PANEL = CENSUS.assign(time=PSU % 3).groupby(["area", "time"], as_index=False).mean()
PANEL = PANEL.assign(v=1.0, N=60, region=PANEL["area"] // 8)
BORDERS = lattice(4, 4)
BOOTSTRAP = eblup.ParametricBootstrap(12, seed=0)
# A value for each kind of option that a model can declare.
VALUES = {"formula": "y ~ x", "outcome": "y", "number": "x", "table": BORDERS}


def options_of(kind):
    required = [f.name for f in fields(kind) if f.default is MISSING]
    return {name: VALUES[kind._uses[name].kind] for name in required}


def is_of_panels(model):
    time = inspect.signature(getattr(model, "fit_areas", model.fit)).parameters.get("time")
    return time is not None and time.default is time.empty


def fit(model, **options):
    if is_of_panels(model):
        return model.fit_areas(PANEL, area="area", time="time", variance="v", size="N", **options)
    return model.fit(SURVEY, POPULATION, **options)


@cache
def result_of(model):
    """With the model's own MSE, or with the bootstrap that it asks for in place of one."""
    try:
        return fit(model)
    except db.InputError as error:
        if "no formula for its MSE. Use mse=ParametricBootstrap" not in str(error):
            raise
    return fit(model, mse=BOOTSTRAP)


@contextmanager
def refused_if(reason_holds, words):
    """The block is refused in these words if the reason holds, and else it must work."""
    if reason_holds:
        with pytest.raises(db.InputError, match=words):
            yield
    else:
        yield


@pytest.fixture(scope="module", params=[*MODELS, *VARIANTS])
def model(request):
    if request.param in VARIANTS:
        return VARIANTS[request.param]
    kind = MODELS[request.param]
    return kind(**options_of(kind))


def assert_sound(table):
    assert (table["mse"] > 0).all()
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()


def test_the_models_are_found():
    assert {"FayHerriot", "EmpiricalBest", "SpatioTemporalFayHerriot"} < set(MODELS)


def test_its_declared_options_exist(model):
    assert set(model._uses) <= {field.name for field in fields(model)}
    assert model._has_posterior == isinstance(result_of(model), eblup.BayesEstimates)


def test_bootstrap(model):
    with refused_if(model._has_posterior, "posterior variance already counts"):
        table, own = fit(model, mse=BOOTSTRAP).table, result_of(model).table
        assert_sound(table)
        assert_allclose(table["estimate"], own["estimate"])
        assert 0.5 < table["mse"].mean() / own["mse"].mean() < 2


def test_jackknife(model):
    with refused_if(is_of_panels(model), "resamples units, which a table of areas does not have"):
        table = fit(model, mse=db.Jackknife(groups=4)).table
        assert_allclose(table["estimate"], result_of(model).table["estimate"])
        assert table["mse"].mean() > 0


def test_study(model):
    with refused_if(is_of_panels(model), "fits a table of direct estimates"):
        design, options = db.MultiStage("psu", 48, take=4), {"replicates": 2, "mse": None}
        study = db.study(
            CENSUS, area="area", design=design, estimators={"m": model}, seed=1, **options
        )
        alone = model.fit(study.survey(1), POPULATION, mse=None).table["estimate"]
        found = study.estimates("m").query("replicate == 1")
        assert_allclose(found["estimate"], alone, rtol=1e-6, equal_nan=False)
        assert np.corrcoef(found["estimate"], found["truth"])[0, 1] > 0.7


def test_job(model, tmp_path, monkeypatch):
    name, expected = type(model).__name__, result_of(model)
    if name not in EXPORTED:
        monkeypatch.setattr(eblup, name, type(model), raising=False)
        monkeypatch.setattr(eblup, "__all__", [*eblup.__all__, name])
    for file, table in {"s": SAMPLE, "c": CENSUS, "p": PANEL, "borders": BORDERS}.items():
        table.to_parquet(tmp_path / f"{file}.parquet")
    lines = ['formats = ["csv"]']
    if is_of_panels(model):
        lines += ['areas = {file="p.parquet", area="area", time="time", variance="v", size="N"}']
    else:
        lines += ['sample = {file="s.parquet", area="area", weights="w", psu="psu"}']
        lines += ['population = {file="c.parquet"}']
    lines += ["[estimates.e]", f'type = "{name}"', 'aggregate = "region"']
    for field in fields(model):
        if (value := getattr(model, field.name)) is BORDERS:
            lines += [f'{field.name} = {{file="borders.parquet"}}']
        elif value != field.default:
            lines += [f"{field.name} = {json.dumps(value, separators=(',', '='))}"]
    if "12 replicates" in expected.mse_method:
        lines += ['mse = {type="ParametricBootstrap", replicates=12}']
    (tmp_path / "job.toml").write_text("\n".join(lines))
    # The report has a test of its own, and takes most of a job's time.
    monkeypatch.setattr("eblup.jobs.run.render", lambda *_, **__: "")
    outcome = CliRunner().invoke(app, ["run", str(tmp_path / "job.toml")])
    assert outcome.exit_code == 0, outcome.stderr
    found = eblup.load(tmp_path / "release" / "e.eblup").table
    assert_allclose(found[["estimate", "mse"]], expected.table[["estimate", "mse"]], rtol=1e-6)


def test_saving_and_diagnostics(model, tmp_path):
    result = result_of(model)
    eblup.save(result, tmp_path / "saved")
    loaded = eblup.load(tmp_path / "saved")
    assert repr(loaded) == repr(result)
    direct = None if is_of_panels(model) else model._baseline().fit(SURVEY, POPULATION)
    found = eblup.diagnose(loaded, direct)
    pd.testing.assert_frame_equal(found.tests, eblup.diagnose(result, direct).tests)
    checks = set(found.tests["test"])
    assert "Calibration" in checks
    says_so = any("keeps no residuals" in note for note in found.notes)
    assert says_so != ("Normal area effects" in checks)
    assert not says_so or type(model).__name__ not in EXPORTED


def test_benchmark_and_aggregate(model):
    result = result_of(model)
    regions = eblup.aggregate(result, REGIONS).table
    assert_sound(regions)
    assert regions["mse"].max() < result.table["mse"].max()
    figures = dict(zip(regions["area"], 1.01 * regions["estimate"], strict=True))
    moved = eblup.benchmark(result, figures, regions=REGIONS)
    assert_allclose(eblup.aggregate(moved, REGIONS).table["estimate"], list(figures.values()))


def test_report(model, tmp_path, monkeypatch):
    monkeypatch.setattr(eblup.Diagnostics, "figures", lambda _: {})  # drawn in their own tests
    eblup.write_report(result_of(model), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert type(model).__name__ in page
    assert "sigma2_u" in page
