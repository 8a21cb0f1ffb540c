"""The result that every estimator returns."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from design_based.errors import warn
from design_based.flags import flag_column, flag_warnings, merge_flags
from design_based.frames import frame_of
from design_based.inputs.table import Array
from design_based.intervals import interval
from design_based.plan import Evaluation
from design_based.variance.method import Error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Text(str):
    """A string that a notebook or prompt shows as it is, without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """Estimates for every area, sampled or not.

    Attributes
    ----------
    table
        A row for each area: `area, n, estimate, mse, se, cv, lower, upper, flag`, then the
        estimator's own columns. `cv` is a fraction. What cannot be estimated is NaN, with a flag.
    estimator, target, level
        The estimator as it would be typed, `"mean"` or `"total"`, and the intervals' level.
    mse_method, counts_bias
        How `mse` was obtained, and whether it counts bias. A design variance does not.
    warnings
        Whatever was left out, repaired or hit a boundary.
    """

    table: pd.DataFrame
    estimator: str
    target: str
    level: float
    mse_method: str
    counts_bias: bool
    warnings: tuple[str, ...]
    # What sums over areas need. Private arrays follow `_areas`, whatever is done to the table.
    _areas: pd.Index | None = None
    _sizes: Array | None = None
    _ceiling: Array | None = None
    _by_design: bool = True
    _additive: bool = True
    _rows: str = "areas"  # or "regions"; or "periods", where each of either has several rows
    _periods: pd.Index | None = None  # a panel's steps, if an ordered categorical gave them
    # For a report: `how` the figures were made, from which `terms` and whether with `neighbours`;
    # and whether a poverty `line` is fixed or each unit's own, or else its `median_share`. A
    # comparison says how it allowed for `multiple` ones.
    _about: Mapping[str, Any] = field(default_factory=dict)
    # A model's `error_covariance`, or for a posterior's regions their joint `draws`, in the units
    # of the target. Saved files depend on its names.
    _shared_error: Mapping[str, Array] = field(default_factory=dict)

    def summary(self) -> str:
        """A few lines on the fit, its precision, its flags and its warnings."""
        table, level = self.table, f"{100 * self.level:.4g}%"
        flags = Counter(name for names in table["flag"] if names for name in names.split(","))
        rows = f"{len(table):,} {'areas' if self._rows in ('areas', 'regions') else 'rows'}"
        lines = [
            self.estimator,
            f"Target:  area {self.target}s of {rows}, {level} intervals",
            f"Error:   {self.mse_method}",
        ]
        # A difference near 0 has a large CV however well it is known.
        name, whose = (
            ("larger_cv", ", of the less precise side") if "larger_cv" in table else ("cv", "")
        )
        if len(cv := table[name].dropna()):
            lines.append(f"CV:      median {cv.median():.1%}, largest {cv.max():.1%}{whose}")
        if flags:
            lines.append("Flags:   " + ", ".join(f"{k} ({n:,})" for k, n in flags.items()))
        lines += self._details()
        lines += [f"Warning: {message}" for message in self.warnings]
        return Text("\n".join(lines))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates with their intervals, from the smallest to the largest."""
        from design_based.plots import plot_estimates

        return plot_estimates(self.table, f"Area {self.target}", ax)

    def _details(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return f"{self.summary()}\n\n{self.table.iloc[:, :9].to_string(max_rows=12, index=False)}"

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>{self.table.to_html(max_rows=12, index=False)}"


def tabulate(
    areas: pd.Index,
    n: Array,
    evaluation: Evaluation,
    error: Error,
    *,
    level: float,
    ceiling: Array | float | None,
    notes: Iterable[str],
    sizes: Array | None = None,
) -> dict[str, Any]:
    """Lay out one sample's results and warn about them. Gives the shared fields of `Estimates`."""
    shape = 1, len(areas)

    def row(values: Any) -> Array:
        full = getattr(values, "shape", None) in (shape, shape[1:])
        return (values if full else np.broadcast_to(values, shape)).reshape(-1)

    estimate = evaluation.estimate
    estimate = np.where(evaluation.withheld | ~np.isfinite(estimate), np.nan, estimate)
    lower, upper = map(row, interval(estimate, error, level, ceiling))
    estimate = row(estimate)
    mse = np.where(np.isnan(estimate), np.nan, row(error.mse))
    flags = merge_flags({"no_sample": n == 0}, evaluation.flags, error.flags)
    flags = {name: row(marked) for name, marked in flags.items()}
    flags["undefined"] = np.isnan(estimate) & (n != 0) & ~flags.get("incomplete", np.False_)
    if ceiling is not None:
        outside = (estimate < -1e-12) | (estimate > row(ceiling) * (1 + 1e-12))
        flags["out_of_range"] = outside & ~flags.get("negative", np.False_)
    flags = {name: marked for name, marked in flags.items() if np.count_nonzero(marked)}
    se = np.sqrt(mse)
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.where(se == 0, 0.0, se / np.abs(estimate))
    columns = {"area": areas, "n": n, "estimate": estimate, "mse": mse, "se": se, "cv": cv}
    columns |= {"lower": lower, "upper": upper, "flag": flag_column(flags, len(areas))}
    columns |= {name: row(values) for name, values in (evaluation.columns | error.columns).items()}
    return {
        "table": frame_of(columns),
        "level": level,
        "mse_method": error.method,
        "counts_bias": error.counts_bias,
        "warnings": warn([*notes, *error.notes, *flag_warnings(flags, areas)]),
        "_areas": areas,
        "_sizes": sizes,
        "_ceiling": None if ceiling is None else row(ceiling).astype(float),
        # An MSE under a model counts bias, and has no degrees of freedom from the design.
        "_by_design": not (error.counts_bias and np.isinf(error.df).all()),
    }


def row_labels(table: pd.DataFrame) -> pd.Index:
    """What names each row of a result's table: its area, or in a panel its area and period."""
    labels = (
        list(zip(table["area"], table["time"], strict=True)) if "time" in table else table["area"]
    )
    return pd.Index(labels, tupleize_cols=False).rename(None)
