"""The multilevel model of units."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from design_based.contradictions.weights import check_ignored_weights
from design_based.errors import InputError, check_choice
from design_based.estimators.direct import Direct
from design_based.estimators.protocol import Estimator, check_positive
from design_based.estimators.ratio import Ratio
from design_based.inputs.columns import quoted
from design_based.inputs.formula import split_formula
from design_based.inputs.intercepts import split_intercepts
from design_based.inputs.table import Array
from design_based.sample import Outcome, Sample
from design_based.totals import ratio
from eblup.models.core.building import Domains
from eblup.models.core.candidates import Candidates
from eblup.models.core.census import Census
from eblup.models.core.correlations import Regression
from eblup.models.core.error_variance import variance_terms
from eblup.models.core.model import ModelPlan, Use
from eblup.models.multilevel.adapting import BAYES_FACTOR
from eblup.models.multilevel.base import MultilevelModel
from eblup.models.multilevel.data import Data, identified, read_sizes
from eblup.models.multilevel.effects import map_effect, read_effects
from eblup.models.multilevel.fitted import FittedMultilevel
from eblup.models.multilevel.kernel import estimation
from eblup.models.multilevel.kernel.families import FAMILIES
from eblup.models.multilevel.remainder import Remainder
from eblup.models.multilevel.residuals import unit_residuals
from eblup.models.multilevel.scales import POWER, fit_scales
from eblup.models.multilevel.trials import adapted
from eblup.models.multilevel.weighting import weigh


@dataclass(frozen=True, eq=False, repr=False)
class Multilevel(MultilevelModel):
    """The model `g(E y) = x'β + u_area + v_psu + further effects`, for any of six families.

    It predicts each area's mean over its finite population: sampled units count as observed, and
    the others carry the uncertainty of β, of their area, of their PSU and their own. By default the
    result is a `BayesEstimates`, found without MCMC. If the population has the survey's PSU column,
    the unsampled units of a sampled PSU share its effect.

    Parameters
    ----------
    formula
        Such as `"poor ~ age + C(sex) + (1 | region)"`. The area effect is implied.
    family
        `"normal"`; `"binomial"` or `"beta_binomial"`, with a logit link; or `"poisson"`,
        `"negative_binomial"` or, for positive amounts, `"gamma"`, with a log link.
    clusters
        Whether there is an effect of the PSU, if the survey has PSUs.
    exposure
        The column of each row's trials, or of its exposure for counts. The mean is then the rate
        per trial, or per unit of exposure. If the population lacks the column, its units count 1.
    neighbours
        As for `SpatialFayHerriot`. The area effect then has the BYM2 form, and `phi` is the share
        of its variance that follows the map. It takes up to 50,000 areas.
    variance_model
        For the normal family, a formula for the log of the error variance, such as `"~ log(size)"`.
        With `"power"`, the variances of the error and of the effects are a power of the fitted
        mean, which suits amounts that are roughly in proportion to a covariate.
    weighting
        `"none"`, or `"pseudo"` to weight the likelihood where the design is informative.
    method
        `"bayes"`; or `"ml"`, or for the normal family `"reml"`. With those two, `mse="analytic"`
        stands for `ParametricBootstrap(200)`.
    adapt
        Whether `"bayes"` adds a curve in a numeric covariate, or the areas' means of the
        covariates, or lets the effects follow the `variance_model`, when the sample gives strong
        evidence for that. A warning then says so.
    prior_scale
        The mean of the exponential prior of each standard deviation: on the link's scale, or for
        the normal family in units of the least-squares residuals' standard deviation.
    psu_size
        The typical number of units in a PSU, for a population that does not label them.
    draws, seed
        The number of posterior draws, by default 4,000 to 10,000; and what fixes all simulation.
        Most tables come from quadrature, and depend on neither.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> cells = pd.DataFrame({"area": list("abcdef"), "ill": [0, 2, 3, 5, 9, 14], "asked": 40})
    >>> sizes = db.Population(cells[["area"]].assign(N=900), area="area", size="N")
    >>> model = Multilevel("ill ~ 1", "binomial", exposure="asked")
    >>> model.fit(db.Survey(cells, area="area"), sizes).table["estimate"].round(1).tolist()
    [0.0, 0.1, 0.1, 0.1, 0.2, 0.3]
    """

    formula: str
    family: str = "normal"
    _: KW_ONLY
    clusters: bool = True
    exposure: str | None = None
    neighbours: Any = None
    variance_model: str | None = None
    weighting: str = "none"
    method: str = "bayes"
    adapt: bool = True
    prior_scale: float = 1.0
    psu_size: float | None = None
    draws: int | None = None
    seed: int = 0

    _uses: ClassVar = {
        "formula": Use("formula"),
        "exposure": Use("number"),
        "variance_model": Use("formula"),
        "neighbours": Use("table"),
    }
    _kind = "A multilevel model"

    def __post_init__(self) -> None:
        split_intercepts(split_formula(self.formula)[1])
        check_choice("family", self.family, tuple(FAMILIES))
        check_choice("clusters", self.clusters, (True, False))
        check_choice("adapt", self.adapt, (True, False))
        check_choice("weighting", self.weighting, ("none", "pseudo"))
        if self.exposure is not None and not FAMILIES[self.family].counts:
            raise InputError("exposure= is for counts. Choose family='binomial' or 'poisson'.")
        if self.variance_model is not None and self.family != "normal":
            raise InputError(
                f"variance_model is for the normal family. The variance of a {self.family} outcome "
                "follows its mean, so leave it out."
            )
        if self.variance_model not in (None, POWER):
            variance_terms(self.variance_model)
        if self.psu_size is not None:
            check_positive("psu_size", self.psu_size)
        self._check_options()

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        family, (left, right) = FAMILIES[self.family], split_formula(self.formula)
        terms, groupings = split_intercepts(right)
        sample.count_cells(self.exposure)  # also where the model is a part of another estimator
        outcome, size = self._outcome(sample, left)
        census = Census(sample, terms, outcome, "Multilevel", linear=family.link.linear)
        effects = read_effects(sample, outcome.used, groupings, self.clusters)
        effects = identified(effects, family, size, self.method, sample.notes)
        if self.neighbours is not None:
            area = sample.area[outcome.used]
            effects.insert(1, map_effect(self.neighbours, sample.areas, area, sample.notes))
        covariates, y = census.covariates, outcome.values[outcome.used]
        scales, loading, a_part = None, None, self.weighting == "none"
        if self.variance_model is not None:
            scales = fit_scales(self.variance_model, terms, sample, outcome, census, effects)
            size = 1 / scales.sampled
            if self.variance_model == POWER:
                size, loading = np.ones(len(y)), np.sqrt(scales.sampled)
        x = covariates.units
        data = Data(family, self.method, effects, covariates.names, x, y, size, loading)
        remainder = Remainder(
            sample, outcome, data, census, self.exposure, self.psu_size, a_part, scales
        )

        scale = (
            sample.scale(target) if target == "mean" or self.exposure is None else remainder.size
        )
        n = (
            remainder.seen.astype(np.int64)
            if remainder.counts_units
            else sample.count(outcome.used)
        )
        ceiling = sample.ceiling(outcome, target)
        if not family.link.linear:
            ceiling = scale * family.link.ceiling
        sizes = None if sample.known_sizes is None else remainder.size

        def truth() -> Array:
            return ratio(remainder.total, remainder.seen) * (
                remainder.seen if target == "total" else 1
            )

        return ModelPlan.of_sample(
            self,
            lambda: self._fit(data, remainder),
            sample,
            outcome,
            target,
            domains=Domains(sample.areas, n, target, scale, ceiling, sizes, sample.notes),
            enumerated=lambda totals: np.where(remainder.whole, truth(), np.nan)[None],
            truth=truth,
            regression=Regression(outcome, x.T, data.units),
        )

    @property
    def _exposure(self) -> str | None:
        return self.exposure

    def _baseline(self) -> Estimator:
        y = split_formula(self.formula)[0]
        return Direct(y) if self.exposure is None else Ratio(Direct(y), Direct(self.exposure))

    def _candidates(self, data: Any, population: Any, **columns: Any) -> Candidates:
        sample, (left, right) = Sample(data, population), split_formula(self.formula)
        (terms, groupings), (outcome, size) = split_intercepts(right), self._outcome(sample, left)
        found = Candidates.of_units(sample, outcome, terms, self.weighting != "none")
        plain = {"beta_binomial": "binomial", "negative_binomial": "poisson"}
        return found._replace(
            y=found.y / size,
            weights=found.weights * size,
            family=plain.get(self.family, self.family),
            effects="".join(f" + (1 | {':'.join(map(quoted, names))})" for names in groupings),
        )

    def _outcome(self, sample: Sample, name: str) -> tuple[Outcome, Array]:
        """The outcome on the rows that have some size, and those sizes."""
        # With an exposure the estimate is no mean of the outcome over rows.
        read = sample.outcome if self.exposure is None else sample.read
        outcome = read(name, weighted=self.weighting != "none")
        table, y = sample.table.rows(outcome.used), outcome.values[outcome.used]
        size = read_sizes(FAMILIES[self.family], name, y, table, self.exposure)
        if not size.any():
            raise InputError(
                f"{self.exposure!r} is 0 in every row of the sample. Check the column."
            )
        return replace(outcome, used=outcome.spread(size > 0)), size[size > 0]

    def _fit(self, data: Data, remainder: Remainder) -> FittedMultilevel:
        if self.weighting == "pseudo":
            weigh(data, remainder.sample.totals.weights[remainder.outcome.used])
        sample, solution = remainder.sample, self._solve(data)
        if self.method == "bayes" and self.adapt:
            if remainder.scales is not None and data.loading is None:
                data, solution = self._with_loadings(data, remainder, solution)
            if wider := adapted(data, remainder, solution):
                data, solution = wider, self._solve(wider)
        fitted = self._fitted(data, remainder, solution)
        if self.weighting == "none":
            check_ignored_weights(
                sample,
                remainder.outcome,
                lambda: unit_residuals(data, fitted.centre),
                x=remainder.census.covariates.units,
            )
        return fitted

    def _with_loadings(
        self, data: Data, remainder: Remainder, solution: estimation.Solution
    ) -> tuple[Data, estimation.Solution]:
        """The model whose effects grow with the errors' scale, if the sample calls for it."""
        x, y = remainder.census.covariates.units, remainder.outcome.values[remainder.outcome.used]
        rival = Data(
            data.family, self.method, data.effects, data.names, x, y, data.units, data.size**-0.5
        )
        rival.weight, rival.group_weight = data.weight, data.group_weight
        fits = (data, solution), (rival, self._solve(rival))
        plain, loaded = (s.peak.path[-1, -1] + d.constant(restricted=True) for d, s in fits)
        if loaded - plain < np.log(BAYES_FACTOR):
            return fits[0]
        remainder.sample.notes.append(
            "The sample plainly shows that the effects grow with the errors' standard deviation, "
            "so variance_model scales them too. adapt=False keeps their variances constant."
        )
        return fits[1]
