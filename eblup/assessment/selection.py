"""Stepwise choice of covariates by an information criterion."""

import keyword
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import EstimationWarning, InputError, check_choice, listing, warn
from design_based.inputs.formula import ALIAS, Side, parse_side, split_formula
from design_based.inputs.table import column_names
from design_based.inputs.terms import Coding
from design_based.population import Population
from design_based.survey import Survey
from eblup.models.core.model import Model, Subsets
from eblup.models.core.results import ConvergenceError

_COLUMNS = ["formula", "step", "change", "parameters", "llf", "aic", "bic"]


def select_covariates(
    model: Any,
    data: Any,
    population: Population | None = None,
    *,
    criterion: str = "aic",
    keep: str | Sequence[str] = (),
    area: str | list[str] | None = None,
    variance: str | None = None,
    se: str | None = None,
    effective_n: str | None = None,
    n: str | None = None,
) -> pd.DataFrame:
    """Choose among the terms of a model's formula, and list the models tried, the best first.

    From the whole formula, each step drops or restores the term that lowers the criterion most. A
    term stays while an interaction holds it. Every model is fitted by ML, to the same rows.

    Parameters
    ----------
    model
        A `FayHerriot` or `NestedError` whose formula holds all the candidates.
    data, population
        A survey and a population as for `fit`; or a table of areas, with `area`, `variance`,
        `se` or `effective_n`, and `n` as for `FayHerriot.fit_areas`.
    criterion
        `"aic"` or `"bic"`.
    keep
        Terms that always stay.

    Returns
    -------
    pandas.DataFrame
        `formula, step, change, parameters, llf, aic, bic`. `step` and `change` say when and how a
        model was first tried, and `parameters` counts the variances too.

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
    check_choice("criterion", criterion, ("aic", "bic"))
    subsets = _subsets(
        model,
        data,
        population,
        {"area": area, "variance": variance, "se": se, "effective_n": effective_n, "n": n},
    )
    side, left = subsets.coding.side, split_formula(model.formula)[0]
    columns = _columns_of_terms(subsets.coding)
    names = {term: _written(side, term) for term in columns if str(term) != "1"}
    fixed = _kept(keep, side, names)
    tried: dict[frozenset[Any], dict[str, Any]] = {}

    def score(terms: frozenset[Any], step: int, change: str) -> float:
        if terms not in tried:
            kept = [
                j for term in columns if term in terms or term not in names for j in columns[term]
            ]
            formula = f"{left} ~ {' + '.join(names[t] for t in names if t in terms) or 1}"
            llf, count = subsets.llf(kept), len(kept) + subsets.variances
            if np.isnan(llf):
                raise ConvergenceError(f"{formula!r} did not converge. Look for gross outliers.")
            aic, bic = (count * k - 2 * llf for k in (2, np.log(subsets.observations)))
            row = formula, step, change, count, llf, aic, bic
            tried[terms] = dict(zip(_COLUMNS, row, strict=True))
        return float(tried[terms][criterion])

    current, step = frozenset(names), 0
    best = score(current, step, "")
    while True:
        step += 1
        scores = {
            term: score(current ^ {term}, step, f"{'-' if term in current else '+'} {name}")
            for term, name in names.items()
            if term not in fixed and _is_hierarchical(current ^ {term}, names)
        }
        if min(scores.values(), default=best) >= best:
            break
        term = min(scores, key=scores.__getitem__)
        current, best = current ^ {term}, scores[term]
    warn(subsets.notes)
    return pd.DataFrame(tried.values()).sort_values(criterion, kind="stable", ignore_index=True)


def _subsets(
    model: Any, data: Any, population: Population | None, columns: dict[str, Any]
) -> Subsets:
    if not isinstance(model, Model):
        raise InputError(
            f"select_covariates takes a FayHerriot or a NestedError that is not yet fitted, not a "
            f"{type(model).__name__}."
        )
    if isinstance(data, Survey) or not hasattr(model, "fit_areas"):
        given = [name for name, column in columns.items() if column is not None]
        if given:
            raise InputError(f"{given[0]}= is for FayHerriot on a table of areas. Leave it out.")
    elif population is not None or columns["area"] is None:
        raise InputError(
            "Pass a Survey and a Population, or a table of areas with area= and variance= or se=."
        )
    # What the whole model's own fit warns of, such as sigma2_u at 0, does not bear on the choice.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        return model._subsets(data, population, **columns)


def _written(side: Side, term: Any) -> str:
    """A term as a formula would hold it."""

    def name(column: str) -> str:
        return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"

    text = ":".join(factor.expr for factor in term.factors)
    return ALIAS.sub(lambda alias: name(side.columns[alias[0]]), text)


def _kept(keep: str | Sequence[str], side: Side, names: dict[Any, str]) -> set[Any]:
    def parts(side: Side, term: Any) -> frozenset[str]:
        return frozenset(side.restore(factor.expr) for factor in term.factors)

    known, fixed = {parts(side, term): term for term in names}, set()
    for text in column_names(keep):
        own = parse_side(f"0 + {text}", tuple(side.columns.values()), "the model's formula")
        for term in own.terms:
            if parts(own, term) not in known:
                raise InputError(
                    f"keep names {text!r}, which is not a term of the formula. Its terms are "
                    f"{listing(names.values(), 12)}."
                )
            fixed.add(known[parts(own, term)])
    return fixed


def _is_hierarchical(terms: frozenset[Any], candidates: dict[Any, str]) -> bool:
    absent = [set(term.factors) for term in candidates if term not in terms]
    return not any(factors < set(term.factors) for term in terms for factors in absent)


def _columns_of_terms(coding: Coding) -> dict[Any, list[int]]:
    """The columns of each term, if dropping a term leaves the others' columns as they are."""
    terms = list(coding.side.terms)
    present = {frozenset(term.factors) for term in terms}
    if "1" not in map(str, terms):
        raise InputError("Covariates are selected beside an intercept. Remove the '- 1' or '0 +'.")
    for term in terms:
        factors = frozenset(term.factors)
        if len(factors) > 1 and any(factors - {f} not in present for f in factors):
            raise InputError(
                f"The interaction {coding.side.restore(term)!r} needs its lower terms among the "
                "candidates. Write it with '*' in place of ':'."
            )
    return coding.positions
