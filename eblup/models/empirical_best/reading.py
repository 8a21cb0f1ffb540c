"""The inputs of an empirical best prediction, read and checked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from design_based.contradictions.covariates import check_column
from design_based.errors import InputError
from design_based.estimators.indicators import sample_line
from design_based.indicators import (
    MEDIAN_SHARE,
    Choice,
    Indicator,
    Line,
    household_sizes,
)
from design_based.inputs.columns import quoted
from design_based.inputs.formula import split_formula
from design_based.inputs.regions import Regions
from design_based.inputs.terms import code_covariates
from design_based.sample import Sample
from eblup.models.core.census import Census
from eblup.models.core.error_variance import VarianceModel
from eblup.models.empirical_best.psus import read_psus
from eblup.models.empirical_best.question import Question
from eblup.models.empirical_best.transform import Incomes
from eblup.models.empirical_best.units import Units

if TYPE_CHECKING:
    from eblup.models.empirical_best.model import EmpiricalBest


def read(
    model: "EmpiricalBest", sample: Sample, choices: Sequence[Choice], regions: Sequence[str | None]
) -> tuple[Incomes, Question]:
    """The sample's incomes, and what is asked of them."""
    indicators = [Indicator.of(choice) for choice in choices]
    for indicator in indicators:
        indicator.check_target(sample.target)
    left, right = split_formula(model.formula)
    outcome = sample.read(left, weighted=model.weighting != "none")
    logged = left not in sample.table and left.startswith(("log", "np.log"))
    if logged and model.transform != "none":
        raise InputError(
            f"transform={model.transform!r} would transform {left!r} a second time. Put the "
            "income itself on the left of the formula, and give the threshold in its units."
        )
    sample.need_population("EmpiricalBest")
    sample.sizes("EmpiricalBest")
    census = Census(sample, right, outcome, "EmpiricalBest", model.household_size)
    incomes, used = Incomes(sample, outcome, census.covariates), outcome.used
    y, persons = incomes.y, household_sizes(sample.table.rows(used), model.household_size)
    weights, n, share = sample.totals.weights[used], sample.count(used), None
    line: Line = np.nan
    if any(indicator.power is not None for indicator in indicators):
        line = sample_line(
            sample, outcome, model.threshold, model.median_share, model.household_size
        )
        share = _refitted_share(model, sample)
    whole = sample.whole(n) & (not model.unsampled_only)
    return incomes, Question(
        indicators,
        [Regions(np.arange(len(n)), sample.areas), *(_level(sample, c) for c in regions)],
        line,
        share,
        _units(model, incomes, census, line),
        sample.area[used],
        y,
        persons,
        weights=np.ones(len(y)) if model.weighting == "none" else weights,
        design_weights=weights * persons,
        n=n,
        predicted=~whole,
        apart=whole | model.unsampled_only,
        draws=model.draws,
        seed=model.seed,
    )


def _refitted_share(model: "EmpiricalBest", sample: Sample) -> float | None:
    if model.refit_threshold and sample.inside is not None:
        raise InputError(
            "A subset's poverty line is a share of the median of everyone, whose incomes this "
            "model cannot draw. Leave refit_threshold out."
        )
    return (model.median_share or MEDIAN_SHARE) if model.refit_threshold else None


def _units(model: "EmpiricalBest", incomes: Incomes, census: Census, line: Line) -> Units:
    sample, used, psus, variance = incomes.sample, incomes.outcome.used, None, None
    table, area = sample.table.rows(used), sample.area[used]
    column = model.threshold if np.ndim(line) else None
    codings = [code_covariates(quoted(column), table)[0]] if isinstance(column, str) else []
    if model.clusters:
        psus = read_psus(sample, used, incomes.y, census.covariates.units, model.psu_size)
    if model.variance_model is not None:
        cluster = psus.effect.code if psus else area
        variance = VarianceModel(model.variance_model, table, cluster, incomes.outcome.name)
        codings.append(variance.coding)
    for coding in codings if sample.need_population("EmpiricalBest").are_means else ():
        census.check_identical(coding, table, area, "EmpiricalBest")
    if isinstance(column, str) and sample.checked:
        subject, means = f"The poverty line {column!r}", census.area_means(column)
        check_column(sample, incomes.outcome, subject, np.asarray(line), means)
    return Units(census, column or float(line), psus, variance)


def _level(sample: Sample, column: str | None) -> Regions:
    if column is None:
        return Regions.of(None, sample.areas)
    if not isinstance(column, str):
        raise InputError(
            f"regions must name columns of the population, not a {type(column).__name__}. "
            "Add each area's region to the population."
        )
    cells = sample.need_population("EmpiricalBest").cells([column])
    return Regions.in_column(cells.table, column, cells.area, sample.areas)
