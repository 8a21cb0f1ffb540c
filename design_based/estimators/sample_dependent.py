"""Mixtures whose weight depends on how much sample fell in the cell or the area."""

from dataclasses import dataclass

import numpy as np

from design_based.errors import InputError, check_choice
from design_based.estimators.cells import Rates
from design_based.estimators.mixture import Mixture
from design_based.estimators.protocol import check_positive
from design_based.inputs.table import Array, Columns
from design_based.totals import Values, ratio


@dataclass(frozen=True)
class SampleDependent(Mixture):
    """`Σ_c Z [δ Ŷ/Ẑ + (1 − δ) R]` with `δ = min(1, Ẑ/(k Z))^power` (Drew, Singh, Choudhry 1982).

    A cell is post-stratified once it has k times its expected sample, and synthetic with none.

    Parameters
    ----------
    y, groups, auxiliary, by_stratum, pool, denominator, predictive
        As for `Synthetic`.
    complete_strata
        As for `PostStratified`. It applies to the Ẑ in δ too.
    k, power
        A larger k or power leans more on the pool. `power=2` is Choudhry and Bélanger's MRE.
    collapse
        As for `PostStratified`. The pool of a joined cell is all of its strata.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabbbb"), "y": [1, 3, 4, 4, 6, 6]})
    >>> population = db.Population(pd.DataFrame({"area": ["a", "b"] * 30}), area="area")
    >>> fit = SampleDependent("y").fit(db.Survey(sample, area="area"), population)
    >>> fit.table[["estimate", "synthetic_weight"]].round(2).to_numpy().tolist()
    [[2.67, 0.33], [5.0, 0.0]]
    """

    y: str
    groups: Columns | None = None
    auxiliary: str | None = None
    by_stratum: bool = False
    pool: str = "all"
    denominator: str = "estimated"
    predictive: bool = False
    complete_strata: str = "estimated"
    k: float = 1.0
    power: float = 1
    collapse: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("k", self.k)
        check_positive("power", self.power)

    def _weight(self, rates: Rates) -> Values:
        share = ratio(rates.own_z, self.k * rates.Z, 1.0)
        return np.where(rates.has_rate & (share > 0), np.minimum(share, 1.0) ** self.power, 0.0)


@dataclass(frozen=True)
class ModifiedRegression(Mixture):
    """`Σ_c [Z R + F_a (Ŷ − R Ẑ)]`: the synthetic estimate plus its estimated error.

    `F_a = min(r, 1/r)` with `r = N̂_a/N_a` damps the correction when the area's sample is far
    from its expected size (MSAR in Hidiroglou 1985). If not `damped`, F_a = 1 (SAR), which is
    nearly unbiased in the areas that have a sample. A total can be negative; it is then flagged,
    and not clipped. The `weight` is `F_a Ẑ/Z`, which can exceed 1.

    Parameters
    ----------
    y, groups, auxiliary
        As for `PostStratified`.
    damped
        Whether the correction is multiplied by F_a.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabbbb"), "y": [1, 3, 4, 4, 6, 6]})
    >>> population = db.Population(pd.DataFrame({"area": ["a", "b"] * 30}), area="area")
    >>> fit = ModifiedRegression("y").fit(db.Survey(sample, area="area"), population)
    >>> fit.table["estimate"].round(2).tolist()
    [3.11, 5.0]
    """

    y: str
    groups: Columns | None = None
    auxiliary: str | None = None
    damped: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("damped", self.damped, (True, False))

    @property
    def _biased(self) -> bool:
        return self.damped

    def _weight(self, rates: Rates) -> Values:
        return self._damping(rates) * ratio(rates.z_hat, rates.Z, 0.0)

    def _cell_totals(self, rates: Rates, weight: Values) -> Values:
        # Written without Ŷ/Ẑ, so that it holds where Z or Ẑ is 0.
        error = rates.y_hat - rates.pooled * rates.z_hat
        return rates.Z * rates.pooled + self._damping(rates) * error

    def _support(self, rates: Rates, weight: Array) -> tuple[Array, Array | bool]:
        # Residuals are taken from the pool's rate, so a cell with one PSU hides none of them.
        return rates.any_in_area(rates.n_hat != 0), False

    def _cell_flags(self, rates: Rates, weight: Array) -> dict[str, Array]:
        flags = super()._cell_flags(rates, weight)
        if not self.damped:
            flags["synthetic_only"] = ~rates.any_in_area(rates.n_hat != 0)[:, rates.cells.area]
        return flags

    def _damping(self, rates: Rates) -> Values:
        if not self.damped:
            return 1.0
        to_areas = rates.cells.to_areas
        r = (rates.n_hat @ to_areas) / (rates.N @ to_areas)
        return np.minimum(r, ratio(1.0, r, 0.0))[:, rates.cells.area]


@dataclass(frozen=True)
class SrinathHidiroglou(Mixture):
    """Mixtures with weights that are never negative (Srinath and Hidiroglou 1985).

    A cell's own means get the weight `λ = r³ / (r³ + (1 − r)²)`, where r is its share of the
    sample over its share of the population. So λ is 0 with no sample and 1 at the expected one.

    Parameters
    ----------
    y, groups, auxiliary, predictive
        As for `Synthetic`. The pool is the group over all areas.
    weights_from
        Whether the shares in r are of `"counts"` or of the `"auxiliary"` variable.
    mix
        `"means"` mixes the means of y and of z and then divides; `"ratios"` mixes the two ratios.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabbbb"), "y": [1, 3, 4, 4, 6, 6]})
    >>> population = db.Population(pd.DataFrame({"area": ["a", "b"] * 30}), area="area")
    >>> fit = SrinathHidiroglou("y").fit(db.Survey(sample, area="area"), population)
    >>> fit.table["weight"].round(2).tolist()
    [0.73, 0.96]
    """

    y: str
    groups: Columns | None = None
    auxiliary: str | None = None
    weights_from: str = "counts"
    mix: str = "means"
    predictive: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("weights_from", self.weights_from, ("counts", "auxiliary"))
        check_choice("mix", self.mix, ("means", "ratios"))
        if self.weights_from == "auxiliary" and self.auxiliary is None:
            raise InputError("weights_from='auxiliary' needs auxiliary=. Name it, or use 'counts'.")

    def _weight(self, rates: Rates) -> Values:
        whole, by_counts = rates.cells.whole, self.weights_from == "counts"
        estimated, known = (rates.n_hat, rates.N) if by_counts else (rates.z_hat, rates.Z)
        # Adding up the groups' totals would give each cell a derivative for every group.
        overall = rates.totals[whole.n if by_counts else whole.z]
        r = ratio(estimated, known, 0.0) * (known.sum() / overall)
        weight = np.where(r > 0, r**3 / (r**3 + (1 - r) ** 2), 0.0)
        return weight if self.mix == "means" else np.where(rates.has_rate, weight, 0.0)

    def _rate(self, rates: Rates, weight: Values) -> Values:
        if self.mix == "ratios" or self.auxiliary is None:
            return super()._rate(rates, weight)
        group, totals, of_cell = rates.cells.group, rates.totals, rates.cells.group_of_cell
        y, z = (
            weight * ratio(own, rates.n_hat, 0.0)
            + (1 - weight) * ratio(totals[pooled], totals[group.n])[:, of_cell]
            for own, pooled in ((rates.y_hat, group.y), (rates.z_hat, group.z))
        )
        return ratio(y, z, rates.pooled)
