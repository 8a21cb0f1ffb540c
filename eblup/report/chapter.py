"""All that the page says about one result."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted
from design_based.estimates import Estimates, row_labels
from eblup.assessment.against_direct import paired
from eblup.assessment.diagnostics import diagnose
from eblup.assessment.panels import areas_and_periods
from eblup.assessment.quality import Quality
from eblup.report import text
from eblup.report.charts import Chart, direct_charts, embed, intervals_chart
from eblup.report.choropleth import Choropleth
from eblup.report.trends import trend_charts

CLASSES = ("release", "caution", "suppress")
_MOST_DETAIL_ROWS = 50


class Detail(NamedTuple):
    """A table of diagnostics as text. `numeric` marks the columns to align right."""

    title: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    left_out: int


@dataclass
class Chapter:
    """One result. `table` is its own, with `quality`, `direct` and `direct_cv`.

    Its `area` labels the row and its `name` the area. A panel's has `period` as text, and `step`.
    """

    name: str
    result: Estimates
    table: pd.DataFrame
    extent: str
    counts: dict[str, int]
    sentences: list[str]
    columns: list[str]
    rows: list[tuple[Any, ...]]
    charts: list[Chart]
    checks: list[dict[str, Any]]
    details: list[Detail]
    figures: list[Chart]
    omissions: list[str]
    warnings: list[str]
    maps: list[Choropleth] = field(default_factory=list)
    map_remark: str = ""


def chapter(name: str, result: Estimates, direct: Estimates | None, quality: Quality) -> Chapter:
    """Describe, draw and check a result."""
    found = diagnose(result, direct)
    table = _with_direct(result, direct).assign(
        quality=quality.classify(result.table, result.level)
    )
    table, unordered = _with_periods(table, result)
    if "reading" in table:
        flags = (table["reading"] + "," + table["flag"]).str.rstrip(",")
        table = table.assign(cv=table["larger_cv"], flag=flags)
    level = f"{100 * result.level:.4g}%"
    tables = dict(found.tables)
    if hasattr(result, "coefficients"):
        tables["Coefficients"] = result.coefficients.rename_axis("term")
    if components := getattr(result, "variance_components", None):
        tables["Variance components"] = pd.DataFrame(components.items(), columns=["term", "value"])
    checks = found.tests.sort_values("concern", ascending=False, kind="stable").to_dict("records")
    concerns = [f"{check['test']}: {check['reading']}" for check in checks if check["concern"]]
    figures = _figures(table, level)
    return Chapter(
        name=name,
        result=result,
        table=table,
        extent=_extent(table, result),
        counts={kind: int((table["quality"] == kind).sum()) for kind in CLASSES},
        sentences=_sentences(table, result),
        columns=list(figures),
        rows=list(
            zip(
                map(text.label, table["area"]),
                table["quality"],
                zip(*figures.values(), strict=True),
                [flags.replace("_", " ").replace(",", ", ") for flags in table["flag"]],
                strict=True,
            )
        ),
        charts=_charts(table, result.target, level) + direct_charts(table, quality),
        checks=checks,
        details=[_detail(title, frame) for title, frame in tables.items()],
        figures=[embed(figure, title) for title, figure in found.figures().items()],
        # Advice on the arguments of `diagnose` is of no use to a reader of the page.
        omissions=[note for note in found.notes if not re.search(r", pass \w+=", note)],
        warnings=[*result.warnings, *concerns, *unordered],
    )


def _with_direct(result: Estimates, direct: Estimates | None) -> pd.DataFrame:
    table, pairs = result.table.assign(area=row_labels(result.table)), paired(result, direct, None)
    if pairs is None:
        return table.assign(direct=np.nan, direct_cv=np.nan)
    cv = np.sqrt(pairs["variance"]) / pairs["direct"].abs().replace(0, np.nan)
    return table.assign(direct=pairs["direct"], direct_cv=cv)


def _with_periods(table: pd.DataFrame, result: Estimates) -> tuple[pd.DataFrame, list[str]]:
    names, periods = areas_and_periods(result)
    table, notes = table.assign(name=names), list[str]()
    if result._rows == "pairs":
        pairs = zip(table["area"], table["reference"], strict=True)
        return table.assign(area=[" less ".join(map(text.label, pair)) for pair in pairs]), notes
    if periods is None:
        return table, notes
    try:
        places = periods.places()
    except InputError as error:
        places = np.arange(len(periods.levels))
        notes = [f"The periods are drawn in the order of their labels. {error}"]
    shown = np.array([text.label(period) for period in periods.levels])
    return table.assign(period=shown[periods.codes], step=places[periods.codes]), notes


def _extent(table: pd.DataFrame, result: Estimates) -> str:
    if result._rows == "pairs":
        return counted(len(table), "pair")
    areas = counted(table["name"].nunique(), "area")
    return f"{areas} in {counted(table['step'].nunique(), 'period')}" if "step" in table else areas


def _charts(table: pd.DataFrame, target: str, level: str) -> list[Chart]:
    if "step" not in table:
        return intervals_chart(table, target, level)
    last = table[table["step"] == table["step"].max()]
    when = f", period {last['period'].iloc[0]}"
    ranked = intervals_chart(last.assign(area=last["name"]), target, level, when)
    return trend_charts(table, target, level) + ranked


def _figures(table: pd.DataFrame, level: str) -> dict[str, list[str]]:
    """The table's numeric columns as text, by heading, without those that are empty."""
    number = text.rounding(table)
    columns = {
        "n": ("Sample", text.count),
        "estimate": ("Estimate", number),
        "lower": (f"Lower {level}", number),
        "upper": (f"Upper {level}", number),
        "se": ("Std. error", number),
        "cv": ("CV", text.percent),
        "direct": ("Direct", number),
        "direct_cv": ("Direct CV", text.percent),
    }
    return {
        heading: list(map(show, table[column].astype(float)))
        for column, (heading, show) in columns.items()
        if column == "estimate" or table[column].notna().any()
    }


def _sentences(table: pd.DataFrame, result: Estimates) -> list[str]:
    number, said = text.rounding(table), []
    noun = "area" if result._rows in ("areas", "regions") else "row"
    usable = table[table["quality"] != "suppress"].sort_values("estimate", kind="stable")
    if usable.empty:
        said.append("No estimate is fit to publish.")
    elif len(usable) > 1:
        low, high = (
            f"{number(row['estimate'])} in {_place(row['area'])}"
            for row in usable.iloc[[0, -1]].to_dict("records")
        )
        which = "estimates" if len(usable) == len(table) else "estimates that are not suppressed"
        said.append(f"The {which} run from {low} to {high}.")
    both = table.dropna(subset=["cv", "direct_cv"])
    if len(both):
        where = "" if len(both) == len(table) else f" in the {counted(len(both), noun)} with both"
        said.append(
            f"The median CV is {text.percent(both['cv'].median())}, against "
            f"{text.percent(both['direct_cv'].median())} for the direct estimates{where}."
        )
    elif table["cv"].notna().any():
        said.append(f"The median CV is {text.percent(table['cv'].median())}.")
    if "reading" in table:
        readings = table["reading"].value_counts().items()
        said.append("Each CV is the larger of those of the two estimates that are compared.")
        said.append(f"The readings are: {', '.join(f'{k} ({n:,})' for k, n in readings)}.")
    known = table["estimate"].notna()
    if unsampled := int((known & (table["n"] == 0)).sum()):
        said.append(f"The estimate for {counted(unsampled, noun)} rests on no local sample.")
    if missing := int((~known).sum()):
        said.append(f"There is no estimate for {counted(missing, noun)}.")
    if not result.counts_bias and table["cv"].notna().any():
        said.append("The CVs and intervals count sampling variance, but no bias.")
    return said


def _place(area: object) -> str:
    name = text.label(area)
    return f"area {name}" if name[:1].isdigit() or len(name) < 3 else name


def _detail(title: str, frame: pd.DataFrame) -> Detail:
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        frame = frame.reset_index()
    shown = frame.head(_MOST_DETAIL_ROWS)
    numeric = [name != "area" and values.dtype.kind in "fiu" for name, values in shown.items()]
    columns = [
        map(text.label if name == "area" else text.cell, values.tolist())
        for name, values in shown.items()
    ]
    rows = list(map(list, zip(*columns, strict=True)))
    header = [str(name).replace("_", " ") for name in shown]
    return Detail(title, header, numeric, rows, len(frame) - len(shown))
