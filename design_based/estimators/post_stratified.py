"""The two ends of the mixture: all on a cell's own rate, and all on its pool's."""

from dataclasses import dataclass

import numpy as np

from design_based.errors import check_choice
from design_based.estimators.cells import Rates
from design_based.estimators.mixture import Mixture
from design_based.inputs.table import Array, Columns
from design_based.totals import Values


@dataclass(frozen=True)
class PostStratified(Mixture):
    """`Σ_c Z Ŷ/Ẑ`: each cell's own rate times its known total (Drew, Singh and Choudhry 1982).

    Parameters
    ----------
    y
        The outcome.
    groups
        The column, or columns, that split each area into cells, such as age-sex groups.
    auxiliary
        The size measure z of the ratio form. Without it z is 1, which is the count form.
    by_stratum
        Whether cells are also split by design stratum (the "separate" form).
    empty
        What a cell with no sample counts as: its `"synthetic"` estimate, or `"zero"`, which the
        papers simulate and which biases the total downwards. Either way the area is flagged.
    complete_strata
        With `"known"`, Z stands in for Ẑ in the strata that lie wholly inside the area
        (Choudhry and Bélanger 1985, 2.5).
    collapse
        With `by_stratum`: where an area holds less than this share of a stratum, a sample often
        misses that part, so it joins the area's largest part (Drew, Singh and Choudhry, 4.5).

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": "a", "sex": list("ffmm"), "y": [1, 3, 5, 7]})
    >>> cells = pd.DataFrame({"area": "a", "sex": ["f", "m"], "N": [75, 25]})
    >>> survey = db.Survey(sample, area="area")
    >>> population = db.Population(cells, area="area", size="N")
    >>> PostStratified("y", groups="sex").fit(survey, population).table["estimate"].tolist()
    [3.0]
    """

    y: str
    groups: Columns | None = None
    auxiliary: str | None = None
    by_stratum: bool = False
    empty: str = "synthetic"
    complete_strata: str = "estimated"
    collapse: float = 0

    _unbiased_given_sizes = True
    _how = "Each figure comes from the area’s own sample, weighted to its population."

    @property
    def _biased(self) -> bool:
        return False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("empty", self.empty, ("synthetic", "zero"))

    def _weight(self, rates: Rates) -> Values:
        return (rates.has_rate | (self.empty == "zero")).astype(float)

    def _cell_flags(self, rates: Rates, weight: Array) -> dict[str, Array]:
        empty = (rates.n_hat == 0) & (rates.N > 0)
        return {"empty_cell": empty} | super()._cell_flags(rates, weight)


@dataclass(frozen=True)
class Synthetic(Mixture):
    """`Σ_c Z R`: each cell's known total times the rate of its group in a wider pool.

    Its variance is small, but it is biased wherever an area differs from its pool.

    Parameters
    ----------
    y, groups, auxiliary, by_stratum
        As for `PostStratified`. With `by_stratum` the pool is the cell's stratum.
    pool
        `"all"` for the whole sample, `"strata"` for the strata that the area's population
        touches, or a column of the population that gives each area's region.
    denominator
        The pool's rate is Ŷ/Ẑ if `"estimated"`, and Ŷ/Z if `"known"` (as R's `pssynt`).
    predictive
        Whether sampled units count for themselves: `Σ_c [Σ y + (Z − Σ z) R]`.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": "a", "sex": list("ffmm"), "y": [1, 3, 5, 7]})
    >>> cells = pd.DataFrame({"area": list("aab"), "sex": list("fmm"), "N": [75, 25, 50]})
    >>> survey = db.Survey(sample, area="area")
    >>> population = db.Population(cells, area="area", size="N")
    >>> Synthetic("y", groups="sex").fit(survey, population).table["estimate"].tolist()
    [3.0, 6.0]
    """

    y: str
    groups: Columns | None = None
    auxiliary: str | None = None
    by_stratum: bool = False
    pool: str = "all"
    denominator: str = "estimated"
    predictive: bool = False

    _has_own_rates = False
    _how = "Rates from a wider sample are applied to each area’s population."

    def _weight(self, rates: Rates) -> Values:
        return np.zeros(rates.z_hat.shape)

    def _rate(self, rates: Rates, weight: Values) -> Values:
        return rates.pooled
