"""Direct estimates as the rows of a multilevel model, with effects over a map and over time."""

from typing import Any, NamedTuple

import numpy as np

from design_based.errors import InputError
from design_based.inputs.labels import combine
from design_based.inputs.table import Array
from design_based.totals import indicator, ratio
from eblup.models.core.area_model import AreaRows
from eblup.models.core.periods import check_panel_size, error_correlations, places_in_time
from eblup.models.core.residuals import area_level
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.effects import Effect, map_effect
from eblup.models.multilevel.kernel.families import Family
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.prediction import POOLED, Bins
from eblup.models.multilevel.kernel.structures import of_errors, over_time
from eblup.models.multilevel.observed import Observed
from eblup.models.multilevel.predicted import Predicted


class Finite(NamedTuple):
    """Each area's effective number of units, and the share of them that the sample has `seen`."""

    size: Array
    seen: Array


class DirectRows(Predicted):
    """Each row's true value is predicted, unless its direct estimate `y` is `exact`.

    `worth` is its precision, its effective sample size or its exposure, as the family has it. If
    the areas are `finite`, a row's value is the mean of its own units, and else their expectation.
    """

    def __init__(
        self,
        family: Family,
        rows: AreaRows,
        y: Array,
        worth: Array,
        psi: Array,
        flags: dict[str, Array],
        finite: Finite | None = None,
    ) -> None:
        self.family, self.rows, self.y, self.worth, self.psi = family, rows, y, worth, psi
        exact = rows.sampled & (flags["fully_enumerated"] | flags["zero_variance"])
        self.size, seen = finite or (np.ones(len(y)), 0.0)
        self.counted, seen = finite is not None, np.where(exact, 1.0, seen)
        self.predicted, self.known = self.size * (1 - seen), self.size * seen * np.nan_to_num(y)
        self.area = np.flatnonzero(rows.sampled)
        self.means = rows.x @ np.linalg.inv(rows.basis.transform)
        self.columns, self.flags = {"direct": y, "direct_variance": psi}, flags
        self._ids: list[Array] = []

    def data(
        self, method: str, neighbours: Any, time: str | None, correlation: Any, notes: list[str]
    ) -> Data:
        """The sampled rows, with an effect for the area and for whatever else is given."""
        rows, panel, seen = self.rows, self.rows.panel, self.area
        area, labels = (np.arange(len(self.y)), rows.labels) if panel is None else panel.areas
        # The sampled areas come first, and the others are new levels.
        order = np.argsort(np.bincount(area[seen], minlength=len(labels)) == 0, kind="stable")
        effects = [self._effect("sigma2_u", np.argsort(order)[area])]
        if effects[0].levels < 2:
            raise InputError("Only one area has an estimate, so sigma2_u cannot be estimated.")
        if neighbours is not None:
            effects.append(map_effect(neighbours, labels, area[seen], notes))
            self._ids.append(area)
        size = self.worth[seen]
        if panel is not None:
            period, count = panel.periods.codes, len(panel.periods.levels)
            check_panel_size(len(labels), count)
            if np.bincount(area[seen]).max() < 2:
                raise InputError(
                    "Time effects need areas with estimates in 2 periods. Leave time= out."
                )
            places, remarks = places_in_time(panel.table, panel.time, panel.periods)
            notes += remarks
            # x is orthonormal, so it spans the periods if it keeps the length of their 1s.
            sums = indicator(period[seen], count).T @ rows.x[seen]
            if (sums**2).sum() < len(seen) * (1 - 1e-9):
                effects.append(
                    self._effect("sigma2_trend", period, over_time("random_walk", places, 1), count)
                )
            own = over_time(time or "ar1", places, len(labels))
            effects.append(
                self._effect("sigma2_time", area * count + period, own, len(labels) * count)
            )
            if correlation is not None:
                matrix = error_correlations(correlation, places)
                errors, independent = of_errors(matrix, combine(area[seen])[0], period[seen])
                code, loading = np.arange(len(seen)), size**-0.5
                effects.append(Effect("", (), False, code, errors, len(seen), loading))
                self._ids.append(np.full(len(area), POOLED))
                size = size / independent
        y = self.y[seen] * (size if self.family.counts else 1)
        return Data(self.family, method, effects, rows.basis.names, self.means[seen], y, size)

    def bins(self, data: Data, fit: Conditional) -> Bins:
        rows = np.flatnonzero(self.predicted)
        x, ids = data.columns(self.means[rows], rows), np.array(self._ids).T[rows]
        size = self.predicted[rows]
        return Bins(rows, size, size / data.spread**2, x, 0 * size, ids, 0.0 * ids)

    def observed(self, data: Data, fit: Conditional) -> Observed:
        return Observed.of_rows(data, fit, self.area)

    def summaries(
        self, data: Data, fit: Conditional, random: np.random.Generator
    ) -> dict[str, Array]:
        return area_level(self.rows.basis, self.rows.x, self.y, self.psi)

    def _effect(self, name: str, ids: Array, structure: Any = None, count: int = 0) -> Effect:
        self._ids.append(ids)
        return Effect(name, (), False, ids[self.area], structure, count)


def unit_variance(family: Family, y: Array, psi: Array) -> float:
    """The variance of one unit that a family expects, averaged over the sampled areas."""
    variances = y if family.link.ceiling == np.inf else y * (1 - y) + psi
    precision = np.nan_to_num(ratio(1.0, psi, 0.0))
    return float(np.nansum(precision * variances) / precision.sum())
