"""Cells and pools: the layout that all the post-stratified and synthetic estimators share.

A cell is an area's part of a group, or of a stratum and group. Its pool is the same group over a
wider territory. Each has a rate, a total of y over a total of the auxiliary variable z.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from design_based.contradictions.covariates import check_covariates, check_groups
from design_based.errors import InputError, listing
from design_based.inputs.labels import Labels, combine, match, read_labels, value_by_code
from design_based.inputs.table import Array, Columns, Table, column_names
from design_based.rows.held import Rows
from design_based.sample import Covariates, Sample
from design_based.totals import Sum, Totals, Values, indicator, ratio
from design_based.variance.linearised import plain

_NO_SIZE = "A ratio needs a measure of size: choose another, or leave out auxiliary=."


@dataclass(frozen=True)
class Layout:
    """The options that say what the cells and the pools are."""

    y: str
    groups: Columns | None = None
    auxiliary: str | None = None
    by_stratum: bool = False
    pool: str = "all"
    denominator: str = "estimated"
    complete_strata: str = "estimated"
    collapse: float = 0


class Partition:
    """The sample's units and the population's rows, split by the same codes.

    `N` and `Z` are the known size and auxiliary total of each part; `y`, `z` and `n` name the
    weighted sums of y, z and 1.
    """

    def __init__(self, cells: "Cells", *keys: Array) -> None:
        self._sample, (codes, self.example) = cells.sample, combine(*keys)
        self.size, rows = len(self.example), len(cells.row_size)
        self.of_row, self.of_unit = codes[:rows], cells.outcome.spread(codes[rows:])
        self.N = np.bincount(self.of_row, cells.row_size, self.size)
        self.Z = np.bincount(self.of_row, cells.row_z, self.size)
        self.y, self.n = self.sum(cells.outcome.values), self.sum(cells.outcome.used)
        self.z = self.n if cells.layout.auxiliary is None else self.sum(cells.unit_z)

    def sum(self, *factors: Array, weighted: bool = True) -> Sum:
        """Name another sum over the same parts."""
        return self._sample.sum(*factors, by=(self.of_unit, self.size), weighted=weighted)


class Cells:
    """A layout applied to a sample. Keys run over the population's rows, then the used units."""

    def __init__(self, sample: Sample, layout: Layout, name: str) -> None:
        self.sample, self.layout = sample, layout
        population = sample.need_population(name)
        sample.sizes(name)
        self.population = population.cells(self._labels(population), layout.auxiliary, _sizes)
        self.outcome = sample.outcome(layout.y)
        if "known" in (layout.denominator, layout.complete_strata) and self.outcome.has_missing:
            sample.notes.append(
                f"A 'known' total still counts the units whose {layout.y!r} is missing, as if it "
                "were 0 for them. Use 'estimated', or adjust the weights for nonresponse."
            )
        self._units = sample.table.rows(self.outcome.used)
        self.row_size = self.population.size
        self.row_z, self.unit_z = self._read_auxiliary()

        area = np.concatenate([self.population.area, sample.area[self.outcome.used]])
        group = self._read_groups() if layout.groups is not None else np.zeros_like(area)
        self._area, self._group = area, group
        self._part = self._parts() if layout.by_stratum else area
        self.cell = Partition(self, self._part, group)
        self.area = area[self.cell.example]
        self.to_areas = indicator(self.area, len(sample.areas))
        self.group = Partition(self, group)
        self.group_of_cell = group[self.cell.example]
        self.block, self.to_pools = self._pools()
        self.sampled_y = self.cell.sum(self.outcome.values, weighted=False)
        self.sampled_z = self.cell.sum(self.unit_z, weighted=False)

    @cached_property
    def whole(self) -> Partition:
        """The population as a single part."""
        return Partition(self, np.zeros_like(self._area))

    @cached_property
    def complete(self) -> tuple[Sum, Array]:
        """Ẑ of the strata that an area shares with others, and Z of those wholly inside it."""
        rows, strata = len(self.row_size), self._stratum
        owner, shared = value_by_code(self._area[:rows], strata[:rows], strata.max() + 1)
        owner[shared] = -1
        inside = owner[strata] == self._area
        known = np.bincount(self.cell.of_row, self.row_z * inside[:rows], self.cell.size)
        return self.cell.sum(self.unit_z, self.outcome.spread(~inside[rows:])), known

    @cached_property
    def in_one_psu(self) -> Array:
        """The cells whose sample lies in a single PSU."""
        used, size = self.outcome.used, self.cell.size
        cell, psu = self.cell.of_unit[used], self.sample.survey._psus.of_unit[used]
        single = np.bincount(cell, minlength=size) > 0
        single[value_by_code(psu, cell, size)[1]] = False
        return single

    @cached_property
    def _stratum(self) -> Array:
        columns = column_names(self.sample.survey.strata)
        if not columns:
            raise InputError(
                "by_stratum, pool='strata' and complete_strata need the design's strata: give "
                "Survey(..., strata=), and a column of the same name in the population."
            )
        return self._match(columns, "stratum value").codes

    def _parts(self) -> Array:
        """The areas' parts of strata, of which the slight ones join their area's largest."""
        part, example = combine(self._area, self._stratum)
        area, stratum = self._area[example], self._stratum[example]
        size = np.bincount(part[: len(self.row_size)], self.row_size, len(example))
        slight = size < self.layout.collapse * np.bincount(stratum, size)[stratum]
        largest = np.lexsort((-size, area))[np.searchsorted(area, area)]
        return np.where(slight, largest, np.arange(len(size)))[part]

    def _labels(self, population: Rows) -> list[str]:
        """The population's columns that set cells and pools apart."""
        layout = self.layout
        labels = list(column_names(layout.groups))
        if layout.by_stratum or layout.pool == "strata" or layout.complete_strata == "known":
            labels += column_names(self.sample.survey.strata)
        return labels + [layout.pool] * (layout.pool in population.header)

    def _match(self, columns: tuple[str, ...], what: str) -> Labels:
        table = self.population.table
        rows, units = read_labels(table, columns), read_labels(self._units, columns)
        found = match(units.levels, rows.levels, what, self._units.name, table.name)
        return Labels(np.concatenate([rows.codes, found[units.codes]]), rows.levels)

    def _read_groups(self) -> Array:
        codes, levels = self._match(column_names(self.layout.groups), "group")
        unsampled = np.bincount(codes[len(self.row_size) :], minlength=len(levels)) == 0
        if unsampled.any():
            raise InputError(
                f"Groups {listing(levels[unsampled])} of {self.layout.groups!r} are in the "
                "population but have no sampled outcome. Merge each with a similar group in both "
                "tables, or remove them from the population if they are out of scope."
            )
        rows, name = len(self.row_size), ":".join(column_names(self.layout.groups))
        units = Labels(codes[rows:], levels)
        check_groups(self.sample, self.outcome, name, units, self.population, codes[:rows])
        return codes

    def _read_auxiliary(self) -> tuple[Array, Array]:
        column = self.layout.auxiliary
        if column is None:
            return self.row_size, self.outcome.used.astype(float)
        values = []
        for table in (self.population.table, self._units):
            values.append(_sizes(table, column))
            if not values[-1].any():
                raise InputError(
                    f"The auxiliary {column!r} is 0 throughout {table.name}. {_NO_SIZE}"
                )
        sample, row_z = self.sample, self.row_size * values[0]
        means = np.bincount(self.population.area, row_z, len(sample.areas)) / sample.sizes()
        auxiliary = Covariates([column], [values[1]], means[:, None])
        check_covariates(sample, self.outcome, auxiliary)
        return row_z, self.outcome.spread(values[1])

    def _pools(self) -> tuple[Partition, sparse.csr_array]:
        """The blocks that pools are made of, and which of them are in each cell's pool."""
        pool, by_stratum = self.layout.pool, self.layout.by_stratum
        if not by_stratum and pool != "strata":
            block = self.group if pool == "all" else Partition(self, self._region(), self._group)
            of_key = np.concatenate([block.of_row, block.of_unit[self.outcome.used]])
            return block, indicator(of_key[self.cell.example], block.size).T.tocsr()

        # A part of a stratum that only the sample knows of has that stratum for its pool too.
        known = slice(None if by_stratum else len(self.row_size))
        strata, parts, groups = self._stratum[known], self._part[known], self.group.size
        touches = sparse.csr_array((np.ones(len(strata)), (strata, parts))).sign()
        every = sparse.kron(touches, sparse.eye_array(groups), format="csr")
        block = Partition(self, self._stratum, self._group)
        blocks = self._stratum[block.example] * groups + self._group[block.example]
        return block, every[blocks][:, self._part[self.cell.example] * groups + self.group_of_cell]

    def _region(self) -> Array:
        pool, areas = self.layout.pool, self.sample.areas
        if pool not in self.population.table:
            raise InputError(
                f"pool={pool!r} must be 'all', 'strata' or a column of the population that "
                "gives each area's region."
            )
        codes = read_labels(self.population.table, [pool]).codes
        region, split = value_by_code(codes, self.population.area, len(areas))
        if len(split):
            raise InputError(
                f"Areas {listing(areas[split])} lie in more than one {pool!r}. A pool must be "
                "made of whole areas; for strata that cut across them use pool='strata'."
            )
        return region[self._area]


def _sizes(table: Table, column: str) -> Array:
    values = table.numbers(column)
    table.refuse(values < 0, column, "is negative", _NO_SIZE)
    return values


class Rates:
    """The cells' totals and rates in a batch of samples, each (samples, cells), made on demand."""

    def __init__(self, cells: Cells, totals: Totals) -> None:
        self.cells, self.totals = cells, totals
        self.N, self.Z = cells.cell.N, cells.cell.Z
        self.y_hat, self.z_hat = totals[cells.cell.y], totals[cells.cell.z]
        self.n_hat = totals[cells.cell.n]

    @cached_property
    def has_rate(self) -> Array:
        """The cells whose sample gives them a rate of their own."""
        return self.z_hat != 0

    @cached_property
    def own_z(self) -> Values:
        """Ẑ as the cell's own rate uses it."""
        if self.cells.layout.complete_strata == "estimated":
            return self.z_hat
        partial, known = self.cells.complete
        return np.where(self.has_rate, self.totals[partial] + known, 0.0)

    @cached_property
    def own(self) -> Values:
        """Ŷ/Ẑ of the cell, or 0 where it has none."""
        return ratio(self.y_hat, self.own_z, 0.0)

    @cached_property
    def empty_pool(self) -> Array:
        """The cells whose pool has no rate."""
        block, to_pools = self.cells.block, self.cells.to_pools
        empty = plain(self.totals[block.z]) @ to_pools == 0
        return empty | (block.Z @ to_pools == 0) if self._known else empty

    @cached_property
    def pooled(self) -> Values:
        """R, the pool's rate. Where it has none, the group's rate over the whole sample."""
        cells, totals = self.cells, self.totals
        group, block = cells.group, cells.block
        sampled = totals[group.z] != 0
        overall = ratio(totals[group.y], group.Z * sampled if self._known else totals[group.z])
        # A group with no auxiliary total at all has no rate, and no cell of it needs one.
        overall = np.where((group.Z == 0) & np.isnan(overall), 0.0, overall)
        if block is group:
            return overall[:, cells.group_of_cell]
        z = block.Z if self._known else totals[block.z]
        rate = ratio(totals[block.y] @ cells.to_pools, z @ cells.to_pools)
        return np.where(self.empty_pool, overall[:, cells.group_of_cell], rate)

    @cached_property
    def all_alike(self) -> Array:
        """The areas in which a binary outcome is 0 throughout the sample, or 1 throughout."""
        y, n = plain(self.y_hat), plain(self.n_hat)
        return ~self.any_in_area(y != 0) | ~self.any_in_area(y != n)

    def any_in_area(self, marked: Array) -> Array:
        """The areas that have a marked cell."""
        return marked.astype(float) @ self.cells.to_areas > 0

    @property
    def _known(self) -> bool:
        return self.cells.layout.denominator == "known"
