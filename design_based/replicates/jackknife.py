"""The jackknife that deletes one PSU, or one group of PSUs."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from design_based.errors import check_count
from design_based.inputs.labels import combine
from design_based.inputs.table import Array
from design_based.psus import Psus
from design_based.replicates.method import ReplicateMethod
from design_based.replicates.scheme import BlockTotals, Multipliers, Scheme
from design_based.sample import Sample
from design_based.totals import Stack, stored_rows


@dataclass(frozen=True)
class Jackknife(ReplicateMethod):
    """Drop a PSU, scale its stratum by m/(m − 1), calibrate again and estimate again.

    The variance is `Σ_h (1 − f_h)(m_h − 1)/m_h Σ_j (θ_hj − θ)²`, about the full-sample estimate,
    as R `survey` gives it with `type="JKn", mse=TRUE`. If `fpc` has a second stage, its
    units are then dropped in the same way within their PSUs, which adds the variance there.

    Parameters
    ----------
    groups
        For very many PSUs: deal each stratum's PSUs into at most this many random groups, and
        drop a group at a time. The variance stays unbiased, on fewer degrees of freedom.
    seed
        Seeds that deal.
    batch_size, executor
        How many replicates are computed at once, and a `concurrent.futures` executor to share out
        the batches. Neither changes the result beyond rounding.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> survey = db.Survey(pd.DataFrame({"area": "a", "y": [1.0, 2, 3, 6]}), area="area")
    >>> db.Direct("y").fit(survey, mse=Jackknife()).table["se"].round(3).tolist()
    [1.08]
    """

    groups: int | None = None
    _: KW_ONLY
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("seed", self.seed, 0)
        if self.groups is not None:
            check_count("groups", self.groups, 2)

    def _design(self, stack: Stack) -> Stack:
        psus = self._grouped(super()._design(stack).psus)
        return stack if self.groups is None else replace(stack, design=lambda: psus)

    def _second_stage(self, stack: Stack) -> Scheme | None:
        if (within := stack.psus.within) is None:
            return None
        return _DeleteOne(self._grouped(within), "jackknife within PSUs")

    def _grouped(self, psus: Psus) -> Psus:
        if self.groups is None:
            return psus
        lots = np.random.default_rng(self.seed).random(len(psus.stratum))
        rank = np.empty(len(lots), dtype=np.intp)
        rank[np.lexsort((lots, psus.stratum))] = np.arange(len(lots))
        group, example = combine(psus.stratum, rank % self.groups)
        return replace(
            psus,
            of_unit=group[psus.of_unit],
            stratum=psus.stratum[example],
            members=np.bincount(group),
        )

    def _scheme(self, sample: Sample, stack: Stack) -> Scheme:
        name = "jackknife" if self.groups is None else f"grouped jackknife (seed {self.seed})"
        return _DeleteOne(stack.psus, name)


class _DeleteOne(Scheme):
    stratum: Array

    def __init__(self, psus: Psus, name: str) -> None:
        self.block, self.stratum, self.blocks = psus.of_unit, psus.stratum, len(psus.stratum)
        members = np.ones(self.blocks) if psus.members is None else psus.members
        m, f = np.bincount(self.stratum, members)[self.stratum], psus.fraction[self.stratum]
        centred = psus.lonely[self.stratum] & (psus.lonely_psu == "centre")
        self.dropped = np.flatnonzero((f < 1) & ((m > members) | centred))

        # A centred PSU is dropped from the whole sample, as if that were its stratum.
        m = np.where(centred, members.sum(), m)[self.dropped]
        self.inside = m / (m - members[self.dropped])
        self.outside = np.where(centred[self.dropped], self.inside, 1.0)
        self.coefficients = (1 - f[self.dropped]) / self.inside / self.outside
        self.description = f"{name}, {len(self.dropped):,} replicates"

    @property
    def width(self) -> int:
        return 1

    def multipliers(self, span: range) -> Multipliers:
        at = slice(span.start, span.stop)
        return _Deleted(
            self.stratum, self.dropped[at], self.inside[at, None], self.outside[at, None]
        )


@dataclass(frozen=True, eq=False)
class _Deleted(Multipliers):
    """Each replicate drops a block, and scales the rest of its stratum, and the other strata."""

    stratum: Array
    dropped: Array
    inside: Array
    outside: Array

    def dense(self, weighted: bool) -> Array:
        same = self.stratum == self.stratum[self.dropped, None]
        multipliers = np.where(same, self.inside, self.outside) if weighted else np.ones(same.shape)
        multipliers[np.arange(len(self.dropped)), self.dropped] = 0
        return multipliers

    def apply(self, table: BlockTotals, weighted: bool) -> Array:
        # In this order, a cell that loses its only PSU comes to exactly 0.
        dropped = table.matrix[self.dropped]
        if not weighted:
            return table.overall - dropped.toarray()
        stratum = table.by_stratum[self.stratum[self.dropped]]
        left, totals = stratum - dropped, self.outside * table.overall
        row, column = stored_rows(stratum), stratum.indices
        totals[row, column] = self.outside[row, 0] * (table.overall[column] - stratum.data)
        row, column = stored_rows(left), left.indices
        totals[row, column] += self.inside[row, 0] * left.data
        return totals
