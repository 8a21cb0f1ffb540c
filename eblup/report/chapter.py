"""What the report tells the methodologist about one topic."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted
from design_based.estimates import Estimates
from eblup.assessment.against_direct import paired
from eblup.assessment.diagnostics import diagnose
from eblup.assessment.panels import areas_and_periods
from eblup.assessment.quality import Quality
from eblup.report import text
from eblup.report.charts import Chart, direct_charts, embed
from eblup.report.choropleth import Choropleth
from eblup.report.topic import Topic, View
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
    """The checks of one `result`. `tables` are the working ones of all the topic's views."""

    result: Estimates
    tables: list[pd.DataFrame]
    extent: str
    counts: dict[str, int]
    sentences: list[str]
    charts: list[Chart]
    checks: list[dict[str, Any]]
    details: list[Detail]
    figures: list[Chart]
    omissions: list[str]
    warnings: list[str]
    maps: list[Choropleth] = field(default_factory=list)


def chapter(topic: Topic, quality: Quality) -> Chapter:
    """Describe, draw and check the result that a topic was made from."""
    result, found = topic.checked.result, diagnose(topic.checked.result, topic.direct)
    working = {view: _working(topic, view, quality) for view in topic.views}
    table, tables = working[topic.checked], dict(found.tables)
    if hasattr(result, "coefficients"):
        tables["Coefficients"] = result.coefficients.rename_axis("term")
    if components := getattr(result, "variance_components", None):
        tables["Variance components"] = pd.DataFrame(components.items(), columns=["term", "value"])
    checks = found.tests.sort_values("concern", ascending=False, kind="stable").to_dict("records")
    concerns = [f"{check['test']}: {check['reading']}" for check in checks if check["concern"]]
    level = f"{100 * result.level:.4g}%"
    trends = trend_charts(table, result.target, level) if "step" in table else []
    # The wider levels repeat the warnings about a flag, each with areas of its own.
    warned: dict[str, str] = {}
    for view in (topic.checked, *topic.views):
        for message in view.result.warnings:
            kind = re.sub(r"[\d,]+ areas? \(.*; flag", "", message)
            if kind not in warned:
                warned[kind] = topic.with_names(view, message) if view.owns(message) else message
    return Chapter(
        result=result,
        tables=list(working.values()),
        extent=_extent(table, result),
        counts={kind: int((table["quality"] == kind).sum()) for kind in CLASSES},
        sentences=_sentences(table, result),
        charts=trends + direct_charts(table, quality),
        checks=checks,
        details=[_detail(title, frame) for title, frame in tables.items()],
        figures=[embed(figure, title) for title, figure in found.figures().items()],
        # Advice on the arguments of `diagnose` is of no use to a reader of the page.
        omissions=[note for note in found.notes if not re.search(r", pass \w+=", note)],
        warnings=[
            *warned.values(),
            *(topic.with_names(topic.checked, m) for m in concerns),
            *_unordered(result),
        ],
    )


def _working(topic: Topic, view: View, quality: Quality) -> pd.DataFrame:
    table = topic.working(view, quality).assign(direct=np.nan, direct_cv=np.nan)
    if "reading" in table:
        table = table.assign(cv=table["larger_cv"])
    pairs = paired(view.result, topic.direct, None) if view is topic.checked else None
    if pairs is None:
        return table
    cv = np.sqrt(pairs["variance"]) / pairs["direct"].abs().replace(0, np.nan)
    return table.assign(direct=pairs["direct"], direct_cv=cv)


def _unordered(result: Estimates) -> list[str]:
    periods = None if result._rows == "pairs" else areas_and_periods(result)[1]
    try:
        if periods is not None:
            periods.places()
    except InputError as error:
        return [f"The periods are drawn in the order of their labels. {error}"]
    return []


def _extent(table: pd.DataFrame, result: Estimates) -> str:
    if result._rows == "pairs":
        return counted(len(table), "pair")
    areas = counted(table["name"].nunique(), "area")
    return f"{areas} in {counted(table['step'].nunique(), 'period')}" if "step" in table else areas


def _sentences(table: pd.DataFrame, result: Estimates) -> list[str]:
    noun, said = "area" if result._rows in ("areas", "regions") else "row", []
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
