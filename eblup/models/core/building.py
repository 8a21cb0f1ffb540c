"""From a fit and its error to the result."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.estimates import row_labels, tabulate
from design_based.estimators.protocol import Estimator
from design_based.inputs.labels import read_labels
from design_based.inputs.table import Array, Table
from design_based.plan import Evaluation
from design_based.sample import Outcome, Sample
from design_based.totals import ratio
from design_based.variance.method import Error
from eblup.models.core.fitted import Fitted
from eblup.models.core.results import Deferred, ModelEstimates, UnitRows, far_level


@dataclass(frozen=True, eq=False)
class Domains:
    """The rows of a result. `scale` turns their means into the `target`.

    A panel's rows have their area and their period in `panel`, and the fit's codes for them in
    `cells`; `steps` are the categories of ordered periods. `notes` may grow during the fit.
    """

    labels: pd.Index
    n: Array
    target: str
    scale: Array | float
    ceiling: Array | float | None
    sizes: Array | None
    notes: list[str]
    additive: bool = True
    panel: tuple[pd.Index, pd.Index] | None = None
    cells: tuple[Array, Array] | None = None
    steps: pd.Index | None = None

    @classmethod
    def of(cls, sample: Sample, outcome: Outcome, target: str) -> "Domains":
        """The areas of a sample."""
        n, scale = sample.count(outcome.used), sample.scale(target)
        ceiling = sample.ceiling(outcome, target)
        return cls(sample.areas, n, target, scale, ceiling, sample.known_sizes, sample.notes)


def scaled(evaluation: Evaluation, scale: Array | float) -> Evaluation:
    """Means turned into the target."""
    if isinstance(scale, float) and scale == 1:
        return evaluation
    powers = {"direct": 1, "synthetic": 1, "uncorrected": 1, "direct_variance": 2}
    columns = {
        name: values * scale ** powers[name] if name in powers else values
        for name, values in evaluation.columns.items()
    }
    return replace(evaluation, estimate=evaluation.estimate * scale, columns=columns)


def build_result(
    model: Estimator, fitted: Fitted, error: Error, domains: Domains, level: float
) -> ModelEstimates:
    """The result of one fit, whose `error` is in the units of the target."""
    p, scale = fitted.parameters(), domains.scale
    fields = tabulate(
        domains.labels,
        domains.n,
        scaled(fitted.evaluation(), scale),
        error,
        level=level,
        ceiling=domains.ceiling,
        notes=[*domains.notes, *p.notes],
        sizes=domains.sizes,
    )
    if domains.panel is not None:
        table = fields["table"].assign(area=domains.panel[0])
        table.insert(1, "time", domains.panel[1])
        fields |= {"table": table, "_areas": row_labels(table), "_rows": "periods"}
        fields["_periods"] = domains.steps

    def covariance() -> dict[str, Array]:
        found = fitted.error_covariance() if drawn is None else {"loadings": drawn}
        shared = {name: values * np.reshape(scale, (-1, 1)) for name, values in found.items()}
        if "within_area" in found:
            shared["within_area"] = _within_area(found["within_area"], error.mse, domains)
        if "doubt_of_changes" in found:  # which has no units
            shared["doubt_of_changes"] = _in_order(found["doubt_of_changes"], domains)
        return shared

    def evidence() -> dict[str, Array]:
        units.table()  # now too, so that both let go of the sample
        return fitted.residuals() | (found.saved() if (found := fitted.explanation) else {})

    units = UnitRows(lambda: found.units() if (found := fitted.explanation) else None)
    drawn, terms = error.loadings, list(p.names)
    count = len(p.names) + len(p.variances) + p.others
    path = np.empty((0, len(p.variances) + 1)) if p.path is None else p.path
    return fitted.result(
        scale,
        **fields,
        estimator=repr(model),
        _about=model._about(),
        target=domains.target,
        params=partial(pd.Series, p.beta, terms),
        cov_params=partial(pd.DataFrame, p.covariance, terms, terms),
        variance_components=p.variances,
        llf=p.llf,
        aic=2 * count - 2 * p.full_llf,
        bic=count * float(np.log(p.observations)) - 2 * p.full_llf,
        converged=True,
        iterations=partial(pd.DataFrame, path, columns=[*p.variances, "objective"]),
        _additive=domains.additive,
        _evidence=Deferred(evidence),
        _tails=Deferred(partial(_tails, error, level)),
        _units=units,
        _shared_error=Deferred(covariance) if domains.additive else {},
    )


def _tails(error: Error, level: float) -> dict[str, Array]:
    if error.pivot is None:
        return {}
    try:
        return {"stretch": ratio(error.pivot(far_level(level)), error.pivot(level))[:, 0]}
    except InputError:  # a bootstrap's replicates do not reach so far
        return {}


def _within_area(covariance: Array, mse: Array, domains: Domains) -> Array:
    """A fit's correlations over time at the reported MSEs, with NaN for a row that is absent."""
    assert domains.cells is not None
    area, period = domains.cells
    own, mse = covariance[np.arange(len(area)), period], np.ravel(mse)
    factor = np.where(np.isnan(mse), domains.scale, np.sqrt(ratio(mse, own, 0.0)))
    factors = np.full((area.max() + 1, covariance.shape[1]), np.nan)
    factors[area, period] = factor
    return _in_order(factor[:, None] * covariance * factors[area], domains)


def _in_order(by_period: Array, domains: Domains) -> Array:
    """Columns that follow `read_labels` of the result's `time`, which a saved result can repeat."""
    assert domains.panel is not None
    assert domains.cells is not None
    times = Table.of(pd.DataFrame({"time": domains.panel[1]}), "the result")
    order = np.empty(by_period.shape[1], dtype=int)
    order[read_labels(times, ["time"]).codes] = domains.cells[1]
    return by_period[:, order]
