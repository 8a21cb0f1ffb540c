"""A weighted mean of two estimators."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from design_based.errors import InputError, listing
from design_based.estimators.protocol import Estimator, check_estimator, check_positive
from design_based.flags import merge_flags
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.sample import Outcome, Sample
from design_based.totals import Totals, Values, ratio
from design_based.variance.linearised import plain
from design_based.variance.taylor import Taylor


@dataclass(frozen=True)
class Composite(Estimator):
    """`α direct + (1 − α) synthetic`. An area with no sample gets α = 0.

    The table gives α as `weight`, and both parts.

    Parameters
    ----------
    direct, synthetic
        Any two estimators of the same outcome.
    weight
        A number from 0 to 1; or `"sample_size"`, `α = min(1, N̂_a/(k N_a))` as in R's `ssd`; or
        `"optimal"`, one α for all areas, `1 − Σ v(direct) / Σ (synthetic − direct)²` clipped to
        [0, 1], summed over the areas that have a Taylor variance v. The sums are of the target,
        so α for totals, which the large areas dominate, differs from α for means.
    k
        How many times its expected sample an area needs for `"sample_size"` to give α = 1.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabb"), "y": [1, 3, 5, 7]})
    >>> sizes = pd.DataFrame({"area": ["a", "b"], "N": [50, 50]})
    >>> survey = db.Survey(sample, area="area")
    >>> population = db.Population(sizes, area="area", size="N")
    >>> half = Composite(db.Direct("y"), db.Synthetic("y"), weight=0.5)
    >>> half.fit(survey, population).table["estimate"].tolist()
    [3.0, 5.0]
    """

    direct: Estimator
    synthetic: Estimator
    weight: float | str = "sample_size"
    k: float = 1.0

    _how = "Each figure is a weighted average of two estimates."

    def __post_init__(self) -> None:
        check_estimator("direct", self.direct)
        check_estimator("synthetic", self.synthetic)
        check_positive("k", self.k)
        number = isinstance(self.weight, int | float | np.number) and 0 <= self.weight <= 1
        rule = isinstance(self.weight, str) and self.weight in ("optimal", "sample_size")
        if not (number or rule):
            raise InputError(
                "weight must be a number from 0 to 1, 'optimal' or 'sample_size', "
                f"not {self.weight!r}."
            )

    def plan(self, sample: Sample, target: str) -> Plan:
        start, direct = len(sample.outcomes), self.direct.plan(sample, target)
        middle, synthetic = len(sample.outcomes), self.synthetic.plan(sample, target)
        _check_same_outcomes(sample.outcomes[start:middle], sample.outcomes[middle:])
        used = () if direct.used is None else (direct.used,)
        size = sample.sum(*used)
        weigh = self._rule(sample, direct, synthetic)

        def evaluate(totals: Totals) -> Evaluation:
            own, pooled = direct(totals), synthetic(totals)
            sampled = (totals[size] > 0) & np.isfinite(own.estimate) & np.logical_not(own.withheld)
            weight = weigh(totals, totals[size])
            weight = np.where(sampled, weight, 0.0)
            estimate = weight * np.where(sampled, own.estimate, 0.0)
            estimate = estimate + np.where(weight == 1, 0.0, (1 - weight) * pooled.estimate)
            alpha = plain(weight)
            columns = {
                "weight": alpha,
                "synthetic_weight": 1 - alpha,
                "direct": np.where(sampled, plain(own.estimate), np.nan),
                "synthetic": np.where(pooled.withheld, np.nan, pooled.estimate),
            }
            if "population" in pooled.columns:
                columns["population"] = pooled.columns["population"]
            flags = merge_flags(
                {name: marked & (alpha > 0) for name, marked in own.flags.items()},
                {name: marked & (alpha < 1) for name, marked in pooled.flags.items()},
            )
            if "negative" in flags:
                flags["negative"] = flags["negative"] & (estimate < 0)
            unvarying = own.unvarying | _at_a_bound(plain(own.estimate), direct.ceiling)
            return Evaluation(
                estimate,
                columns,
                flags,
                own=(own.own & (alpha > 0)) | (pooled.own & (alpha < 1)),
                withheld=pooled.withheld & (alpha < 1),
                thin=(own.thin & (alpha > 0)) | (pooled.thin & (alpha < 1)),
                unvarying=(unvarying & (alpha > 0)) | (pooled.unvarying & (alpha < 1)),
            )

        linearisable = direct.linearisable and synthetic.linearisable
        return Plan(
            evaluate,
            used=direct.used,
            ceiling=direct.ceiling,
            enumerated=direct.enumerated,
            biased=True,
            linearisable=linearisable,
            linear=direct.linear and synthetic.linear,
            batchable=direct.batchable and synthetic.batchable,
        )

    def _rule(
        self, sample: Sample, direct: Plan, synthetic: Plan
    ) -> Callable[[Totals, Values], Values]:
        """α, from the totals and N̂_a."""
        if self.weight == "sample_size":
            enough = self.k * sample.sizes("weight='sample_size'")
            return lambda totals, size: np.minimum(size / enough, 1.0)
        if self.weight != "optimal":
            return lambda totals, size: self.weight

        def optimal(totals: Totals, size: Values) -> Values:
            stack = totals.stack()
            variance = Taylor().error(sample, direct, stack).mse
            gap = synthetic(stack).estimate - direct(stack).estimate
            known = ~np.isnan(variance + gap)
            if stack is sample.totals and not known.any():
                raise InputError(
                    "weight='optimal' needs the direct estimator's variance, but no area has one. "
                    "Use weight='sample_size' or a number."
                )
            noise = np.where(known, variance, 0).sum(axis=1, keepdims=True)
            spread = np.where(known, gap**2, 0).sum(axis=1, keepdims=True)
            weight = np.clip(1 - ratio(noise, spread, 1.0), 0, 1)
            return np.where(known.any(axis=1, keepdims=True), weight, np.nan)

        return optimal


def _check_same_outcomes(direct: list[Outcome], synthetic: list[Outcome]) -> None:
    """Values are compared, since a formula may spell an outcome differently from a column."""
    ours, theirs = ({outcome.name: outcome for outcome in part} for part in (direct, synthetic))
    same = len(ours) == len(theirs) and all(
        (a.values == b.values)[a.used & b.used].all()
        for a, b in zip(ours.values(), theirs.values(), strict=True)
    )
    # An estimator of the user's own need not say what its outcome is.
    if ours and theirs and not same:
        raise InputError(
            f"The parts of a Composite must estimate the same thing, but direct is of "
            f"{listing(list(ours))} and synthetic of {listing(list(theirs))}. "
            "Give both the same outcome."
        )


def _at_a_bound(estimate: Array, ceiling: Array | float | None) -> Array | bool:
    """Whether a proportion is 0 or 1."""
    if ceiling is None:
        return False
    return (estimate == 0) | np.isclose(estimate, ceiling, rtol=1e-12, atol=0)
