"""Our side of each case: the namesakes of the functions in peers.R, with R's options."""

from typing import Any

import numpy as np
import pandas as pd

import design_based as db
import eblup
from benchmarks.against_r.data import UNSAMPLED, Tables

Found = dict[str, Any]
LINE = 12


def direct(d: Tables, weights: bool, replace: bool) -> Found:
    population = db.Population(d["census"], area="area")
    if weights:
        survey = db.Survey(d["sample"], area="area", weights="w", strata="area")
        fit = db.Expansion("y").fit(survey, population, mse="analytic" if replace else db.Poisson())
    else:
        survey = db.Survey(d["sample"], area="area", strata="area", fpc=None if replace else "N")
        fit = db.Direct("y").fit(survey, population)
    table = fit.table[:-UNSAMPLED]
    return dict(table) | {"se, R's over sqrt(n - 1)": table["se"]}


def pssynt(d: Tables) -> Found:
    return dict(_SYNTHETIC.fit(*_weighted(d)).table)


def ssd(d: Tables, delta: float) -> Found:
    table = db.Composite(db.Expansion("y"), _SYNTHETIC, k=delta).fit(*_weighted(d)).table
    return {"estimate": table["estimate"][:-UNSAMPLED], "weight": table["weight"]}


def fay_herriot(d: Tables, method: str) -> Found:
    model = eblup.FayHerriot("y ~ x + factor(group)", method.lower(), interval="normal")
    return _quantities(model.fit_areas(d["areas"], area="area", variance="v"))


def nested_error(d: Tables, method: str, select: bool, draws: int = 0, seed: int = 0) -> Found:
    survey = db.Survey(d["sample"], area="area")
    population = db.Population(d["means"], area="area", size="N")
    mse = eblup.ParametricBootstrap(draws, seed=seed) if draws else None
    model = eblup.NestedError("y ~ x + z", method.lower(), interval="normal")
    return _quantities(model.fit(survey, population, mse=mse), _selected(select))


def lmer(d: Tables, method: str, scaled: bool) -> Found:
    model = eblup.NestedError("y ~ x + z", method.lower(), error_scale="k" if scaled else None)
    population = db.Population(d["census"], area="area")
    return _quantities(model.fit(db.Survey(d["sample"], area="area"), population, mse=None))


def empirical_best(d: Tables, *, draws: int, seed: int, **options: Any) -> Found:
    return _best(d, None, draws, seed, **options)


def empirical_best_mse(d: Tables, *, draws: int, seed: int, **options: Any) -> Found:
    return _best(d, eblup.ParametricBootstrap(draws, seed=seed), 200, seed, **options)


def emdi_ebp(d: Tables, weights: bool, draws: int, seed: int) -> Found:
    options: dict[str, Any] = {"weighting": "pseudo" if weights else "none", "seed": seed}
    model = eblup.EmpiricalBest("income ~ x + z", threshold=LINE, draws=draws, **options)
    fits = model.fit_many(*_weighted(d), _EMDI_INDICATORS, mse=None)
    fit, estimates = fits["mean"], np.hstack([one.table["estimate"] for one in fits.values()])
    return _quantities(fit) | _explained(fit, slice(-UNSAMPLED)) | {"estimate": estimates}


def emdi_fh(d: Tables, method: str) -> Found:
    model = eblup.FayHerriot("y ~ x + factor(group)", method, interval="normal")
    fit = model.fit_areas(d["areas"], area="area", variance="v")
    return _quantities(fit) | _explained(fit, slice(None))


def emdi_direct(d: Tables) -> Found:
    survey = _weighted(d)[0]
    return {
        name: db.DirectIndicator("income", name, LINE).fit(survey, mse=None).table["estimate"]
        for name in _EMDI_INDICATORS
    }


def spatial(d: Tables, method: str, mse: Any = "analytic") -> Found:
    model = eblup.SpatialFayHerriot("y ~ x", d["proximity"], method.lower())
    return _quantities(model.fit_areas(d["areas"], area="area", variance="v", mse=mse))


def spatial_parametric(d: Tables, method: str, corrected: bool, draws: int, seed: int) -> Found:
    return spatial(d, method, eblup.ParametricBootstrap(draws, seed=seed, bias_corrected=corrected))


def spatial_nonparametric(d: Tables, method: str, corrected: bool, draws: int, seed: int) -> Found:
    mse = eblup.NonparametricBootstrap(draws, seed=seed, bias_corrected=corrected)
    return spatial(d, method, mse)


def panel(d: Tables, model: str, draws: int = 0, seed: int = 0) -> Found:
    effects = {"S": "independent", "ST": "ar1"}[model]
    ours = eblup.SpatioTemporalFayHerriot("y ~ x", d["proximity"], time_effects=effects)
    mse = eblup.ParametricBootstrap(draws, seed=seed) if draws else None
    found = _quantities(ours.fit_areas(d["areas"], area="area", time="time", variance="v", mse=mse))
    theta = np.array(found["variances"])
    return found | {"variances": theta[::2], "1 + rho": 1 + theta[1::2]}


def svyby(
    d: Tables,
    statistic: str,
    variance: str = "taylor",
    fpc: bool = False,
    calibrate: str = "none",
    lonely: str = "fail",
    draws: int = 0,
    seed: int = 0,
) -> Found:
    survey = db.Survey(
        d["sample"],
        area="area",
        weights="w",
        strata="stratum",
        psu="psu",
        fpc="psus" if fpc else None,
        lonely_psu={"fail": "error", "adjust": "centre"}.get(lonely, lonely),
    )
    if calibrate != "none":
        survey = survey.calibrate("~ z", d["totals"].iloc[0].to_dict(), calibrate)
    mse: Any = db.Jackknife() if variance == "JKn" else "analytic"
    if variance == "subbootstrap":
        mse = db.Bootstrap(draws, seed=seed)
    total, ratio = db.Expansion("y"), db.Ratio(db.Expansion("y"), db.Expansion("z"))
    estimator = {"mean": db.Direct("y"), "total": total, "ratio": ratio}[statistic]
    target = "total" if statistic == "total" else "mean"
    return dict(estimator.fit(survey, target=target, mse=mse).table)


_SYNTHETIC = db.Synthetic("y", "group", denominator="known")
_EMDI_INDICATORS = ["mean", "headcount", "gap", "gini"]


def _explained(fit: eblup.ModelEstimates, areas: slice) -> Found:
    """Effects and residuals may lie next to 0, where a relative difference means nothing."""
    return {
        "r_squared": fit.r_squared,
        "exp(area effects)": np.exp(fit.area_effects.iloc[areas]),
        "exp(std. residuals)": np.exp(fit.residuals["standardised"]),
    }


def _weighted(d: Tables) -> tuple[db.Survey, db.Population]:
    return db.Survey(d["sample"], area="area", weights="w"), db.Population(d["census"], area="area")


def _selected(select: bool) -> slice:
    """R's `selectdom`: the last five areas, or by default those with a sample."""
    return slice(-5, None) if select else slice(-UNSAMPLED)


def _quantities(fit: eblup.ModelEstimates, rows: slice = slice(None)) -> Found:
    return dict(fit.table[rows]) | {
        "params": fit.params,
        "bse": fit.bse,
        "variances": list(fit.variance_components.values()),
        "llf": [fit.llf],
        "llf, aic, bic": [fit.llf, fit.aic, fit.bic],
    }


def _best(
    d: Tables,
    mse: eblup.ParametricBootstrap | None,
    populations: int,
    seed: int,
    *,
    indicator: str,
    transform: str,
    power: float,
    constant: float,
    select: bool,
) -> Found:
    sample: pd.DataFrame = d["sample"]
    options: dict[str, Any] = {"indicator": indicator, "threshold": LINE, "shift": constant}
    if power:
        # A given power is applied here, and the line or the indicator follows it.
        start, unit = (1, power) if transform == "BoxCox" else (0, 1)

        def forward(y: Any) -> Any:
            return ((y + constant) ** power - start) / unit

        def mean(values: Any, weights: Any) -> Any:
            return np.average((values * unit + start) ** (1 / power) - constant, weights=weights)

        sample = sample.assign(income=forward(sample["income"]))
        chosen = {"headcount": "headcount", "mean": mean}[indicator]
        options = {"indicator": chosen, "threshold": forward(LINE), "transform": "none"}
    model = eblup.EmpiricalBest(
        "income ~ x + z", unsampled_only=True, draws=populations, seed=seed, **options
    )
    fit = model.fit(db.Survey(sample, area="area"), db.Population(d["rest"], area="area"), mse=mse)
    return _quantities(fit, _selected(select))
