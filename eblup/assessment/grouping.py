"""A result's areas sorted into regions: what benchmarking and aggregation both start from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.estimates import Estimates, row_labels
from design_based.inputs.labels import combine
from design_based.inputs.regions import ByLabel, Regions, numbers_by_label
from design_based.inputs.table import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """The `regions` of a result's `areas`, and the areas' sizes if they are known."""

    result: Estimates
    areas: pd.Index
    regions: Regions
    known_sizes: Array | None

    @classmethod
    def of(cls, result: Estimates, regions: ByLabel | None, sizes: ByLabel | None) -> "Grouping":
        """Match the user's regions and sizes to the areas by label."""
        if not isinstance(result, Estimates):
            raise InputError(f"Expected the result of a fit, not a {type(result).__name__}.")
        if not result._additive:
            raise InputError(
                "A region's value of this indicator is no mean of its areas' values, so they can "
                "be neither added up nor benchmarked. Estimate the regions themselves, with "
                "EmpiricalBest.fit_many(regions=) or a Survey whose area is the region."
            )
        areas = row_labels(result.table)
        if result._areas is not None and areas.tolist() != result._areas.tolist():
            raise InputError(
                "The rows of this result's table were sorted, removed or relabelled after the fit. "
                "Use the result as it was fitted, and change a copy of its table."
            )
        area, distinct = (
            pd.Index(result.table["area"], tupleize_cols=False).rename(None).factorize()
        )
        known = result._sizes
        if sizes is not None:
            known = numbers_by_label(sizes, distinct, "area", "sizes", others=True)[area]
            if (known <= 0).any():
                raise InputError(
                    f"sizes is not positive in areas {listing(areas[known <= 0])}. Give each "
                    "area's population size."
                )
        by = Regions.of(regions, distinct)
        codes, labels = by.codes[area], by.labels
        if "time" in result.table:  # a panel has each region once in each period
            time = result.table["time"]
            codes, first = combine(codes, pd.factorize(time, sort=True)[0])
            pairs = zip(labels[by.codes[area[first]]], time.iloc[first], strict=True)
            labels = pd.Index(
                time.iloc[first] if regions is None else list(pairs), tupleize_cols=False
            )
        return cls(result, areas, Regions(codes, labels.rename(by.labels.name)), known)

    def sizes(self, purpose: str) -> Array:
        """The areas' sizes, or an error that says what needed them."""
        if self.known_sizes is None:
            raise InputError(
                f"{purpose} needs the areas' population sizes, which this result does not have. "
                "Pass sizes=, by area. For a rate, the sizes are its denominators."
            )
        return self.known_sizes

    def weights(self) -> Array:
        """The w for which a region's value is `Σ w θ` over its areas."""
        if self.result.target == "total":
            return np.ones(len(self.areas))
        return self.regions.shares(self.sizes("A region's mean"))

    def column(self, name: str) -> Array:
        """A numeric column of the result's table."""
        return self.result.table[name].to_numpy(float)

    def flagged(self, name: str) -> Array:
        """The areas that carry a flag."""
        return np.array([name in names.split(",") for names in self.result.table["flag"]])

    def ceiling(self) -> Array | None:
        """The largest value that each region can have, for a proportion or a count."""
        ceiling = self.result._ceiling
        if ceiling is None:
            return None
        # A mean's ceiling is 1 for a proportion, and infinite for a rate or an amount.
        return self.regions.sum(ceiling) if self.result.target == "total" else ceiling[:1]
