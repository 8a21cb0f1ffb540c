"""The scale k of each unit's error, for a normal outcome whose variance is `σ²_e k²`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from design_based.inputs.table import Array, Table
from design_based.inputs.terms import Coding, code_covariates
from design_based.sample import Outcome, Sample
from eblup.models.core.census import Census
from eblup.models.core.error_variance import VarianceModel
from eblup.models.multilevel.effects import Effect

POWER = "power"
# A fitted mean is raised by this share of the outcome's mean size, so that no scale is 0.
_FLOOR = 0.1
_ROUNDS = 3


class Scales(NamedTuple):
    """`squares` gives the k² of any rows from their `columns`, and has given the `sampled` ones."""

    columns: list[str]
    squares: Callable[[Table], Array]
    sampled: Array
    coefficients: dict[str, float]


def fit_scales(
    text: str, terms: str, sample: Sample, outcome: Outcome, census: Census, effects: list[Effect]
) -> Scales:
    """From a `variance_model`, and the `terms` of the model's own formula."""
    units, y = sample.table.rows(outcome.used), outcome.values[outcome.used]
    x = census.covariates.units
    if text == POWER:
        coding = code_covariates(terms, units)[0]
        squares, coefficients = _power_of_mean(coding, x, y)
    else:
        cluster = next((effect for effect in effects if effect.is_psu), effects[0]).code
        model = VarianceModel(text, units, cluster, outcome.name)
        fitted = model.fit(x, y)
        coding, coefficients = model.coding, model.coefficients(fitted)

        def squares(table: Table) -> Array:
            return fitted.relative(model.z(table))

    if sample.need_population("Multilevel").are_means:
        census.check_identical(coding, units, sample.area[outcome.used], "A variance_model")
    return Scales(list(coding.side.columns.values()), squares, squares(units), coefficients)


def _power_of_mean(
    coding: Coding, x: Array, y: Array
) -> tuple[Callable[[Table], Array], dict[str, float]]:
    """`k² ∝ (x'b)^power`, by weighted least squares and normal likelihood in turn.

    The effects scale too, so the whole residuals tell the power, and not only those within areas.
    """
    from scipy.optimize import minimize_scalar

    floor, scale = _FLOOR * np.abs(y).mean(), np.ones(len(y))

    def logs(x: Array, beta: Array) -> Array:
        return np.log(np.maximum(x @ beta, 0) + floor)

    def spread(power: float, residuals: Array, z: Array) -> float:
        return float(residuals**2 @ np.exp(-power * z))

    for _ in range(_ROUNDS):
        beta = np.linalg.lstsq(x / scale[:, None], y / scale)[0]
        centre = logs(x, beta).mean()
        z = logs(x, beta) - centre
        power = float(minimize_scalar(spread, bounds=(0, 2), args=(y - x @ beta, z)).x)
        scale = np.exp(power * z / 2)
    return lambda table: np.exp(power * (logs(coding.matrix(table), beta) - centre)), {POWER: power}
