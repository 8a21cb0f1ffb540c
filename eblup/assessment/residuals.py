"""Checks of a model's residuals. `eblup.models.core.residuals` describes the arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, stats

from design_based.inputs.table import Array
from eblup.assessment.findings import FEWEST_AREAS, Findings, named
from eblup.models.core.neighbours import row_standardised
from eblup.models.core.normality import Normality, normality
from eblup.models.core.residuals import ALONE


@dataclass(frozen=True, eq=False)
class AreaResiduals:
    """The areas at `rows` of the table. Their `scaled` residuals have covariance `I − ZZ'`."""

    rows: Array
    labels: pd.Index
    scaled: Array
    loadings: Array
    fitted: Array
    variance: Array
    left_out: bool = False

    @classmethod
    def of(cls, evidence: Mapping[str, Array], areas: pd.Index) -> "AreaResiduals":
        """The areas in the fit, but for any that a coefficient of its own fits exactly."""
        loadings, variance = evidence["loadings"], evidence["residual_variance"]
        rows = np.flatnonzero(~np.isnan(variance) & ((loadings**2).sum(axis=1) < 1 - ALONE))
        scaled = evidence["residual"][rows] / np.sqrt(variance[rows])
        fitted = evidence["fitted"][rows]
        left_out = "left_out" in evidence
        return cls(rows, areas[rows], scaled, loadings[rows], fitted, variance[rows], left_out)

    @cached_property
    def standardised(self) -> Array:
        """Each residual over its standard deviation, which is also each effect over its own."""
        return np.asarray(self.scaled / np.sqrt(1 - (self.loadings**2).sum(axis=1)))

    @property
    def df(self) -> float:
        """The expected sum of squares."""
        return float(len(self.rows) - (self.loadings**2).sum())

    @property
    def testable(self) -> bool:
        """Whether enough is left of the residuals to test."""
        return len(self.rows) >= FEWEST_AREAS and self.df > 2.5 and np.ptp(self.scaled) > 1e-8


def check_units(evidence: Mapping[str, Array], found: Findings) -> None:
    """The normality of the unit errors."""
    shape, name = Normality(*evidence["unit_normality"]), "Normal unit errors"
    found.drawn["unit_quantiles"] = evidence["unit_quantiles"]
    if evidence["unit_binary"][0]:
        reading = "An outcome of 0 or 1 cannot have normal errors, so the MSEs are approximate."
        found.add(name, shape.statistic, shape.pvalue, False, reading)
    elif "unit_randomised" in evidence:
        _normal("Quantile residuals", "randomised quantile residuals", shape, found)
    else:
        _normal(name, "unit errors", shape, found)


def check_centre(
    residuals: AreaResiduals, evidence: Mapping[str, Array], found: Findings
) -> AreaResiduals:
    """Without an intercept, test the residuals' mean and take it out, or it would fail the rest."""
    ones, z = 1 / np.sqrt(residuals.variance), residuals.loadings
    if "whitened_ones" in evidence:
        ones = evidence["whitened_ones"][residuals.rows]
    if _beyond(z, ones) is None:
        return residuals
    shift = ones - z @ (ones @ z)
    if ones @ shift <= ALONE * (ones @ ones):
        return residuals
    se = np.sqrt(ones @ shift)
    score, shift = float(ones @ residuals.scaled / se), shift / se
    found.test(
        "Centred area residuals",
        score,
        2 * stats.norm.sf(abs(score)),
        f"The areas lie {'above' if score > 0 else 'below'} the regression on the whole, so the "
        "model needs an intercept.",
        "The model has no intercept, and the area residuals show no clear need of one.",
    )
    loadings = np.column_stack([z, shift])
    centred = replace(residuals, scaled=residuals.scaled - score * shift, loadings=loadings)
    return centred if (loadings**2).sum(axis=1).max() < 1 - ALONE else residuals


def check_areas(residuals: AreaResiduals, area_level: bool, found: Findings) -> None:
    """The area residuals' normality, spread, trend and largest value."""
    found.drawn["residuals"] = residuals
    what = "area effects and residuals" if area_level else "area effects"
    _normal("Normal area effects", what, normality(residuals.standardised), found)
    _spread(residuals, found)
    _curvature(residuals, found)

    z, df = residuals.standardised, residuals.df
    worst = int(np.abs(z).argmax())
    others = max(residuals.scaled @ residuals.scaled, df) - z[worst] ** 2
    t = abs(z[worst]) * np.sqrt((df - 1) / max(others, 1e-12))
    said = f"Area {named(residuals.labels[[worst]])} is {abs(z[worst]):.1f} standard deviations "
    said += f"{'above' if z[worst] > 0 else 'below'} the regression"
    found.test(
        "Outlying area",
        z[worst],
        min(1.0, 2 * len(z) * stats.t.sf(t, df - 1)),
        f"{said}, too far for chance, so its estimate may be pulled in too much.",
        f"{said}, which is not unusual for the furthest of {len(z):,}.",
    )


def check_influence(evidence: Mapping[str, Array], table: pd.DataFrame, found: Findings) -> None:
    """The areas without which the coefficients would leave their 50% confidence region."""
    p = evidence["loadings"].shape[1]
    limit = stats.chi2.median(p) / p
    areas = table[["area", "n"]].assign(cook=evidence["cook"]).dropna(subset="cook")
    if "residuals" in found.drawn:
        residuals = found.drawn["residuals"]
        areas["residual"] = pd.Series(residuals.standardised, table.index[residuals.rows])
    areas = areas.sort_values("cook", ascending=False, kind="stable").reset_index(drop=True)
    alone, heavy = (areas["area"][areas["cook"] >= least] for least in (np.inf, limit))
    reading = f"No area moves the coefficients much; {named(areas['area'][:1])} moves them most."
    if len(alone):
        reading = f"A coefficient rests on one area alone ({named(alone)}), so nothing checks it."
    elif len(heavy):
        reading = (
            f"Leaving out one area ({named(heavy)}) moves the coefficients out of their 50% "
            "confidence region, so check its data."
        )
    found.add("Influential areas", areas["cook"].iloc[0], np.nan, len(heavy), reading)
    found.tables["Influential areas"] = areas.head(10)
    found.drawn["influence"] = areas.head(15), limit


def check_moran(residuals: AreaResiduals, weights: sparse.csr_array, found: Findings) -> None:
    """Moran's I, with Cliff and Ord's mean and variance for the residuals of a regression."""
    weights = row_standardised(weights[residuals.rows][:, residuals.rows])
    r, z, df, linked = residuals.scaled, residuals.loadings, residuals.df, weights.sum()
    a = (weights + weights.T) / 2
    az = a @ z
    first = -np.trace(z.T @ az)
    second = a.multiply(a).sum() - 2 * (az**2).sum() + ((z.T @ az) ** 2).sum()
    variance = 2 * (df * second - first**2) / (df**2 * (df + 2))
    if linked < FEWEST_AREAS - 0.5 or variance <= 1e-12:
        found.notes.append(
            f"Moran's I needs {FEWEST_AREAS} sampled areas with sampled neighbours, and some "
            "areas that are not neighbours."
        )
        return
    quotient = r @ (a @ r) / (r @ r)
    score = (quotient - first / df) / np.sqrt(variance)
    found.test(
        "Moran's I",
        quotient * len(r) / linked,
        # Gaps from what the neighbours predict are unlike each other, so only likeness counts.
        stats.norm.sf(score) if residuals.left_out else 2 * stats.norm.sf(abs(score)),
        f"Neighbours' residuals are {'more' if score > 0 else 'less'} alike than chance allows, "
        "so a spatial model or a regional covariate may do better.",
        "Neighbours' residuals show no clear spatial pattern.",
    )
    has = weights.sum(axis=1) > 0
    found.drawn["moran"] = r[has], (weights @ r)[has]


def _normal(name: str, what: str, shape: Normality, found: Findings) -> None:
    figures = f"(skewness {shape.skewness:.2f}, excess kurtosis {shape.kurtosis:.2f})"
    found.test(
        name,
        shape.statistic,
        shape.pvalue,
        f"The {what} are not normal {figures}, so the MSEs and intervals may be off.",
        f"The {what} show no clear departure from normality {figures}.",
    )


def _spread(residuals: AreaResiduals, found: Findings) -> None:
    """Koenker's form of the Breusch-Pagan test: the areas times the R² of the squared residuals."""
    # Ranks keep one extreme area from deciding the test.
    columns = [stats.rankdata(v) for v in (residuals.fitted, residuals.variance) if _varies(v)]
    if len(columns) == 2 and abs(np.corrcoef(*columns)[0, 1]) > 1 - 1e-12:
        columns.pop()
    if columns and _varies(residuals.standardised**2):
        x, squares = stats.zscore(np.column_stack(columns)), stats.zscore(residuals.standardised**2)
        statistic = float(squares @ x @ np.linalg.lstsq(x, squares)[0])
        found.test(
            "Even spread",
            statistic,
            stats.chi2.sf(statistic, len(columns)),
            "The spread of the area residuals changes with the areas' level or precision, so the "
            "MSEs may be too small for some areas and too large for others.",
            "The spread of the area residuals does not clearly change with level or precision.",
        )


def _curvature(residuals: AreaResiduals, found: Findings) -> None:
    """The score test for adding the squared fitted value, after Ramsey's RESET."""
    if not _varies(residuals.fitted):
        return
    fitted, root = residuals.fitted, np.sqrt(residuals.variance)
    square = ((fitted - fitted.mean()) / fitted.std()) ** 2 / root
    new = _beyond(residuals.loadings, square)
    if new is not None:
        score = new @ residuals.scaled / np.sqrt(new @ new)
        found.test(
            "Linearity",
            score,
            2 * stats.norm.sf(abs(score)),
            "The area residuals curve against the fitted values, so try a transformation.",
            "The area residuals show no clear curve against the fitted values.",
        )


def _beyond(columns: Array, vector: Array) -> Array | None:
    """The part of a vector that the columns cannot express, if there is any."""
    rest = vector - columns @ np.linalg.lstsq(columns, vector, rcond=1e-10)[0]
    return rest if rest @ rest > 1e-12 * (vector @ vector) else None


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())
