"""The model of a transformed income, in the terms that prediction and the bootstrap need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from design_based.inputs.table import Array
from eblup.kernels.transforms import Transform
from eblup.models.core.error_variance import ErrorVariance
from eblup.models.core.fitted import Fitted, Parameters
from eblup.models.core.unit_data import UnitData
from eblup.models.empirical_best.kernel import Design, Nested, Reduced, Scoring
from eblup.models.empirical_best.transform import Incomes, Law, predictor, refitted
from eblup.models.empirical_best.units import Units
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.effects import read_effects
from eblup.models.multilevel.fitted import FittedLikelihood
from eblup.models.multilevel.kernel.estimation import maximum_likelihood
from eblup.models.multilevel.kernel.families import FAMILIES
from eblup.models.multilevel.remainder import Remainder
from eblup.models.multilevel.weighting import weigh
from eblup.models.nested_error.fitted import FittedNestedError
from eblup.models.nested_error.model import NestedError


class Refits(NamedTuple):
    """Fits to B draws of the sampled units' `t − x'β`, so that their β is the error of β̂."""

    law: Law
    converged: Array
    variances: list[ErrorVariance] | None = None


@dataclass(frozen=True, eq=False)
class IncomeFit:
    """One fit. `deviations` are σ_u, σ_psu and σ_e, and `variance` gives each unit's k².

    `root` is that of the covariance of the law's β, which `to_user` turns into the units of `beta`.
    """

    model: Fitted
    parameters: Callable[[], Parameters]
    law: Law
    beta: Array
    root: Array
    to_user: Array
    deviations: Array
    gamma: Array
    refit: Callable[[Array], Refits]
    variance: ErrorVariance | None = None

    def relative(self, z: Array) -> Array | float:
        """The k² of rows with these terms."""
        return 1.0 if self.variance is None else self.variance.relative(z)


def fit_incomes(
    incomes: Incomes, units: Units, options: NestedError, transform: Transform
) -> IncomeFit | None:
    """By the method and the weighting of the `options`. None if it does not converge."""
    if units.psus is not None or units.variance is not None:
        return _by_engine(incomes, units, options, transform)
    fitted = incomes.fit(options, transform)
    if not fitted.converged[0]:
        return None
    data, law = fitted.data, Law.of(fitted)
    sigma_u, sigma_e = data.spread * np.sqrt(fitted.components.theta[0])
    return IncomeFit(
        fitted,
        fitted.parameters,
        law,
        data.basis.transform @ (data.origin + data.spread * law.beta[0]),
        np.linalg.cholesky(fitted.fit.beta_covariance[0]),
        data.spread * data.basis.transform,
        np.array([sigma_u, 0.0, sigma_e]),
        predictor(fitted).gamma,
        partial(_one_fold_refits, fitted),
    )


def _one_fold_refits(fitted: FittedNestedError, residuals: Array) -> Refits:
    refits = refitted(fitted, residuals)
    return Refits(Law.of(refits), refits.converged)


def _by_engine(
    incomes: Incomes, units: Units, options: NestedError, transform: Transform
) -> IncomeFit | None:
    sample, used, covariates = incomes.sample, incomes.outcome.used, incomes.covariates
    x, t, restricted = covariates.units, transform.forward(incomes.y), options.method == "reml"
    outcome = replace(incomes.outcome, values=incomes.outcome.spread(t))
    UnitData(sample, outcome, covariates, None)  # refuses a sample that cannot give the variances
    variance = None if units.variance is None else units.variance.fit(x, t)
    precision = np.ones(len(t)) if variance is None else 1 / variance.sampled
    effects = read_effects(sample, used, [], False) + ([units.psus.effect] if units.psus else [])
    data = Data(FAMILIES["normal"], options.method, effects, covariates.names, x, t, precision)
    if options.weighting == "pseudo":
        weigh(data, sample.totals.weights[used])
    solution = maximum_likelihood(data.problem(data.y), restricted)
    if solution is None:
        return None
    remainder = Remainder(sample, outcome, data, units.census, None, None, True)
    model, found = FittedLikelihood(data, remainder, solution, 0), solution.thetas[0] ** 2
    theta = found if units.psus else np.insert(found, 1, 0.0)
    # Without PSUs, each sampled area stands in as one whose effect has no variance.
    home = units.psus.home if units.psus else np.unique(sample.area[used])
    design = Design(
        data.x, effects[-1].code, home, len(sample.areas), data.weight, data.group_weight
    )
    nested = Nested(design, precision, restricted)
    refit = _Refit(nested, theta, data.spread, variance, units.psus is not None)
    law = refit.law(nested, theta, nested.reduced(data.y[:, None]))
    return IncomeFit(
        model,
        partial(_parameters, model, units, variance),
        law,
        data.to_x @ (data.origin + data.spread * law.beta[0]),
        np.linalg.cholesky(solution.beta_covariance(model.centre.mode)),
        data.spread * data.to_x,
        data.spread * np.sqrt(theta),
        (1 - law.doubt / (data.spread**2 * theta[0])).clip(0) if theta[0] else 0 * law.doubt,
        refit,
        variance,
    )


def _parameters(model: Fitted, units: Units, variance: ErrorVariance | None) -> Parameters:
    found = model.parameters()
    zeros = " and ".join(name for name, value in found.variances.items() if value == 0)
    notes = [f"{zeros} was estimated at 0, so the MSEs may be too small."] if zeros else []
    return replace(found, others=0 if variance is None else len(variance.alpha), notes=notes)


@dataclass(eq=False)
class _Refit:
    """θ is in units of `spread`. It holds no census, so it is light to send."""

    nested: Nested
    theta: Array
    spread: float
    variance: ErrorVariance | None
    has_psus: bool

    def __call__(self, residuals: Array) -> Refits:
        y, nested = np.ascontiguousarray(residuals.T) / self.spread, self.nested
        reduced = nested.reduced(y)
        thetas, laws, variances = self._scoring.moved(reduced), [], []
        converged = thetas[:, 2] > 0
        for b, theta in enumerate(np.where(converged[:, None], thetas, self.theta)):
            own = nested.one(reduced, b)
            if self.variance is not None:
                again = self.variance.refitted(y[:, b])
                converged[b] &= again is not None
                variances.append(again or self.variance)
                nested = Nested(nested.design, 1 / variances[-1].sampled, nested.restricted)
                own = nested.reduced(y[:, b, None])
            laws.append(self.law(nested, theta, own))
        return Refits(Law(*map(np.vstack, zip(*laws, strict=True))), converged, variances or None)

    def law(self, nested: Nested, theta: Array, y: Reduced) -> Law:
        """That of one outcome."""
        solved, variances = nested.solved(theta, y), self.spread**2 * theta
        effect, carry = solved.areas[:, 0], np.ones(len(solved.areas))
        if self.has_psus:
            effect = np.concatenate([effect, effect[nested.design.home] + solved.psus[:, 0]])
            carry = np.concatenate([carry, 1 - solved.gamma])
        parts = solved.beta[:, 0], self.spread * effect, self.spread**2 * solved.doubt
        return Law(*(part[None] for part in (*parts, variances[2:], carry, variances[1] * carry)))

    @cached_property
    def _scoring(self) -> Scoring:
        return Scoring(self.nested, self.theta, np.array([True, self.has_psus, True]))
