"""Population subgroups for post-stratification, chosen by a regression tree."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_count, counted, warn
from design_based.inputs.labels import match, read_labels
from design_based.inputs.table import Array, Columns, Table, column_names
from design_based.inputs.terms import read_outcome

# For each column that defines a group, the marks of the levels that belong to it.
Rule = dict[str, Array]


@dataclass(frozen=True, eq=False)
class _Column:
    """The values that a column was seen to take. A split keeps numbers, and any order, together."""

    name: str
    levels: pd.Index
    numeric: bool
    ordered: bool

    @classmethod
    def read(cls, table: Table, name: str) -> "_Column":
        dtype = table.column(name).dtype
        categorical = isinstance(dtype, pd.CategoricalDtype)
        if table.is_numeric(name) and not categorical and dtype.kind != "b":
            return cls(name, pd.Index(np.unique(table.numbers(name))), True, True)
        return cls(name, read_labels(table, [name]).levels, False, categorical and dtype.ordered)

    def codes(self, table: Table) -> Array:
        """Each row's level. A number that was not seen counts as the next one up."""
        if self.numeric:
            return np.searchsorted(self.levels[:-1], table.numbers(self.name))
        codes, levels = read_labels(table, [self.name])
        what, source = f"{self.name!r} value", "the data that chose the groups"
        return match(levels, self.levels, what, table.name, source)[codes]

    def describe(self, marks: Array) -> str:
        if not self.numeric:
            return f"{self.name} = {' or '.join(map(str, self.levels[marks]))}"
        first, last = np.flatnonzero(marks)[[0, -1]]
        low, high = (f"{self.levels[i]:.12g}" for i in (first - 1, last))
        if marks[-1]:
            return f"{self.name} > {low}"
        return f"{self.name} <= {high}" if marks[0] else f"{low} < {self.name} <= {high}"


@dataclass(frozen=True, eq=False)
class Subgroups:
    """What `choose_subgroups` returns.

    `table` has each `group`, its `share` of the units and its `mean`. `explained` is the share of
    the outcome's variation that lies between the groups.
    """

    table: pd.DataFrame
    explained: float
    _columns: dict[str, _Column] = field(repr=False)
    _rules: list[Rule] = field(repr=False)

    def label(self, data: Any) -> pd.Series:
        """The group of each row of a sample or a population: the column to name as `groups=`."""
        table = Table.of(data, "the table")
        codes = {name: column.codes(table) for name, column in self._columns.items()}
        group = np.zeros(len(table), dtype=np.intp)
        for i, rule in enumerate(self._rules):
            group[np.all([marks[codes[name]] for name, marks in rule.items()], axis=0)] = i
        labels = pd.Categorical.from_codes(group, pd.Index(self.table["group"]))
        return pd.Series(labels, table.frame.index, name="group")


def choose_subgroups(
    data: Any,
    y: str,
    by: Columns,
    *,
    weights: str | None = None,
    most: int = 8,
    least_gain: float = 0.005,
    least_share: float = 0.05,
) -> Subgroups:
    """The groups that best explain an outcome, by Automatic Interaction Detection (AID).

    Each step splits one group in two on one column, where that explains most of the outcome's
    variation, as in Drew, Singh and Choudhry (1982, 3.2). Choose on a census or an earlier survey:
    groups that were fitted to the sample itself make its variances too small.

    Parameters
    ----------
    data, y, weights
        A frame of units, the outcome, and the column of their weights if they are a sample.
    by
        The columns to split on. Numbers and ordered categories are cut at a point. Other
        categories are joined freely, so bands of age can put the young with the old.
    most
        The largest number of groups.
    least_gain
        The share of the outcome's variation that a split must explain.
    least_share
        The share of the units that each group must hold, so that an area's sample can reach it.

    Examples
    --------
    >>> census = pd.DataFrame({"age": range(15, 75), "sex": ["f", "m"] * 30})
    >>> groups = choose_subgroups(census, "age > 19 & age < 65", ["age", "sex"])
    >>> groups.table["group"].tolist()
    ['age <= 19', '19 < age <= 64', 'age > 64']
    >>> groups.label(pd.DataFrame({"age": [40, 90]})).tolist()
    ['19 < age <= 64', 'age > 64']
    """
    check_count("most", most, 1)
    for option, share in (("least_gain", least_gain), ("least_share", least_share)):
        if not (isinstance(share, int | float | np.number) and 0 <= share < 1):
            raise InputError(f"{option} must be a share from 0 to below 1, not {share!r}.")
    if not column_names(by):
        raise InputError("by must name the columns to split on, such as ['age', 'sex'].")
    table, values, shares = _read(Table.of(data, "the data"), y, weights)
    columns = {name: _Column.read(table, name) for name in column_names(by)}
    mean = shares @ values
    scores = (values - mean) / np.sqrt(shares @ (values - mean) ** 2)
    tree = _Tree(columns, table, shares, shares * scores, least_share)

    leaves, explained = [tree.leaf({}, np.arange(len(table)))], 0.0
    while len(leaves) < most:
        best = int(np.argmax([leaf.gain for leaf in leaves]))
        if leaves[best].gain < max(least_gain, 1e-12):
            break
        explained += leaves[best].gain
        leaves[best : best + 1] = tree.halves(leaves[best])

    found = pd.DataFrame(
        {
            "group": " and ".join(columns[c].describe(m) for c, m in rule.items()) or "all",
            "share": shares[rows].sum(),
            "mean": np.average(values[rows], weights=shares[rows]),
        }
        for rule, rows, *_ in leaves
    )
    used = {name: columns[name] for leaf in leaves for name in leaf.rule}
    return Subgroups(found, float(explained), used, [leaf.rule for leaf in leaves])


def _read(table: Table, y: str, weights: str | None) -> tuple[Table, Array, Array]:
    """The units that count, their outcomes, and their weights as shares."""
    values, size = read_outcome(y, table), np.ones(len(table))
    if weights is not None:
        size = table.numbers(weights)
        table.refuse(size < 0, weights, "is negative")
    if missing := np.isnan(values).sum():
        warn([f"Left out {counted(missing, 'unit')} of {len(values):,} whose {y!r} is missing."])
    used = ~np.isnan(values) & (size > 0)
    if not used.any() or np.ptp(values[used]) == 0:
        raise InputError(f"{y!r} does not vary, so no groups can explain it. Check the column.")
    return table.rows(used), values[used], size[used] / size[used].sum()


class _Leaf(NamedTuple):
    """A group, and its best split: the `gain`, the column, and the levels that go `left`."""

    rule: Rule
    rows: Array
    gain: float
    column: str
    left: Array


class _Tree:
    """The units' `shares`, and their `terms`: those times the standardised outcome."""

    def __init__(
        self, columns: dict[str, _Column], table: Table, shares: Array, terms: Array, least: float
    ) -> None:
        self.columns, self.shares, self.terms, self.least = columns, shares, terms, least
        self.codes = {name: column.codes(table) for name, column in columns.items()}

    def leaf(self, rule: Rule, rows: Array) -> _Leaf:
        splits = (self._split(rows, column) for column in self.columns.values())
        return _Leaf(rule, rows, *max(splits, key=lambda split: split[0]))

    def halves(self, leaf: _Leaf) -> list[_Leaf]:
        name, codes = leaf.column, self.codes[leaf.column][leaf.rows]
        return [
            self.leaf(leaf.rule | {name: side & leaf.rule.get(name, True)}, leaf.rows[side[codes]])
            for side in (leaf.left, ~leaf.left)
        ]

    def _split(self, rows: Array, column: _Column) -> tuple[float, str, Array]:
        codes, levels = self.codes[column.name][rows], len(column.levels)
        size, total = (np.bincount(codes, v[rows], levels) for v in (self.shares, self.terms))
        order = np.flatnonzero(size)
        if not column.ordered:  # the best split of free categories is a cut in their means
            order = order[np.argsort(total[order] / size[order], kind="stable")]
        if len(order) == 1:
            return 0.0, column.name, size > 0
        low, high = size[order].cumsum()[:-1], size[order][::-1].cumsum()[-2::-1]
        gap = total[order].cumsum()[:-1] - low * total.sum() / size.sum()
        gains = (np.minimum(low, high) >= self.least - 1e-12) * gap**2 * size.sum() / (low * high)
        cut = int(gains.argmax())
        left = np.arange(levels) <= order[cut]
        if not column.ordered:  # a category that this group lacks goes with the larger half
            left = np.where(size > 0, np.isin(range(levels), order[: cut + 1]), (low > high)[cut])
        return float(gains[cut]), column.name, left
