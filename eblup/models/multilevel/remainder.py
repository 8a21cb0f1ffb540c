"""The population's units that were not observed, in bins for prediction."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.streamed import condensed
from design_based.inputs.table import Array, Table, column_names
from design_based.rows.held import HeldRows
from design_based.sample import Outcome, Sample
from design_based.totals import indicator, ratio
from eblup.models.core.census import Block, Census, merged, summed
from eblup.models.core.explained import Explained
from eblup.models.core.residuals import balance
from eblup.models.multilevel import residuals
from eblup.models.multilevel.binning import Binning
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.effects import (
    Effect,
    Placed,
    PopulationLevels,
    guessed_psu_size,
    labelled_levels,
)
from eblup.models.multilevel.kernel.families import Binomial
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.prediction import POOLED, Bins
from eblup.models.multilevel.observed import Observed
from eblup.models.multilevel.predicted import Predicted
from eblup.models.multilevel.scales import Scales

# Areas of unknown size are taken to be this large.
_ENDLESS = 1e13


class Remainder(Predicted):
    """Each area's `size` in units or exposure, and what the sample has `seen` of it.

    If the sample is not `a_part` of what is predicted, as under informative weights,
    the whole of each area is predicted.
    """

    counted = True

    def __init__(
        self,
        sample: Sample,
        outcome: Outcome,
        data: Data,
        census: Census,
        exposure: str | None,
        psu_size: float | None,
        a_part: bool,
        scales: Scales | None = None,
    ) -> None:
        self.sample, self.outcome, self.data, self.census = sample, outcome, data, census
        self.population = sample.need_population("Multilevel")
        self.psu_size, self.a_part, self.scales = psu_size, a_part, scales
        self.area, areas = sample.area[outcome.used], len(sample.areas)
        self.seen = np.bincount(self.area, data.units, areas)
        self.total = np.bincount(self.area, outcome.values[outcome.used], areas)
        assert sample.population is not None
        # Each of the population's units has the exposure of this column, and else an exposure of 1.
        own = exposure in self.population.header and exposure != sample.population.size
        self.column, self._rows_are_cells = (
            exposure if own else None,
            exposure is not None and not own,
        )
        self.size = self.population.area_sizes * (1 if self.population.sizes_known else _ENDLESS)
        if self.column is not None:
            self.size = self.size * self.population.means([self.column], self._exposures)[:, 0]
        if exposure is not None:
            self._check_exposure(exposure)
        self.whole = sample.whole(self.seen, self.size)
        self.columns = {"direct": ratio(self.total, self.seen)}
        self.predicted = np.where(self.whole, 0.0, np.maximum(self.size - a_part * self.seen, 0))
        self.known, self.flags = (
            self.total * (a_part | self.whole),
            {"fully_enumerated": self.whole},
        )

    @property
    def counts_units(self) -> bool:
        """Whether the exposure is a number of units."""
        return self.column is None or isinstance(self.data.family, Binomial)

    @cached_property
    def placed(self) -> list[tuple[PopulationLevels | None, Placed]]:
        """Each effect's levels in the population."""
        area, ids = self.data.effects[0], np.full(len(self.size), POOLED)
        ids[self.area] = area.code
        new = np.flatnonzero(ids == POOLED)
        ids[new] = area.levels + np.arange(len(new))
        first = Placed(ids, area.code, len(new), np.zeros(len(ids)))
        return [(None, first), *map(self._place, self.data.effects[1:])]

    def observed(self, data: Data, fit: Conditional) -> Observed:
        return Observed.of_areas(data, fit, self.area, self.census.covariates.means)

    def summaries(
        self, data: Data, fit: Conditional, random: np.random.Generator
    ) -> dict[str, Array]:
        binary = data.family.link.linear and self.outcome.is_binary
        found = residuals.of_units(data, fit, random) | {"unit_binary": np.array([binary], int)}
        x, means, areas = self.census.covariates.units, self.census.covariates.means, len(self.size)
        weights = self.sample.totals.weights[self.outcome.used]
        weights = weights * (data.units if self.column is None else 1)
        sums, count = (
            indicator(self.area, areas).T @ (x * weights[:, None]),
            np.bincount(self.area, weights, areas),
        )
        found |= balance(data.names, sums, count, means, np.ptp(x, axis=0) > 0)
        return found | ({"size": self.size} if self.population.sizes_known else {})

    def explained(self, data: Data, fit: Conditional) -> Explained:
        found = residuals.explained(data, fit, self.sample, self.outcome.used)
        return found._replace(variance_params=self.scales.coefficients if self.scales else None)

    def bins(self, data: Data, fit: Conditional) -> Bins:
        beta = fit.mode.latent[: fit.p]
        sd = np.clip(np.linalg.norm(fit.theta[: len(data.effects)]), 0.1, 2)
        binning = Binning(data, beta, np.linalg.cholesky(fit.covariance), 3 + len(self.placed))
        masses = [np.zeros(len(placed.ids)) for _, placed in self.placed]
        columns = [c for levels, _ in self.placed if levels for c in levels.effect.columns]
        columns += self.scales.columns if self.scales else []

        def binned(block: Block) -> tuple[pd.DataFrame, list[tuple[Array, Array]]]:
            *levels, units, each = block.extra
            squares = units * each
            size = units if data.loading is None else np.sqrt(units * squares)
            x = data.columns(block.x, block.area)
            # A level's effect moves a total as far as it moves the means of its units.
            eta, inverse = x @ beta, data.family.link.inverse
            moved = size * (inverse(eta + sd) - inverse(eta - sd))
            ids = [placed.ids[own] for (_, placed), own in zip(self.placed, levels, strict=True)]
            frame = binning.frame(block.area, ids, x, units, size, squares)
            return frame, [summed(own, moved) for own in levels[1:]]

        def frames() -> Iterator[pd.DataFrame]:
            read = [*columns, *column_names(self.column)], self._read
            for frame, moves in self.census.each(binned, *read):
                for mass, (levels, sums) in zip(masses[1:], moves, strict=True):
                    mass[levels] += sums[0]
                yield frame

        whole = condensed(frames(), lambda rows: merged(rows, binning.keys))
        sampled = [placed.sampled for _, placed in self.placed]
        units, loading = data.units * self.a_part, 1 if data.loading is None else data.loading
        x = data.x if data.loading is None else data.x * data.loading[:, None]
        own = units * loading**2 / data.size * (not data.family.counts)
        seen = binning.frame(self.area, sampled, x, units, units * loading, own)
        bins = binning.less(whole, seen, self.predicted)
        # What is left of a cell is one row, and what is left of the units is like the others.
        size = bins.size
        squares = size * np.minimum(bins.squares, size if self._rows_are_cells else np.inf)
        squares *= residuals.tail_factor(data, fit)
        shares = [
            placed.share if levels is None else levels.share(mass * (placed.ids == POOLED))
            for (levels, placed), mass in zip(self.placed, masses, strict=True)
        ]
        bins = bins._replace(squares=squares, share=np.array(shares).T[bins.area])
        return Bins(*(values[size > 0] for values in bins))

    def _read(self, part: HeldRows) -> list[Array]:
        """Each row's levels, its size, and the size of each thing in it that varies alone."""
        found = [levels.of(part) if levels else part.area for levels, _ in self.placed]
        size, each = part.size, np.broadcast_to(1.0, len(part.size))
        if self.column is not None:
            each = self._exposures(part.table)[:, 0]
            size = size * each
        each = self.scales.squares(part.table) if self.scales else each
        return [*found, size, size if self._rows_are_cells else each]

    def _exposures(self, table: Table) -> Array:
        values = table.numbers(str(self.column))
        table.refuse(values < 0, str(self.column), "is negative")
        return values[:, None]

    def _place(self, effect: Effect) -> tuple[PopulationLevels | None, Placed]:
        if effect.structure:
            return None, Placed(np.arange(len(self.size)), self.area, 0, np.zeros(len(self.size)))
        labelled = labelled_levels(effect, self.sample, self.outcome.used)
        if isinstance(labelled, str):
            return self._unlabelled(effect, labelled)
        levels, found = labelled
        return levels, levels.place(found, self.a_part or not effect.is_psu)

    def _unlabelled(self, effect: Effect, why: str) -> tuple[None, Placed]:
        """All PSUs are pooled, and their number follows from their size."""
        size, survey, used = self.psu_size, self.sample.survey, self.outcome.used
        if size is None:
            units = self.data.units if self.counts_units else np.ones(len(self.area))
            weights = self.sample.totals.weights[used]
            if survey.weights is None and self._rows_are_cells:  # the default weights count rows
                weights = (self.population.area_sizes / np.maximum(self.seen, 1))[self.area]
            size = guessed_psu_size(effect, self.sample, used, units, weights, why)
        share = np.minimum(size / self.population.area_sizes, 1) * self.population.sizes_known
        return None, Placed(np.full(len(share), POOLED), np.full(len(self.area), POOLED), 0, share)

    def _check_exposure(self, exposure: str) -> None:
        areas, whole_numbers = self.sample.areas, (self.data.size % 1 == 0).all()
        if exposure not in self.population.header and not isinstance(self.data.family, Binomial):
            said = f"The population has no column {exposure!r}"
            if not whole_numbers:
                raise InputError(f"{said}, so its exposure is unknown. Add that column.")
            self.sample.notes.append(
                f"{said}, so that was taken to count the population's units. If it is a time or "
                "another measure, add the column; if not, give the population's size that name."
            )
        if (self.size <= 0).any():
            raise InputError(
                f"The population's {exposure!r} is 0 in areas {listing(areas[self.size <= 0])}, so "
                "they have no rate. Remove them."
            )
        if self.sample.checked and (over := self.seen > self.size * (1 + 1e-9)).any():
            raise InputError(
                f"The sample holds more of {exposure!r} than the population in areas "
                f"{listing(areas[over])}. Give both the same column, in the same units."
            )
