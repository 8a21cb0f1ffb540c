"""From two sides and the error of their difference to a result with intervals and readings."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit
from scipy.stats import false_discovery_control

from design_based.errors import InputError, check_choice, counted, listing, warn
from design_based.estimates import Estimates, row_labels
from design_based.inputs.regions import ByLabel, numbers_by_label
from design_based.inputs.table import Array
from design_based.totals import ratio
from design_based.variance.method import NOT_COMPUTED
from eblup.assessment.contrasts import Spread
from eblup.models.core.results import far_level

_ADJUSTMENTS = {"bonferroni": "Bonferroni", "fdr": "Benjamini-Hochberg"}
_DF = 1 / np.linspace(1e-9, 1, 1001)


class Side(NamedTuple):
    """One side of each comparison. `widths` (2, comparisons) run down and up to its limits.

    `tails` are those of a model's result, of which this side has some `rows`.
    """

    estimate: Array
    mse: Array
    widths: Array
    flag: Array
    tails: Mapping[str, Array] = {}
    rows: Array | None = None

    @classmethod
    def of(cls, result: Estimates, rows: Array) -> "Side":
        """Rows of a result. A variance of 0 that the sample cannot establish is unknown."""
        table = result.table.iloc[rows]
        estimate, mse, lower, upper = table[["estimate", "mse", "lower", "upper"]].to_numpy(float).T
        mse = np.where(table["flag"].str.contains("zero_variance") & (mse == 0), np.nan, mse)
        widths = np.maximum([estimate - lower, upper - estimate], 0)
        widths = np.where(np.isnan(widths), cls.normal(estimate, mse, result.level).widths, widths)
        return cls(
            estimate, mse, widths, table["flag"].to_numpy(), getattr(result, "_tails", {}), rows
        )

    @classmethod
    def normal(cls, estimate: Array, mse: Array, level: float) -> "Side":
        """Figures with no interval or flag of their own."""
        width = ndtri((1 + level) / 2) * np.sqrt(mse)
        return cls(estimate, mse, np.stack([width, width]), np.full(len(estimate), ""))

    def far_widths(self, level: float) -> Array:
        """Those at the `far_level`: the model's own, or else of the t whose interval is as long."""
        df = _degrees(ratio(self.widths.mean(axis=0), np.sqrt(self.mse)), _reach(_DF, level))
        own = self.tails["stretch"][:, self.rows] if "stretch" in self.tails else np.nan
        return self.widths * np.where(np.isfinite(own), own, _stretch(df, level))

    def cv(self, level: float) -> Array:
        """The CV, or that which the interval implies if it is longer than `± z se`."""
        se = np.maximum(np.sqrt(self.mse), self.widths.mean(axis=0) / ndtri((1 + level) / 2))
        return np.where(se == 0, 0.0, ratio(se, np.abs(self.estimate)))


def check_result(result: Any, option: str, multiple: str | None = None) -> None:
    """Refuse what is no result, or one whose rows no longer match what it stores."""
    check_choice("multiple", multiple, (None, *_ADJUSTMENTS))
    if not isinstance(result, Estimates):
        raise InputError(f"{option} must be the result of a fit, not a {type(result).__name__}.")
    if result._rows == "pairs":
        raise InputError(f"{option} holds pairs of areas. Compare the result that they came from.")
    if result._areas is not None and row_labels(result.table).tolist() != result._areas.tolist():
        raise InputError(
            f"The rows of the table of {option} were sorted, removed or relabelled after the fit. "
            "Use the result as it was fitted, and change a copy of its table."
        )


def check_alike(result: Estimates, other: Estimates, option: str) -> None:
    """Refuse two results that cannot be set against each other."""
    check_result(other, option)
    for name in ("target", "level"):
        ours, theirs = getattr(result, name), getattr(other, name)
        if ours != theirs:
            raise InputError(
                f"result has {name}={ours!r} and {option} has {name}={theirs!r}. Fit both with "
                f"the same {name}."
            )


def refuse_correlation(correlation: Any) -> None:
    """For a comparison whose error needs no assumption."""
    if correlation is not None:
        raise InputError(
            "The error of this comparison follows from the result itself, so leave correlation= "
            "out. Correlated sampling errors belong in the fit."
        )


def assumed(first: Side, second: Side, correlation: float | ByLabel, areas: pd.Index) -> Spread:
    """From the user's correlation between the two errors: one number, or one for each area."""
    if isinstance(correlation, Real) and not isinstance(correlation, bool):
        values, words = np.array(float(correlation)), f"a correlation of {float(correlation):g}"
    elif hasattr(correlation, "keys"):
        codes, distinct = areas.factorize()
        given: Any = correlation
        values = numbers_by_label(given, distinct, "area", "correlation", others=True)[codes]
        words = f"correlations of {values.min():g} to {values.max():g}"
    else:
        raise InputError(f"correlation must be a number, or numbers by area, not {correlation!r}.")
    if not (np.abs(values) <= 1).all():
        raise InputError(f"correlation must lie between -1 and 1, and this is {words}.")
    mse = first.mse + second.mse - 2 * values * np.sqrt(first.mse * second.mse)
    return Spread(np.maximum(mse, 0), f"assuming {words} between the two errors")


def compared(
    sources: list[Estimates],
    labels: pd.DataFrame,
    sides: tuple[Side, Side],
    spread: Spread,
    *,
    multiple: str | None,
    notes: list[str],
    **fields: Any,
) -> Estimates:
    """The first side less the second. `labels` has `area`, any `time`, `n` and `reference`."""
    (first, second), level = sides, sources[0].level
    estimate = first.estimate - second.estimate
    mse = np.where(np.isnan(estimate), np.nan, spread.mse)
    reach, df = spread.reach, spread.df
    if reach is None or sources[0].mse_method != NOT_COMPUTED.method:  # draws need no MSE
        mse = np.where(np.isnan(first.mse + second.mse), np.nan, mse)
    if df is None:
        reach, df = _shape_of_sides(first, second, level)
    elif reach is None:
        reach = _reach(df, level) * np.sqrt(1 - 2 / df)
    se = np.sqrt(mse)
    scales = reach * se / _reach(df, level)
    towards_zero, its_df = (np.where(estimate > 0, *both) for both in (scales, df))
    pvalue = 2 * stdtr(its_df, -ratio(np.abs(estimate), towards_zero, np.inf))
    pvalue = np.where(np.isnan(mse), np.nan, np.where(estimate == 0, 1.0, pvalue))
    pvalue, alpha = _adjusted(pvalue, 1 - level, multiple)
    lower, upper = estimate + stdtrit(df, alpha / 2) * scales * [[1], [-1]]
    reading = np.select(
        [np.isnan(mse), lower > 0, upper < 0], ["unknown", "higher", "lower"], "no clear difference"
    )
    table = labels.drop(columns="reference").assign(
        estimate=estimate,
        mse=mse,
        se=se,
        cv=np.where(se == 0, 0.0, ratio(se, np.abs(estimate))),
        lower=lower,
        upper=upper,
        flag=list(map(_both_flags, first.flag, second.flag)),
        reading=reading,
        pvalue=pvalue,
        reference=labels["reference"],
        area_estimate=first.estimate,
        reference_estimate=second.estimate,
        larger_cv=np.maximum(first.cv(level), second.cv(level)),
    )
    if (unknown := np.isnan(mse)).any():
        notes = [
            *notes,
            f"The reading is unknown for {counted(unknown.sum(), 'comparison')} "
            f"({listing(row_labels(table)[unknown])}), since a side has no estimate or no MSE.",
        ]
    method = spread.method
    if multiple is not None:
        method += f"; {_ADJUSTMENTS[multiple]} for {counted((~unknown).sum(), 'comparison')}"
    earlier = [message for source in sources for message in source.warnings]
    return Estimates(
        table=table,
        level=level,
        mse_method=method,
        counts_bias=all(source.counts_bias for source in sources),
        warnings=tuple(dict.fromkeys([*earlier, *warn(notes)])),
        _areas=row_labels(table),
        _by_design=any(source._by_design for source in sources),
        _additive=False,
        _periods=sources[0]._periods,
        _about={**sources[0]._about, "multiple": multiple},
        **fields,
    )


def _shape_of_sides(first: Side, second: Side, level: float) -> tuple[Array, Array]:
    """The `reach` and `df` from the sides' own intervals, which know their skew and their tails.

    Without a correlation this gives the interval of Zou and Donner (2008).
    """
    squares = first.widths**2 + second.widths[::-1] ** 2
    far = first.far_widths(level) ** 2 + second.far_widths(level)[::-1] ** 2
    df = _degrees(np.sqrt(ratio(far, squares)), _stretch(_DF, level))
    return np.sqrt(ratio(squares, first.mse + second.mse, 0.0)), df


def _reach(df: Array, level: float) -> Array:
    return np.asarray(stdtrit(df, (1 + level) / 2))


def _stretch(df: Array, level: float) -> Array:
    return _reach(df, far_level(level)) / _reach(df, level)


def _degrees(values: Array, of_t: Array) -> Array:
    """Those of the t distributions that have these values of a measure, which is `of_t` at _DF."""
    return 1 / np.interp(np.nan_to_num(values), of_t, 1 / _DF)


def _adjusted(pvalue: Array, alpha: float, multiple: str | None) -> tuple[Array, float]:
    """The p-values, and the error rate at which each interval agrees with its own."""
    known = ~np.isnan(pvalue)
    if multiple is None or not known.any():
        return pvalue, alpha
    if multiple == "bonferroni":
        return np.minimum(pvalue * known.sum(), 1), alpha / known.sum()
    pvalue = pvalue.copy()
    pvalue[known] = false_discovery_control(pvalue[known])
    # Benjamini and Yekutieli (2005): intervals for the comparisons that were picked out.
    return pvalue, alpha * max((pvalue < alpha).sum(), 1) / known.sum()


def _both_flags(first: str, second: str) -> str:
    return ",".join(dict.fromkeys(filter(None, f"{first},{second}".split(","))))
