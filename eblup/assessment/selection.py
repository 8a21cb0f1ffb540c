"""The choice of covariates: stepwise, by the lasso, or by variance inflation."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import EstimationWarning, InputError, check_choice, check_count, warn
from design_based.inputs.expansion import Term
from design_based.inputs.formula import split_formula
from design_based.population import Population
from design_based.survey import Survey
from eblup.assessment.menu import COLLINEAR, Menu
from eblup.models.core.model import Model
from eblup.models.core.results import ConvergenceError

_COLUMNS = ["formula", "step", "change", "parameters", "llf", "aic", "bic"]
_USUAL_VIF = 10.0

Terms = frozenset[Term]
# From some terms to their model's log-likelihood, AIC and BIC.
Scorer = Callable[[Terms], tuple[float, float, float]]


def select_covariates(
    model: Any,
    data: Any,
    population: Population | None = None,
    *,
    criterion: str = "aic",
    keep: str | Sequence[str] = (),
    max_vif: float | None = None,
    folds: int = 10,
    seed: int = 0,
    area: str | list[str] | None = None,
    variance: str | None = None,
    se: str | None = None,
    effective_n: str | None = None,
    n: str | None = None,
    exposure: str | None = None,
    time: str | None = None,
) -> pd.DataFrame:
    """Choose among the terms of a model's formula, and list the models tried, the chosen one first.

    A term stays while an interaction holds it, and random intercepts always stay.

    Parameters
    ----------
    model
        A model that is not yet fitted, whose formula holds all the candidates.
    data, population
        A survey and a population as for `fit`; or a table of areas, with `area`, `variance`, `se`,
        `effective_n`, `n`, `exposure` and `time` as for the model's `fit_areas`.
    criterion
        With `"aic"` or `"bic"` each step drops or restores the term that lowers it most, and every
        model is fitted by ML to the same rows. `"lasso"` is for many candidates, even more than
        rows. It cross-validates the regression without its random effects, and takes the largest
        penalty within one standard error of the best. `"vif"` only prunes.
    keep
        Terms that always stay.
    max_vif
        Drop the term with the largest variance inflation factor until none is above this: before
        the steps, or after the lasso. For `"vif"` it is 10 unless given.
    folds, seed
        The lasso's folds are random sets of whole PSUs, or of whole areas if there are no PSUs.

    Returns
    -------
    pandas.DataFrame
        For the steps, `formula, step, change, parameters, llf, aic, bic`. `step` and `change` say
        when and how a model was first tried, and `parameters` counts the variances too. For the
        lasso, `formula, penalty, terms, deviance, se`, with the held-out deviance. For pruning,
        `formula, step, change, vif`.

    Examples
    --------
    >>> import pandas as pd
    >>> from eblup import FayHerriot
    >>> areas = pd.DataFrame({"area": range(8), "x": range(8), "z": [0, 1, 1, 0] * 2, "v": 0.5})
    >>> areas["y"] = [1, 1, 5, 5, 9, 9, 13, 13]
    >>> tried = select_covariates(FayHerriot("y ~ x + z"), areas, area="area", variance="v")
    >>> tried["formula"].tolist()
    ['y ~ x', 'y ~ x + z', 'y ~ 1', 'y ~ z']
    """
    check_choice("criterion", criterion, ("aic", "bic", "lasso", "vif"))
    check_count("folds", folds, 2)
    check_count("seed", seed, 0)
    if not (max_vif is None or (isinstance(max_vif, int | float | np.number) and max_vif > 1)):
        raise InputError(f"max_vif must be a number above 1, such as 10, not {max_vif!r}.")
    columns = {"area": area, "variance": variance, "se": se, "effective_n": effective_n, "n": n}
    columns |= {"exposure": exposure, "time": time}
    columns = {name: column for name, column in columns.items() if column is not None}
    _check_inputs(model, data, population, columns)

    # What the models' own fits warn of, such as sigma2_u at 0, does not bear on the choice.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        candidates = model._candidates(data, population, **columns)
        menu = Menu(candidates, split_formula(model.formula)[0], keep)
        if criterion == "lasso":
            return _by_lasso(menu, folds, seed, max_vif or COLLINEAR)
        if criterion == "vif":
            return _by_inflation(menu, max_vif or _USUAL_VIF)
        offered = frozenset(menu.names)
        offered = offered.difference(menu.pruned(offered, max_vif) if max_vif else ())
        scorer, notes = _scorer(model, menu, offered, data, population, columns)
        tried = _by_steps(menu, offered, scorer, criterion)
    warn(notes)
    return tried


def _check_inputs(model: Any, data: Any, population: Any, columns: dict[str, Any]) -> None:
    if not (isinstance(model, Model) and hasattr(model, "formula")):
        raise InputError(
            f"select_covariates takes a model with a formula that is not yet fitted, such as "
            f"NestedError, not a {type(model).__name__}."
        )
    fit_areas = None if isinstance(data, Survey) else getattr(model, "fit_areas", None)
    if fit_areas is None and columns:
        raise InputError(
            f"{next(iter(columns))}= is for FayHerriot and the other models of a table of areas. "
            "Leave it out."
        )
    if fit_areas is not None:
        if population is not None or "area" not in columns:
            raise InputError(
                "Pass a Survey and a Population, or a table of areas with area= and variance= or "
                "se=."
            )
        try:
            inspect.signature(fit_areas).bind(data, **columns)
        except TypeError as error:
            raise InputError(
                f"Name the columns that {type(model).__name__}.fit_areas takes: {error}."
            ) from None


def _scorer(
    model: Any, menu: Menu, offered: Terms, data: Any, population: Any, columns: dict[str, Any]
) -> tuple[Scorer, list[str]]:
    """By the model's own shortcut if it has one, and else by fitting it to each formula."""
    options = {field.name: getattr(model, field.name) for field in fields(model)}
    if "method" not in options or options.get("robust") or options.get("covariate_variances"):
        raise InputError(
            f"{model!r} maximises no likelihood, so it has no AIC or BIC. Use criterion='lasso', "
            "or choose the covariates with a plain FayHerriot or NestedError."
        )
    model = replace(model, formula=menu.formula(offered), method="ml")
    subsets = model._subsets(data, population, **columns)

    def refitted(terms: Terms) -> tuple[float, float, float]:
        one = replace(model, formula=menu.formula(terms))
        if columns:
            result = one.fit_areas(data, **columns, mse=None)
        else:
            result = one.fit(data, population, mse=None)
        return result.llf, result.aic, result.bic

    if subsets is None:
        return refitted, []

    def reduced(terms: Terms) -> tuple[float, float, float]:
        kept = np.flatnonzero(np.isin(menu.columns(offered), menu.columns(terms))).tolist()
        llf, count = subsets.llf(kept), len(kept) + subsets.variances
        return llf, 2 * count - 2 * llf, count * np.log(subsets.observations) - 2 * llf

    return reduced, subsets.notes


def _by_steps(menu: Menu, offered: Terms, scorer: Scorer, criterion: str) -> pd.DataFrame:
    tried: dict[Terms, dict[str, Any]] = {}

    def score(terms: Terms, step: int, change: str) -> float:
        if terms not in tried:
            formula, (llf, aic, bic) = menu.formula(terms), scorer(terms)
            if np.isnan(llf):
                raise ConvergenceError(f"{formula!r} did not converge. Look for gross outliers.")
            row = formula, step, change, round(aic / 2 + llf), llf, aic, bic
            tried[terms] = dict(zip(_COLUMNS, row, strict=True))
        return float(tried[terms][criterion])

    current, step = offered, 0
    pruned = ", ".join(f"- {name}" for term, name in menu.names.items() if term not in offered)
    best = score(current, step, pruned)
    while True:
        step += 1
        scores = {
            term: score(other, step, f"{'-' if term in current else '+'} {name}")
            for term, name in menu.names.items()
            if term in offered - menu.fixed and (other := current ^ {term}) == menu.completed(other)
        }
        if min(scores.values(), default=best) >= best:
            break
        term = min(scores, key=scores.__getitem__)
        current, best = current ^ {term}, scores[term]
    return pd.DataFrame(tried.values()).sort_values(criterion, kind="stable", ignore_index=True)


def _by_lasso(menu: Menu, folds: int, seed: int, max_vif: float) -> pd.DataFrame:
    from eblup.kernels import lasso

    _, x, y, weights, group, family, _ = menu.candidates
    group = np.unique(group, return_inverse=True)[1]
    free = np.isin(np.arange(x.shape[1]), menu.columns(menu.fixed))
    if free.all() or np.ptp(y) == 0 or group.max() == 0:
        raise InputError(
            "The lasso needs an outcome that varies, two PSUs or areas to make folds of, and a "
            "term that is not in keep=."
        )
    if family != "normal" and (y.min() < 0 or (family == "binomial" and y.max() > 1)):
        raise InputError(
            f"{menu.outcome!r} is outside the {family} family's range. Check it, or use "
            "family='normal'."
        )
    fold = np.random.default_rng(seed).permutation(group.max() + 1)[group] % folds
    path = lasso.cross_validate(x, y, weights, family, free, fold)
    deviance, rows = path.deviance.mean(axis=1), []
    se = path.deviance.std(axis=1, ddof=1) / np.sqrt(path.deviance.shape[1])
    chosen = np.argmax(deviance <= (deviance + se)[np.nanargmin(deviance)])
    for k in dict.fromkeys([chosen, *np.argsort(deviance, kind="stable")]):
        active = set(np.flatnonzero(~free)[path.beta[k] != 0])
        found = (term for term in menu.names if active.intersection(menu.positions[term]))
        terms = menu.fixed | menu.completed(found)
        terms = terms.difference(menu.pruned(terms, max_vif))
        rows.append((menu.formula(terms), path.penalty[k], len(terms), deviance[k], se[k]))
    table = pd.DataFrame(rows, columns=["formula", "penalty", "terms", "deviance", "se"])
    return table.drop_duplicates("formula", ignore_index=True)


def _by_inflation(menu: Menu, max_vif: float) -> pd.DataFrame:
    terms = frozenset(menu.names)
    rows = [(menu.formula(terms), 0, "", np.nan)]
    for term, factor in menu.pruned(terms, max_vif).items():
        terms -= {term}
        rows.append((menu.formula(terms), len(rows), f"- {menu.names[term]}", factor))
    return pd.DataFrame(rows[::-1], columns=["formula", "step", "change", "vif"])
