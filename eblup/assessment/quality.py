"""Which estimates are fit to publish."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_count
from design_based.estimates import Estimates
from design_based.inputs.table import Array
from design_based.intervals import check_level

# An interval this much longer than `± z se` shows that the standard error understates the doubt.
_TELLING = 1.25


@dataclass(frozen=True)
class Quality:
    """Classes by CV: `"release"` up to `release`, `"caution"` up to `caution`, then `"suppress"`.

    An estimate is also suppressed if its area has fewer than `min_n` sampled units, if it has no
    CV, if it is flagged `zero_variance` and has borrowed none, or if its value is impossible. It is
    at best a caution if it is flagged `thin_cell`, `few_units`, `undefined_draws` or
    `beyond_scale`, or if its model's σ²_u is 0 and the intervals do not allow for that. Where an
    interval is over a quarter longer than `± z se`, the CV that its length implies decides. A
    change or a difference is classed by the larger CV of its two sides. The flags
    `suppressed_part` and `doubtful_part` keep a figure from a better class than its parts have.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"n": [40, 9, 2], "cv": [0.1, 0.2, 0.1], "flag": ""})
    >>> Quality(min_n=5).classify(table).tolist()
    ['release', 'caution', 'suppress']
    """

    release: float = 0.165
    caution: float = 0.333
    min_n: int = 0

    def __post_init__(self) -> None:
        check_count("min_n", self.min_n, 0)
        numbers = all(isinstance(limit, int | float) for limit in (self.release, self.caution))
        if not numbers or not 0 < self.release <= self.caution <= 1:
            raise InputError(
                "release and caution are CVs as fractions, such as 0.165 and 0.333, with "
                f"0 < release ≤ caution ≤ 1; not {self.release!r} and {self.caution!r}."
            )

    def classify(self, table: pd.DataFrame, level: float = 0.95) -> pd.Series:
        """The class of each row of a result's table, whose intervals have that `level`."""
        check_level(level)

        codes, distinct = pd.factorize(table["flag"].fillna(""))

        def flagged(*names: str) -> Array:
            return np.array([bool({*names} & {*own.split(",")}) for own in distinct], bool)[codes]

        if self.min_n > 1 and table["n"].isna().any():
            raise InputError("min_n needs the areas' sample sizes: name their column as n=.")
        unfit = flagged("negative", "out_of_range", "suppressed_part") | (table["n"] < self.min_n)
        unfit |= flagged("zero_variance") & ~flagged("borrowed_variance")
        doubtful = flagged("thin_cell", "few_units", "undefined_draws", "beyond_scale")
        doubtful |= flagged("doubtful_part")
        cv = table["cv"]
        if "larger_cv" in table:  # a change near 0 has a large CV, however well it is known
            cv = table["larger_cv"]
        elif {"lower", "upper", "se"} <= set(table):
            z = NormalDist().inv_cdf((1 + level) / 2)
            longer = (table["upper"] - table["lower"]) / (2 * z * table["se"].where(cv > 0))
            cv = cv.mask(longer > _TELLING, cv * longer)
            if "gamma" in table:
                modelled = table["se"] > 0
                gamma = table["gamma"][modelled & ~flagged("no_sample")]
                if len(gamma) and (gamma == 0).all() and not (longer > 1 + 1e-6).any():
                    doubtful |= modelled
        classes = np.select(
            [unfit | ~(cv <= self.caution), (cv > self.release) | doubtful],
            ["suppress", "caution"],
            "release",
        )
        return pd.Series(classes, table.index, name="quality")


def no_better_than(result: Estimates, *classes: pd.Series) -> Estimates:
    """A result made of others, flagged where their `classes` of the same rows are not the best."""
    parts, flags = np.array([part.to_numpy() for part in classes]), result.table["flag"]
    worst = np.select(
        [(parts == "suppress").any(axis=0), (parts == "caution").any(axis=0)],
        ["suppressed_part", "doubtful_part"],
        "",
    )
    flags = [",".join(filter(None, pair)) for pair in zip(flags, worst.tolist(), strict=True)]
    return replace(result, table=result.table.assign(flag=flags))
