"""Which estimates are fit to publish."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_count


@dataclass(frozen=True)
class Quality:
    """Classes by CV: `"release"` up to `release`, `"caution"` up to `caution`, then `"suppress"`.

    An estimate is also suppressed if its area has fewer than `min_n` sampled units, if it has no
    CV, if its variance is a false 0, or if its value is impossible. One whose variance is known
    to be too small or unsteady (`thin_cell`, `few_units`, `undefined_draws`) is at best a caution.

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

    def classify(self, table: pd.DataFrame) -> pd.Series:
        """The class of each row of a result's table."""

        def flagged(*names: str) -> pd.Series:
            return table["flag"].str.contains(rf"\b(?:{'|'.join(names)})\b")

        if self.min_n > 1 and table["n"].isna().any():
            raise InputError("min_n needs the areas' sample sizes: name their column as n=.")
        unfit = flagged("negative", "out_of_range") | (table["n"] < self.min_n)
        unfit |= flagged("zero_variance") & ~flagged("borrowed_variance")
        classes = np.select(
            [
                unfit | ~(table["cv"] <= self.caution),
                (table["cv"] > self.release) | flagged("thin_cell", "few_units", "undefined_draws"),
            ],
            ["suppress", "caution"],
            "release",
        )
        return pd.Series(classes, table.index, name="quality")
