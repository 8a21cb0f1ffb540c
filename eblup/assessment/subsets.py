"""The likelihood of a model with some of its columns, always on the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from design_based.errors import InputError, counted
from design_based.inputs.basis import Basis
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Table
from design_based.inputs.terms import Coding, code_covariates
from design_based.population import Population
from design_based.sample import Sample
from design_based.survey import Survey
from eblup.kernels import fay_herriot, nested_error
from eblup.models.area_data import area_basis
from eblup.models.fay_herriot import FayHerriot
from eblup.models.model import check_converged
from eblup.models.nested_error import NestedError
from eblup.models.nested_error_fit import FittedNestedError


@dataclass(frozen=True, eq=False)
class Subsets:
    """`llf` maps the positions of some columns to their ML log-likelihood, or NaN if it fails."""

    coding: Coding
    llf: Callable[[list[int]], float]
    observations: int
    components: int
    notes: list[str]


def of_areas(
    model: FayHerriot, data: Any, population: Population | None, columns: dict[str, Any]
) -> Subsets:
    """The direct estimates and their variances are made once, by a fit of the whole model."""
    right = split_formula(model.formula)[1]
    if isinstance(data, Survey):
        result = model.fit(data, population, mse=None)
        assert population is not None
        coding, x = population._rows.coded(right)
    else:
        result = model.fit_areas(data, **columns, mse=None)
        coding, x = code_covariates(right, Table.of(data, "the table of areas"))
    y, psi = result._evidence["response"], result._evidence["sampling_variance"]
    # With ψ = 0 the likelihood has no bound, and a fit would keep such an area only at times.
    used = ~np.isnan(y) & (psi > 0)
    exact = int((~np.isnan(y) & ~used).sum())
    note = f"Left out {counted(exact, 'area')} whose sampling variance is 0 from every model tried."
    x, y, psi = x[used], y[None, used], psi[None, used]
    area_basis(x, coding.names, y[0])

    def llf(kept: list[int]) -> float:
        basis = Basis.of(x[:, kept], [coding.names[j] for j in kept], "sampled areas")
        fit = fay_herriot.fit(x[:, kept] @ basis.transform, y, psi, "ml")
        found = float(fay_herriot.log_likelihood(y, psi, fit)[0])
        return found if fit.components.converged[0] else np.nan

    return Subsets(coding, llf, len(x), 1, [note] if exact else [])


def of_units(model: NestedError, survey: Survey, population: Population | None) -> Subsets:
    """The units are reduced once. Each subset is a linear map of the whole model's statistics."""
    sample = Sample(survey, population)
    whole = model.plan(sample, "mean").fit(sample.totals)
    assert isinstance(whole, FittedNestedError)
    check_converged(whole, model)
    data, parameters = whole.data, whole.parameters()
    n, weight, means, within = whole.statistics
    reference = float(nested_error.deviance_terms(whole.statistics, whole.fit)[0][0])
    columns = np.linalg.inv(data.basis.transform)

    def llf(kept: list[int]) -> float:
        q = np.linalg.qr(columns[:, kept])[0]
        # The kernel's y is a residual, which takes back what the dropped columns explained.
        lost = (data.origin - q @ (q.T @ data.origin)) / data.spread
        spread = np.sqrt(1 + lost @ lost / n.sum())
        to = np.block([[q, lost[:, None] / spread], [np.zeros(len(kept)), 1 / spread]])
        statistics = nested_error.Statistics(n, weight, means @ to, to.T @ within @ to)
        fit = nested_error.fit(statistics, "ml")
        if not fit.components.converged[0]:
            return np.nan
        deviance = nested_error.deviance_terms(statistics, fit)[0][0] + 2 * n.sum() * np.log(spread)
        return parameters.full_llf + float(reference - deviance) / 2

    units = sample.table.rows(data.outcome.used)
    coding = code_covariates(split_formula(model.formula)[1], units)[0]
    return Subsets(coding, llf, parameters.observations, 2, sample.notes)


def columns_of_terms(coding: Coding) -> dict[Any, list[int]]:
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
    if coding.spec is None:
        return {term: [j] for j, term in enumerate(terms)}
    return {term: list(coding.spec.term_indices[term]) for term in terms}
