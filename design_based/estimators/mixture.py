"""The theme of all cell estimators: a cell's own rate, a pooled rate, and a weight between them."""

from abc import abstractmethod
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from design_based.errors import InputError, check_choice
from design_based.estimators.cells import Cells, Layout, Rates
from design_based.estimators.protocol import Estimator
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.sample import Sample
from design_based.totals import Totals, Values, ratio
from design_based.variance.linearised import plain


class Mixture(Estimator):
    """`Σ_c Z [δ Ŷ/Ẑ + (1 − δ) R]`. A subclass gives δ, and its fields give the layout.

    With `predictive` the sampled units count for themselves, and the rate applies to the rest of
    the cell: `Σ_c [Σ y + (Z − Σ z) rate]`.
    """

    _has_own_rates: ClassVar[bool] = True
    _unbiased_given_sizes: ClassVar[bool] = False
    _how = "Each area’s own sample is combined with rates from a wider sample."

    @property
    def _biased(self) -> bool:
        return True

    @property
    def _predictive(self) -> bool:
        return getattr(self, "predictive", False)

    def __post_init__(self) -> None:
        layout = self._layout()
        check_choice("denominator", layout.denominator, ("estimated", "known"))
        check_choice("complete_strata", layout.complete_strata, ("estimated", "known"))
        check_choice("by_stratum", layout.by_stratum, (False, True))
        check_choice("predictive", self._predictive, (False, True))
        if not isinstance(layout.pool, str):
            raise InputError(
                "pool must be 'all', 'strata' or the name of one column of the population, "
                f"not a {type(layout.pool).__name__}."
            )
        if not (isinstance(layout.collapse, int | float | np.number) and 0 <= layout.collapse <= 1):
            raise InputError(
                f"collapse must be a share from 0 to 1, such as 0.25, not {layout.collapse!r}."
            )
        if layout.collapse and not layout.by_stratum:
            raise InputError(
                "collapse= joins some of an area's strata, but all are joined already. Add "
                "by_stratum=True, or leave it out."
            )
        if layout.by_stratum and layout.pool not in ("all", "strata"):
            raise InputError(
                f"With by_stratum=True a cell's pool is its stratum, so pool={layout.pool!r} "
                "cannot apply. Leave out one of the two."
            )

    @abstractmethod
    def _weight(self, rates: Rates) -> Values:
        """δ, the weight of each cell's own rate."""

    def _rate(self, rates: Rates, weight: Values) -> Values:
        # A pool that has no weight may have no rate either.
        pooled = np.where((weight == 1) & np.isnan(rates.pooled), 0.0, rates.pooled)
        return weight * rates.own + (1 - weight) * pooled

    def _cell_totals(self, rates: Rates, weight: Values) -> Values:
        rate = self._rate(rates, weight)
        if not self._predictive:
            return rates.Z * rate
        sampled_y, sampled_z = (
            rates.totals[s] for s in (rates.cells.sampled_y, rates.cells.sampled_z)
        )
        return sampled_y + (rates.Z - sampled_z) * rate

    def _cell_flags(self, rates: Rates, weight: Array) -> dict[str, Array]:
        no_sampled_z = (rates.n_hat != 0) & ~rates.has_rate
        return {
            "empty_pool": rates.empty_pool & (weight != 1) & (rates.Z > 0),
            "zero_auxiliary": ((rates.Z == 0) & (rates.N > 0)) | no_sampled_z,
            "cell_not_in_population": (rates.N == 0) & (rates.n_hat != 0),
        }

    def _support(self, rates: Rates, weight: Array) -> tuple[Array, Array | bool]:
        """The areas that lean on their own sample, and those that lean on a cell with one PSU."""
        own = weight != 0
        thin = rates.any_in_area(own & rates.cells.in_one_psu) if own.any() else False
        return rates.any_in_area(own), thin

    def _own_part(self, rates: Rates, weight: Array) -> Array:
        """How much of each cell's Z is not left to the pool."""
        seen = plain(rates.totals[rates.cells.sampled_z]) if self._predictive else 0.0
        return seen + (rates.Z - seen) * weight

    def _layout(self) -> Layout:
        options: dict[str, Any] = vars(self)
        return Layout(**{f.name: options[f.name] for f in fields(Layout) if f.name in options})

    def plan(self, sample: Sample, target: str) -> Plan:
        cells = Cells(sample, self._layout(), type(self).__name__)
        divisor = sample.sizes() if target == "mean" else 1.0
        never_negative = cells.outcome.values.min() >= 0
        area_z = cells.cell.Z @ cells.to_areas
        binary = cells.outcome.is_binary

        def evaluate(totals: Totals) -> Evaluation:
            rates = Rates(cells, totals)
            weight = self._weight(rates)
            estimate = self._cell_totals(rates, weight) @ cells.to_areas / divisor
            weight = plain(weight)
            marked = self._cell_flags(rates, weight)
            flags = {name: rates.any_in_area(cell) for name, cell in marked.items()}
            flags["negative"] = (estimate < 0) & never_negative
            share = ratio(self._own_part(rates, weight) @ cells.to_areas, area_z, 0.0)
            columns = {"weight": share, "synthetic_weight": 1 - share}
            if self._has_own_rates:
                columns["synthetic"] = (rates.Z * rates.pooled) @ cells.to_areas / divisor
            own, thin = self._support(rates, weight)
            unvarying = own & rates.all_alike if binary else False
            return Evaluation(estimate, columns, flags, own=own, thin=thin, unvarying=unvarying)

        return Plan(
            evaluate,
            used=cells.outcome.used,
            ceiling=sample.ceiling(cells.outcome, target),
            enumerated=sample.enumerated(cells.outcome, target),
            biased=self._biased,
            linear=True,
            cells=(cells.cell.of_unit, cells.cell.N) if self._unbiased_given_sizes else None,
        )
