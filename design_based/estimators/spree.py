"""Structure-preserving estimation: a census table raked to current margins."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.errors import InputError, listing
from design_based.estimators.protocol import Estimator, check_positive
from design_based.estimators.ratio import PopulationAdjusted
from design_based.inputs.labels import match, read_labels
from design_based.inputs.table import Array, Columns, column_names
from design_based.plan import Evaluation, Plan
from design_based.sample import Outcome, Sample
from design_based.totals import Sum, Totals, ratio
from design_based.variance.linearised import Linearised, plain

_MOST_CYCLES = 5_000


@dataclass(frozen=True)
class Spree(Estimator):
    """Census counts by area, status and group, raked to current margins (Purcell and Kish).

    The table is scaled in turn to the survey's status × group totals and to the areas' current
    populations, which keeps the census's odds ratios (Choudhry and Bélanger 1985, 2.9). It is
    biased wherever those have changed. If the two margins differ in their grand total, the
    survey's is scaled to the areas', with a warning.

    Parameters
    ----------
    status
        The column that holds the status, in the sample and in the population.
    value
        The status to count, or a list of several.
    groups
        The column, or columns, of groups such as age and sex.
    current
        A column of the population with the current count for each row. It is summed over an
        area's rows, and a mean is over that sum. By default the areas keep their census sizes.
    tolerance
        Raking stops when no margin is off by more than this share.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> census = pd.DataFrame({"area": list("aabb"), "s": list("ueue"), "N": [10, 40, 10, 40]})
    >>> sample = pd.DataFrame({"area": list("aabb"), "s": list("ueee")})
    >>> survey, old = db.Survey(sample, area="area"), db.Population(census, area="area", size="N")
    >>> Spree("s", "u").fit(survey, old).table["estimate"].round(6).tolist()
    [0.25, 0.25]
    """

    status: str
    value: object
    groups: Columns | None = None
    current: str | None = None
    tolerance: float = 1e-12

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        if isinstance(self.value, list):
            vars(self).update(value=tuple(self.value))

    def plan(self, sample: Sample, target: str) -> Plan:
        sample.need_everyone("Spree")
        sample.sizes("Spree")
        size = PopulationAdjusted(self, self.current)._current(sample)
        census, counted, wanted = self._read(sample)
        scale = size if target == "total" else 1.0
        self._note(sample, sample.totals[counted][0], size.sum())

        def evaluate(totals: Totals) -> Evaluation:
            margin = ratio(totals[counted], totals[counted].sum(axis=1, keepdims=True)) * size.sum()
            factor = rake(census, size, plain(margin), self.tolerance)
            if totals.source is sample.totals and np.isnan(factor).any():
                raise InputError(
                    "Spree cannot meet both margins: the census's empty cells leave no table with "
                    "the survey's totals and the areas' populations. Merge groups or statuses, or "
                    "put a small count in the empty cells."
                )
            share = ratio((factor * wanted) @ census.T, factor @ census.T)
            if isinstance(margin, Linearised):
                blocks = [share_slopes(census, size, each, wanted) for each in factor]
                slope = sparse.block_diag(list(map(sparse.coo_array, blocks)), format="csr")
                slopes = {s: sparse.csr_array(slope @ m) for s, m in margin.slopes.items()}
                return Evaluation(Linearised(share, slopes) * scale, own=False)
            return Evaluation(share * scale, own=False)

        return Plan(evaluate, ceiling=scale, biased=True)

    def _read(self, sample: Sample) -> tuple[Array, Sum, Array]:
        """The census, (areas, k), the survey's k totals, and which of the k are counted."""
        groups = column_names(self.groups)
        population = sample.need_population("Spree").cells([self.status, *groups])
        table = population.table
        what = "(status, group) cell" if groups else "status value"
        if groups:
            known, seen = (
                read_labels(table, groups).levels,
                read_labels(sample.table, groups).levels,
            )
            match(known, seen, "group", table.name, sample.table.name)
        rows, units = (read_labels(t, (self.status, *groups)) for t in (table, sample.table))
        cell = match(units.levels, rows.levels, what, sample.table.name, table.name)[units.codes]
        census = np.zeros((len(sample.areas), len(rows.levels)))
        np.add.at(census, (population.area, rows.codes), population.size)

        statuses = read_labels(table, [self.status])
        values = pd.Index(self.value if isinstance(self.value, tuple) else [self.value])
        chosen = match(values, statuses.levels, "status value", "value=", table.name)
        wanted = np.zeros(len(rows.levels))
        wanted[rows.codes] = np.isin(statuses.codes, chosen)
        if (unseen := np.bincount(cell, minlength=len(wanted)) == 0).any():
            sample.notes.append(
                f"No unit was sampled in {listing(rows.levels[unseen])}, so Spree puts nobody "
                "there in any area. Fewer groups avoid this."
            )
        sample.outcomes.append(Outcome(self.status, wanted[cell], np.ones(len(cell), dtype=bool)))
        return census, sample.sum(by=(cell, len(wanted))), wanted

    def _note(self, sample: Sample, margin: Array, total: float) -> None:
        if sample.survey._weights is not None and not np.isclose(margin.sum(), total, rtol=1e-6):
            sample.notes.append(
                f"The survey's weights add up to {margin.sum():,.7g}, but the areas' populations "
                f"to {total:,.7g}. Spree scaled the survey's totals to the latter. Check that both "
                "cover the same people."
            )


def rake(census: Array, size: Array, margin: Array, tolerance: float) -> Array:
    """Factors c, (samples, k), for the table `size_a census_ak c_k / Σ_k census_ak c_k`.

    Its rows add up to `size` and its columns to `margin`, (samples, k). Where no such table is
    found the factors are NaN.
    """
    factor, solved = np.ones(margin.shape), np.full(margin.shape, np.nan)
    active = np.arange(len(margin))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_CYCLES):
            step = ratio(margin, factor * ((size / (factor @ census.T)) @ census), 0.0)
            factor = factor * step
            gap = np.where(margin == 0, 0.0, np.abs(step - 1)).max(axis=1)
            gap[~(factor @ census.T > 0).all(axis=1)] = np.nan
            solved[active[gap <= tolerance]] = factor[gap <= tolerance]
            going = gap > tolerance
            active, factor, margin = active[going], factor[going], margin[going]
            if len(active) == 0:
                break
    return solved


def share_slopes(census: Array, size: Array, factor: Array, wanted: Array) -> Array:
    """The derivative of each area's share with respect to the margin m, (areas, k).

    With p the rows' proportions, `dm = (diag(m) − Σ_a size_a p_a p_a') d log c`.
    """
    if np.isnan(factor).any():
        return np.full(census.shape, np.nan)
    p = census * factor / (census @ factor)[:, None]
    margin = size @ p
    root = ratio(1.0, np.sqrt(margin), 0.0)
    scaled = np.diag(margin > 0) - (p.T * size) @ p * np.outer(root, root)
    inverse = np.linalg.pinv(scaled, rcond=1e-10, hermitian=True) * np.outer(root, root)
    return p * (wanted - (p @ wanted)[:, None]) @ inverse
