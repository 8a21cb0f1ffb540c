"""A model's fixed part as a plain regression, to choose among more covariates than it can fit."""

from typing import Any, NamedTuple

import numpy as np

from design_based.errors import InputError
from design_based.inputs.formula import split_formula
from design_based.inputs.labels import read_labels
from design_based.inputs.table import Array, column_names
from design_based.inputs.terms import Coding, code_covariates
from design_based.sample import Outcome, Sample
from design_based.survey import Survey
from eblup.models.core.area_survey import DirectEstimates
from eblup.models.core.area_table import AreaTable


class Candidates(NamedTuple):
    """The rows with an outcome y, which is a mean of the `family`. x may be collinear.

    Rows of one `group` are not independent. `effects` is the text of any random terms.
    """

    coding: Coding
    x: Array
    y: Array
    weights: Array
    group: Array
    family: str = "normal"
    effects: str = ""

    @classmethod
    def of_units(cls, sample: Sample, outcome: Outcome, terms: str, weighted: bool) -> "Candidates":
        """The groups are the PSUs, or the areas of a survey that has none."""
        used, survey = outcome.used, sample.survey
        coding, x = code_covariates(terms, sample.table.rows(used))
        weights = sample.totals.weights[used] if weighted else np.ones(len(x))
        if (weights < 0).any():
            raise InputError(
                "Covariates cannot be chosen with negative weights. Use weighting='none' for that."
            )
        group = sample.area if survey.psu is None else survey._nesting[0]
        return cls(coding, x, outcome.values[used], weights, group[used])

    @classmethod
    def of_areas(
        cls, formula: str, transform: str | None, data: Any, population: Any, **named: Any
    ) -> "Candidates":
        """A survey's direct estimates, or a table with `named` columns. The groups are areas."""
        if isinstance(data, Survey):
            sample, (left, right) = Sample(data, population), split_formula(formula)
            coding, x = sample.need_population("A model of areas").coded(right)
            direct, group = DirectEstimates(sample, left, True, False, transform), np.arange(len(x))
            (y,), (psi,), *_ = direct.with_variances(sample.totals, np.ones((len(x), 1)))
        else:
            area, n, time = (named.pop(key, None) for key in ("area", "n", "time"))
            options = {"spreads": named, "n": n, "time": time, "transform": transform}
            table = AreaTable.read(data, formula, area=area, **options)
            coding, x, y, psi = table.coding, table.x, table.y, table.psi
            group = read_labels(table.table, column_names(area)).codes
            if transform is None and (named.get("exposure") or named.get("effective_n")):
                psi = 1 / np.where(psi > 0, psi, np.nan)
                y = y * psi if named.get("exposure") else y
        # σ²_u is not known yet, so the weights take it to be as large as a typical ψ.
        used = ~np.isnan(y + psi)
        weights = 1 / (psi[used] + np.median(psi[psi > 0]))
        return cls(coding, x[used], y[used], weights, group[used])
