"""The multilevel model of direct estimates."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from design_based.errors import InputError, check_choice
from design_based.inputs.formula import split_formula
from design_based.inputs.table import column_names
from design_based.sample import Sample
from design_based.totals import ratio
from design_based.variance.method import Mse
from eblup.kernels.blas import one_blas_thread
from eblup.models.core.area_model import (
    AreaModel,
    AreaRows,
    check_table_options,
    rows_of_survey,
    table_result,
    with_assumed_errors,
)
from eblup.models.core.area_survey import DirectEstimates
from eblup.models.core.area_table import AreaTable
from eblup.models.core.building import Domains
from eblup.models.core.candidates import Candidates
from eblup.models.core.model import ModelPlan, Use
from eblup.models.core.results import ModelEstimates
from eblup.models.multilevel.area_rows import DirectRows, Finite, unit_variance
from eblup.models.multilevel.base import MultilevelModel
from eblup.models.multilevel.fitted import FittedMultilevel
from eblup.models.multilevel.kernel.families import FAMILIES, KnownNormal

_FAMILIES = {
    "normal": KnownNormal(),
    "binomial": FAMILIES["binomial"],
    "poisson": FAMILIES["poisson"],
}
_TAKES = {
    "normal": ("variance", "se"),
    "binomial": ("effective_n", "exposure"),
    "poisson": ("exposure",),
}


@dataclass(frozen=True, eq=False, repr=False)
class AreaMultilevel(MultilevelModel):
    """A multilevel model of direct estimates, proportions or counts, over a map and over time.

    On a table, `fit_areas` estimates each row's expected mean, proportion or rate, which is
    `g⁻¹(x'β + effects)`. On a survey, `fit` estimates the mean of each area's own units, and the
    smoothed variances give the effective sample sizes.

    Parameters
    ----------
    formula
        Such as `"unemployed ~ claimants"`.
    family
        `"normal"`; `"binomial"`, which takes proportions of 0 and 1 as they are; or `"poisson"`.
    neighbours
        As for `SpatialFayHerriot`. The area effect then has the BYM2 form, and `phi` is the share
        of its variance that follows the map. It takes up to 50,000 areas.
    time_effects
        For a panel, each area's own path about the common trend: `"ar1"`, which is the default, or
        `"random_walk"`.
    method, prior_scale, draws, seed
        As for `Multilevel`.

    Examples
    --------
    >>> import pandas as pd
    >>> areas = pd.DataFrame({"area": list("abcdef"), "p": [0, 0.05, 0.1, 0.1, 0.2, 0.35], "n": 40})
    >>> fit = AreaMultilevel("p ~ 1", "binomial").fit_areas(areas, area="area", effective_n="n")
    >>> fit.table["estimate"].round(1).tolist()
    [0.0, 0.1, 0.1, 0.1, 0.2, 0.3]
    """

    formula: str
    family: str = "normal"
    _: KW_ONLY
    neighbours: Any = None
    time_effects: str | None = None
    method: str = "bayes"
    prior_scale: float = 1.0
    draws: int | None = None
    seed: int = 0

    _uses: ClassVar = {"formula": Use("formula"), "neighbours": Use("table")}
    _kind, _does = "A multilevel model", AreaModel._does

    def __post_init__(self) -> None:
        split_formula(self.formula)
        check_choice("family", self.family, tuple(_FAMILIES))
        check_choice("time_effects", self.time_effects, (None, "ar1", "random_walk"))
        self._check_options()

    @one_blas_thread()
    def fit_areas(
        self,
        table: Any,
        *,
        area: str | list[str],
        variance: str | None = None,
        se: str | None = None,
        effective_n: str | None = None,
        exposure: str | None = None,
        time: str | None = None,
        error_correlation: Any = None,
        n: str | None = None,
        size: str | None = None,
        target: str = "mean",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> ModelEstimates:
        """Fit to a table with a row for each area, or for each area and period in `time`.

        Name one column: the `variance` or `se` of normal estimates, the `effective_n` of
        proportions, or the `exposure` of counts, which for the binomial family is their trials.
        Counts give a rate per unit of exposure. A row with no estimate is predicted, also in a
        future period. `error_correlation` lists that of an area's normal sampling errors by lag,
        and is 0 beyond. The other options are those of `FayHerriot.fit_areas`.
        """
        check_table_options(target, mse, level)
        spreads = {"variance": variance, "se": se, "effective_n": effective_n, "exposure": exposure}
        self._check_columns(spreads, time, area, error_correlation)
        family = _FAMILIES[self.family]
        data = AreaTable.read(table, self.formula, area=area, spreads=spreads, n=n, time=time)
        y, worth, psi = data.y, data.psi, data.psi
        if family.counts:
            name, column = split_formula(self.formula)[0], str(exposure or effective_n)
            data.table.refuse(y < 0, name, "is negative")
            data.table.refuse((worth == 0) & (y > 0), column, f"is 0, though {name!r} is not,")
            if exposure is not None:
                remedy = "With exposure= it is a count. For a proportion, name effective_n=."
                data.table.refuse(y % 1 > 0, name, "is not a whole number", remedy)
            y = ratio(y, worth) if exposure else np.where(worth > 0, y, np.nan)
            remedy = "A proportion lies from 0 to 1, and a count is at most its trials."
            data.table.refuse(y > family.link.ceiling, name, "is too large", remedy)
            psi = ratio(y * (1 - y / family.link.ceiling), worth)
        rows = AreaRows.of(data, y)
        flags = {"fully_enumerated": np.zeros(len(y), dtype=bool)}
        flags["zero_variance"] = (psi == 0) & (not family.counts)
        if not family.counts:
            worth = 1 / np.maximum(psi, 1e-8 * np.nanvar(y))
        fitted = self._fit_rows(
            DirectRows(family, rows, y, worth, psi, flags), error_correlation, data.notes
        )

        # Counts of a whole population have their exposure for its size.
        sizes = None if size is None else data.sizes(size)
        if (
            sizes is None
            and exposure is not None
            and (data.table.numbers(exposure, missing=True) > 0).all()
        ):
            sizes = data.sizes(exposure)
        scale = 1.0 if target == "mean" else data.sizes(size) if sizes is None else sizes
        ceiling = scale * family.link.ceiling if family.counts else None
        domains = Domains(data.areas, data.n, target, scale, ceiling, sizes, data.notes)
        result = table_result(self, fitted, mse, domains, data.panel, level)
        return with_assumed_errors(result, error_correlation)

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        if self.time_effects is not None:
            raise InputError(
                "time_effects needs a table of direct estimates. Make them for each period with "
                "Direct, stack them, and call .fit_areas(table, area=, time=, ...)."
            )
        family, (left, right) = _FAMILIES[self.family], split_formula(self.formula)
        direct = DirectEstimates(sample, left, True, False, None)
        rows, outcome = rows_of_survey(self, sample, right, direct), direct.outcome
        if family.counts:
            values, remedy = outcome.values, "Check it, or use family='normal'."
            wrong = (values < 0) | (values > family.link.ceiling)
            sample.table.refuse(wrong, left, f"is outside the {self.family} family's range", remedy)

        def fit() -> FittedMultilevel:
            (y,), (psi,), flags, smoothed = direct.with_variances(sample.totals, rows.x)
            own = {name: marked[0] for name, marked in flags.items()}
            own["zero_variance"] = (psi == 0) & ~own["fully_enumerated"]
            assert smoothed is not None
            # The mean of all of an area's units strays from its expectation, by this variance.
            census, unit = smoothed.census[0], unit_variance(family, y, psi) if family.counts else 1
            finite = None
            if (census > 0).all():
                finite = Finite(unit / census, np.nan_to_num(census / (census + psi)))
            # An exact area keeps its value, and tells the others as much as the best of them.
            worth = unit / (np.maximum(psi, psi[psi > 0].min()) + census)
            found = DirectRows(family, rows, y, worth, psi, own, finite)
            return self._fit_rows(found, None, sample.notes)

        domains = Domains.of(sample, outcome, target)
        if family.counts:
            domains = replace(domains, ceiling=domains.scale * family.link.ceiling)
        return ModelPlan.of_sample(self, fit, sample, outcome, target, domains=domains)

    def _candidates(self, data: Any, population: Any, **columns: Any) -> Candidates:
        if columns:
            spreads = {kind: columns.get(kind) for kinds in _TAKES.values() for kind in kinds}
            self._check_columns(spreads, columns.get("time"), columns["area"], None)
            columns |= spreads
        found = Candidates.of_areas(self.formula, None, data, population, **columns)
        return found._replace(family=self.family)

    def _fit_rows(self, rows: DirectRows, correlation: Any, notes: list[str]) -> FittedMultilevel:
        data = rows.data(self.method, self.neighbours, self.time_effects, correlation, notes)
        return self._fitted(data, rows, self._solve(data))

    def _check_columns(
        self, spreads: dict[str, str | None], time: Any, area: Any, correlation: Any
    ) -> None:
        takes = _TAKES[self.family]
        if [kind in takes for kind, column in spreads.items() if column is not None] != [True]:
            raise InputError(
                f"With family={self.family!r}, name one column as {'= or '.join(takes)}=. Normal "
                "estimates have a variance, proportions an effective_n, and counts an exposure."
            )
        if time is None and (self.time_effects is not None or correlation is not None):
            raise InputError("time_effects and error_correlation need the periods: name time=.")
        if time is not None and (len(column_names(time)) != 1 or time in column_names(area)):
            raise InputError("time= must name one column, of periods, that is not in area=.")
        if correlation is not None and self.family != "normal":
            raise InputError(
                "error_correlation is for normal sampling errors. Use family='normal', with the "
                "estimates' variances."
            )
