"""Checks of a result, from the result alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted
from design_based.estimates import Estimates, Text, row_labels
from design_based.inputs.table import Array
from eblup.assessment import against_direct
from eblup.assessment.findings import FEWEST_AREAS, Check, Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics:
    """What `diagnose` found.

    Attributes
    ----------
    estimator
        The estimator that was checked.
    tests
        A row for each check: `test, statistic, pvalue, concern, reading`. A measure that is no
        test has NaN for its p-value. Go by `concern`, which allows for a test's known faults.
    tables
        The details, by title.
    notes
        What was left out, and what to pass to have it.
    """

    estimator: str
    tests: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    _drawn: Mapping[str, Any] = field(default_factory=dict)

    def summary(self) -> str:
        """Each check in a sentence, with the concerns first."""
        lines = [self._headline()]
        for row in self._concerns_first().itertuples():
            p = "" if np.isnan(row.pvalue) else f" (p {_pvalue(row.pvalue)})"
            mark = "Concern: " if row.concern else " " * 9
            lines.append(_wrapped(mark, f"{row.test}{p}. {row.reading}"))
        return Text("\n".join(lines + [_wrapped("Note:    ", note) for note in self.notes]))

    def figures(self) -> "dict[str, Figure]":
        """A new figure for each plot, by title. pyplot does not know of them."""
        from eblup.assessment.diagnostic_plots import separate

        return separate(self._drawn)

    def plot(self) -> "Figure":
        """Draw all the plots in one pyplot figure."""
        from eblup.assessment.diagnostic_plots import together

        if not self._drawn:
            raise InputError(" ".join(["There is nothing to plot.", *self.notes]))
        return together(self._drawn)

    def _headline(self) -> str:
        concerns = counted(int(self.tests["concern"].sum()), "concern")
        return f"{self.estimator}\n{counted(len(self.tests), 'check')}, {concerns}"

    def _concerns_first(self) -> pd.DataFrame:
        return self.tests.sort_values("concern", ascending=False, kind="stable")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            tests = self._concerns_first().to_html(
                index=False, na_rep="", float_format="{:.3g}".format
            )
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<pre>{escape(self._headline())}</pre>{tests}{notes}"


def diagnose(
    result: Estimates, direct: Estimates | None = None, *, neighbours: Any = None
) -> Diagnostics:
    """Check a result's model, and compare its estimates with the direct ones.

    Parameters
    ----------
    result
        Any estimates, fresh or loaded. Without a model they get only the comparisons.
    direct
        The result of `db.Direct` for the same outcome and target. A Fay-Herriot result has its own.
    neighbours
        For Moran's I: a table of `area, neighbour` and perhaps `weight`, a square DataFrame
        labelled by area, or a libpysal `W` or `Graph`.

    Examples
    --------
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": list("abcdefgh"), "y": [4, 5, 3, 6, 4, 5, 3, 19], "v": 1})
    >>> fit = eblup.FayHerriot("y ~ 1").fit_areas(areas, area="area", variance="v")
    >>> diagnose(fit).tests.query("concern")["test"].tolist()
    ['Normal area effects', 'Outlying area', 'Influential areas']
    """
    if not isinstance(result, Estimates) or not isinstance(direct, Estimates | None):
        wrong = direct if isinstance(result, Estimates) else result
        raise InputError(
            f"diagnose takes results, not a {type(wrong).__name__}. Pass what .fit(...) returns, "
            "as in diagnose(result, db.Direct('y').fit(survey, population))."
        )
    found, evidence = Findings(), getattr(result, "_evidence", {})
    if "residual" in evidence:
        _check_model(result, evidence, neighbours, found)
    elif hasattr(result, "params"):
        found.notes.append("This result keeps no residuals, so its model was not checked.")
    if "residual" not in evidence and neighbours is not None:
        found.notes.append("Moran's I needs a model's area residuals, which this result lacks.")

    pairs = against_direct.paired(result, direct, evidence.get("size"))
    if pairs is None:
        found.notes.append(
            "For the comparisons with direct estimates, pass direct=db.Direct(y).fit(survey, "
            "population), with the same outcome and target."
        )
    else:
        against_direct.compare(pairs, result.target, found)
    if {"direct", "gamma", "synthetic"} <= set(result.table):
        against_direct.shrinkage(result.table, found)
    if "precise" in found.drawn:
        against_direct.cv_gained(found.drawn.pop("precise"), result.counts_bias, found)

    kinds = {"statistic": float, "pvalue": float, "concern": bool}
    return Diagnostics(
        estimator=result.estimator,
        tests=pd.DataFrame(found.checks, columns=Check._fields).astype(kinds),
        tables=found.tables,
        notes=tuple(found.notes),
        _drawn=found.drawn,
    )


def _check_model(
    result: Any, evidence: Mapping[str, Array], neighbours: Any, found: Findings
) -> None:
    from eblup.assessment import counts, covariates, residuals
    from eblup.models.core.neighbours import read_neighbours

    areas = pd.Index(result.table["area"], tupleize_cols=False)
    weights = None if neighbours is None else read_neighbours(neighbours, areas, found.notes)
    areas = row_labels(result.table)
    area_level, own = "sampling_variance" in evidence, residuals.AreaResiduals.of(evidence, areas)
    if "unit_normality" in evidence:
        residuals.check_units(evidence, found)
    elif not area_level:
        found.notes.append("This model keeps no unit errors. NestedError can test their normality.")
    counts.check_counts(evidence, found)
    if own.testable:
        own = residuals.check_centre(own, evidence, found)
    if not own.testable:
        found.notes.append(
            f"The tests of area residuals need {FEWEST_AREAS} sampled areas that the regression "
            "does not fit exactly, and 3 more areas than it has terms for them."
        )
    else:
        residuals.check_areas(own, area_level, found)
        if weights is None:
            found.notes.append("For Moran's I of the area residuals, pass neighbours=.")
        else:
            residuals.check_moran(own, weights, found)
    residuals.check_influence(evidence, result.table.assign(area=areas), found)
    covariates.check_inflation(result.cov_params, found)
    if "covariate_name" in evidence:
        covariates.check_means(evidence, area_level, found)


def _pvalue(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"= {p:.3f}"


def _wrapped(mark: str, text: str) -> str:
    return fill(text, 100, initial_indent=mark, subsequent_indent=" " * (len(mark) + 2))
