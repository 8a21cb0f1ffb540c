"""What a fit explains: its R², its area effects, and the residuals that are left."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from design_based.inputs.table import Array
from design_based.sample import Sample


class Explained(NamedTuple):
    """On the scale of the fit. `effects` are those of the result's rows.

    `rows` has the observed values, the fitted ones and their errors' deviations, (3, rows).
    The rows are the `used` units of a `sample`, or else the result's own.
    """

    r_squared: dict[str, float]
    effects: Array
    rows: Array
    sample: Sample | None = None
    used: Array | None = None
    variance_params: dict[str, float] | None = None

    @classmethod
    def of_areas(
        cls, x: Array, y: Array, psi: Array, synthetic: Array, estimate: Array
    ) -> "Explained":
        """With the adjusted R² of least squares, and that of Lahiri and Suntornchost (2015).

        The latter takes the sampling variances out of both mean squares, smoothly, so that neither
        can fall below 0: `s² ↦ 2s²/(1 + exp(2ψ̄/s²))`.
        """
        rows, used = np.array([y, estimate, np.sqrt(psi)]), np.isfinite(y + psi)
        q, y, psi = np.linalg.qr(x[used])[0], y[used], psi[used]
        spare = len(y) - q.shape[1]
        with np.errstate(all="ignore"):
            squares = np.array([((y - q @ (y @ q)) ** 2).sum() / spare, y.var(ddof=1)])
            noise = np.array([(1 - (q**2).sum(axis=1)) @ psi / spare, psi.mean()])
            logs = np.log(squares) - np.logaddexp(0, 2 * noise / squares)
            left = {"adjusted": squares[0] / squares[1], "fay_herriot": np.exp(logs[0] - logs[1])}
        return cls(
            {name: float(1 - share) for name, share in left.items()}, estimate - synthetic, rows
        )

    def saved(self) -> dict[str, Array]:
        """The arrays that a result keeps for good. None is a unit's own."""
        found = {"area_effects": self.effects} | ({} if self.sample else {"area_rows": self.rows})
        for key in ("r_squared", "variance_params"):
            if values := getattr(self, key):
                found |= {key: np.array([*values.values()]), f"{key}_names": np.array([*values])}
        return found

    def units(self) -> pd.DataFrame | None:
        """The residuals of a model of units, under the sample's index."""
        if (sample := self.sample) is None:
            return None
        areas, index = sample.areas[sample.area[self.used]], sample.table.frame.index[self.used]
        return residual_table(pd.DataFrame({"area": areas}, index), self.rows)


def shares(fixed: Array, effects: float, errors: float) -> dict[str, float]:
    """The R² of Nakagawa and Schielzeth (2013), from the units' `x'β` and two variances."""
    own = float(fixed.var(ddof=1))
    whole = own + effects + errors
    return {"marginal": own / whole, "conditional": (own + effects) / whole}


def residual_table(labels: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Some `Explained.rows` beside their labels."""
    observed, fitted, deviation = rows
    standardised = (observed - fitted) / np.where(deviation > 0, deviation, np.nan)
    return labels.assign(
        observed=observed, fitted=fitted, residual=observed - fitted, standardised=standardised
    )
