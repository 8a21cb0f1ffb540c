"""Regions made of whole areas, and values that a user gives by label."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.errors import InputError, listing
from design_based.inputs.labels import WHOLE as WHOLE
from design_based.inputs.labels import locate, match, read_labels, value_by_code
from design_based.inputs.table import Array, Table

ByLabel: TypeAlias = Mapping[Any, Any] | pd.Series


@dataclass(frozen=True, eq=False)
class Regions:
    """Area i lies in the region `labels[codes[i]]`."""

    codes: Array
    labels: pd.Index

    @classmethod
    def of(cls, regions: ByLabel | None, areas: pd.Index) -> "Regions":
        """From a mapping of area to region. None makes one region of all the areas."""
        if regions is None:
            return cls(np.zeros(len(areas), dtype=np.intp), pd.Index([WHOLE]))
        values = by_label(regions, areas, "area", "regions")
        table = Table(values.to_frame("region").rename_axis("area"), "regions")
        return cls(*read_labels(table, ["region"]))

    @classmethod
    def in_column(cls, table: Table, column: str, area: Array, areas: pd.Index) -> "Regions":
        """From a column of a table whose row i belongs to `areas[area[i]]`."""
        by_row, labels = read_labels(table, [column])
        absent = np.bincount(area, minlength=len(areas)) == 0
        if absent.any():
            raise InputError(
                f"Areas {listing(areas[absent])} are not in {table.name}, so their {column!r} is "
                "unknown. Add the column to the population, or map each area to its region."
            )
        codes, split = value_by_code(by_row, area, len(areas))
        if len(split):
            raise InputError(
                f"Areas {listing(areas[split])} lie in more than one {column!r} in {table.name}. "
                "A region must be made of whole areas."
            )
        return cls(codes, labels)

    def sum(self, values: Any) -> Any:
        """Add up the last axis by region. A NaN reaches its own region only."""
        return values @ self._members

    def any(self, marked: Array) -> Array:
        """The regions with a marked area."""
        return self.sum(marked.astype(float)) > 0

    def all(self, marked: Array) -> Array:
        """The regions whose every area is marked."""
        return ~self.any(~marked)

    def shares(self, sizes: Array) -> Array:
        """Each area's share of its region's size."""
        return sizes / self.sum(sizes)[self.codes]

    @cached_property
    def _members(self) -> sparse.csr_array:
        areas = len(self.codes)
        entries = (np.ones(areas), (np.arange(areas), self.codes))
        return sparse.csr_array(entries, shape=(areas, len(self.labels)))


def by_label(
    given: ByLabel, labels: pd.Index, what: str, option: str, *, others: bool = False
) -> pd.Series:
    """An option's value for each label. It may name further labels only if `others` says so."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{option} must be a dict or a pandas Series with the {what}s as its keys, such as "
            f"table.set_index({what!r})[column]; not a {type(given).__name__}."
        )
    keys = pd.Index(list(given.keys()), tupleize_cols=False)
    values = given if isinstance(given, pd.Series) else pd.Series(list(given.values()))
    found = locate(keys, labels)
    times = np.bincount(found[found >= 0], minlength=len(labels))
    if (times > 1).any():
        raise InputError(
            f"{option} names the {what}s {listing(labels[times > 1])} more than once. Keep one "
            "entry for each."
        )
    if not times.all():
        match(labels[times == 0], keys.unique(), what, "the estimates", option)
    if not others and (found < 0).any():
        raise InputError(
            f"{option} names the {what}s {listing(keys[found < 0])}, which are not among the "
            "estimates. Estimate them too, with a population that has them, or remove them."
        )
    position = np.empty(len(labels), dtype=np.intp)
    position[found[found >= 0]] = np.flatnonzero(found >= 0)
    return values.iloc[position].set_axis(labels)


def numbers_by_label(
    given: ByLabel, labels: pd.Index, what: str, option: str, *, others: bool = False
) -> Array:
    """Like `by_label`, for values that must be finite numbers."""
    values = by_label(given, labels, what, option, others=others)
    if (missing := values.isna().to_numpy()).any():
        raise InputError(
            f"{option} is missing for {what} {listing(labels[missing])}. Give each {what} a number."
        )
    return Table(values.to_frame("value").rename_axis(what), option).numbers("value")
