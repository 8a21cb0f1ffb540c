"""The stages of a design: PSUs within strata, their fractions, and what to do with a lonely one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.labels import combine, value_by_code
from design_based.inputs.table import Array, Table

LONELY_CHOICES = ("error", "certainty", "centre", "average", "collapse")
LONELY_IN_R = {
    "fail": "lonely_psu='error'",
    "remove": "lonely_psu='certainty'",
    "adjust": "lonely_psu='centre'",
}


@dataclass(frozen=True, eq=False)
class Psus:
    """Unit i lies in PSU `of_unit[i]`, and PSU j in `stratum[j]`.

    `fraction` and `labels` have an entry for each stratum. Where each "PSU" here is a group of
    the real ones, `members` counts them.

    `within` is the second stage, whose strata are the PSUs. It adds `f₁ (1 − f₂)` times its sums
    of squares to a variance, so its `fraction` is 1 less that.
    """

    of_unit: Array
    stratum: Array
    fraction: Array
    labels: pd.Index
    lonely_psu: str
    members: Array | None = None
    within: "Psus | None" = None

    @cached_property
    def count(self) -> Array:
        """m_h, the number of PSUs drawn in each stratum."""
        return np.bincount(self.stratum, minlength=len(self.fraction))

    @property
    def lonely(self) -> Array:
        """The strata whose one PSU cannot show their variance. A take-all stratum has none."""
        return (self.count == 1) & (self.fraction < 1)

    def of_rows(self, rows: Array) -> "Psus":
        """The PSUs and strata of some of the units."""
        psu, example = combine(self.of_unit[rows])
        strata, stratum = np.unique(self.stratum[self.of_unit[rows[example]]], return_inverse=True)
        fraction, labels = self.fraction[strata], self.labels[strata]
        within = self.within and self.within.of_rows(rows)
        return Psus(psu, stratum, fraction, labels, self.lonely_psu, within=within)

    def stacked(self, count: int, member: Array, unit: Array) -> "Psus":
        """The PSUs of `count` samples laid end to end, whose row i is `unit[i]` of `member[i]`."""
        original = self.of_unit[unit]
        psu, example = combine(member * len(self.stratum) + original)
        stratum = member[example] * len(self.fraction) + self.stratum[original[example]]
        labels = self.labels[np.tile(np.arange(len(self.labels)), count)]
        fraction, within = np.tile(self.fraction, count), self.within
        within = within and within.stacked(count, member, unit)
        return Psus(psu, stratum, fraction, labels, self.lonely_psu, within=within)

    def collapsed(self) -> "Psus":
        """Join lonely strata in pairs, in label order. A single one joins its neighbour."""
        lonely, sampled = np.flatnonzero(self.lonely), np.flatnonzero(self.fraction < 1)
        if len(lonely) == 0 or len(sampled) == 1:
            return self
        target = np.arange(len(self.fraction))
        if len(lonely) == 1:
            later = sampled[sampled > lonely[0]]
            target[lonely] = later[0] if len(later) else sampled[-2]
        else:
            pair = np.minimum(np.arange(len(lonely)) // 2, len(lonely) // 2 - 1)
            target[lonely] = lonely[2 * pair]
        joined, example = combine(target)
        with np.errstate(divide="ignore"):
            in_population = np.bincount(joined, self.count / self.fraction)
        return replace(
            self,
            stratum=joined[self.stratum],
            fraction=np.bincount(joined, self.count) / in_population,
            labels=self.labels[example],
        )

    def check_within(self) -> None:
        """Refuse a second stage whose variance cannot be estimated as the user has asked."""
        if self.within is not None and self.lonely_psu == "error" and self.within.lonely.any():
            raise InputError(
                f"PSUs {listing(self.within.labels[self.within.lonely])} have only one sampled "
                "unit of the second stage, so its variance cannot be estimated. Choose Survey(..., "
                "lonely_psu=): 'certainty' to add nothing for them, or 'centre' to measure each "
                "from the mean of all such units."
            )

    def check(self) -> None:
        """Refuse a design whose variance cannot be estimated as the user has asked."""
        if not self.lonely.any():
            return
        if len(self.stratum) == 1:
            raise InputError(
                "The sample has only one PSU, so no design variance can be estimated. "
                "Check psu=, or use mse=None."
            )
        names = listing(self.labels[self.lonely])
        if self.lonely_psu == "collapse":
            raise InputError(
                f"Stratum {names} has one PSU and all others were taken whole, so there is none "
                "to join it to. Use lonely_psu='centre' or 'certainty'."
            )
        if self.lonely_psu == "error":
            raise InputError(
                f"Strata {names} have only one PSU, so their variance cannot be estimated. Choose "
                "Survey(..., lonely_psu=): 'certainty' if the PSU was sure to be drawn, 'centre' "
                "to measure it from the mean of all PSUs, 'average' to borrow the other strata's "
                "variance, or 'collapse' to join such strata."
            )
        if self.lonely_psu == "average" and (self.count == 1).all():
            raise InputError(
                f"Every stratum ({names}) has one PSU, so there is nothing to average. "
                "Use lonely_psu='collapse' or 'centre'."
            )


def read_fraction(
    table: Table, fpc: str | float, codes: Array, labels: pd.Index, drawn: Array, stage: int
) -> Array:
    """The sampling fraction in each stratum, or at the second `stage` in each PSU.

    `codes` gives each row's stratum or PSU, and `drawn` how many were drawn in each.
    """
    one, many, units = (("stratum", "strata", "PSUs"), ("PSU", "PSUs", "SSUs"))[stage - 1]
    if isinstance(fpc, bool):
        raise InputError(
            f"fpc={fpc} is not a size. Give the number of {units} in the population or the "
            "sampling fraction, as a column or as one number, or leave fpc= out."
        )
    if isinstance(fpc, int | float | np.number):
        values = np.full(len(codes), float(fpc))
    else:
        values = table.numbers(fpc)
    given, varying = value_by_code(values, codes, len(labels))
    counts = (given > 1).any()
    for fault, wrong in (
        ("is not positive", np.flatnonzero(~(given > 0) | np.isinf(given))),
        ("varies", varying),
        (f"is below the number of sampled {units}", np.flatnonzero(counts & (given < drawn))),
    ):
        if len(wrong):
            raise InputError(
                f"fpc={fpc!r} {fault} in {many} {listing(labels[wrong])}. Give every "
                f"{one} its number of {units} in the population, or its sampling fraction."
            )
    return drawn / given if counts else given
