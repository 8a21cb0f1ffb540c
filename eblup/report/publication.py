"""The files that may leave the office: a CSV file for each topic, a workbook and a page."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from design_based.errors import InputError
from eblup.assessment.quality import Quality
from eblup.files.tables import Sheet, formatted_workbook, heading
from eblup.files.writing import csv_bytes
from eblup.report import text
from eblup.report.method import facts
from eblup.report.page import Page, render_public, terms
from eblup.report.topic import CHANGES, FIGURES, Topic

_RESULTS = [*FIGURES, "quality", *CHANGES, "change_reading", "change_quality"]


def publication(topics: list[Topic], page: Page, notes: list[str]) -> dict[str, bytes]:
    """Each file's content by its name. `notes` gains the warnings, which are for the office."""
    tables, files = [_table(topic, page.quality) for topic in topics], {}
    for topic, table in zip(topics, tables, strict=True):
        plain = {c: table[c].map(topic.figures.plain) for c in FIGURES + CHANGES if c in table}
        unit = {"unit": _unit(topic)} if _unit(topic) else {}
        files[f"{topic.name}.csv"] = csv_bytes(table.assign(**plain, **unit))
    sheets = {t.name: _sheet(t, table, page) for t, table in zip(topics, tables, strict=True)}
    try:
        files["estimates.xlsx"] = formatted_workbook(page.title, list(_notes(topics, page)), sheets)
    except InputError as error:
        notes.append(f"The publication has no workbook. {error}")
    return files | {"index.html": render_public(topics, page).encode()}


def _table(topic: Topic, quality: Quality) -> pd.DataFrame:
    """All the levels in one table, from the nation down, and then split into their groups."""
    areas, several = topic.views[0].place, len(topic.views) > 1
    views, parts = sorted(topic.views, key=lambda v: (len(v.groups), v.place == areas)), []
    for view in views:
        table = topic.published(view, quality).reset_index(drop=True)
        labels: dict[str, Any] = {"level": view.title} if several else {}
        for i, column in enumerate(view.columns):
            codes = [area[i] for area in table["name"]] if len(view.columns) > 1 else table["name"]
            own = column if several or len(view.columns) > 1 else "area"
            own = heading(own, (*_RESULTS, "level", "time", "unit"))
            labels[own] = list(map(text.label, codes))
            names = [topic.name_of(column, code) for code in codes]
            labels |= {f"{own}_name": names} if names != labels[own] else {}
        labels |= {"time": table["period"]} if "period" in table else {}
        parts.append(pd.concat([pd.DataFrame(labels, table.index), table.filter(_RESULTS)], axis=1))
    whole = pd.concat(parts, ignore_index=True)
    last = [name for name in ("time", *_RESULTS) if name in whole]
    return whole[[*whole.columns.difference(last, sort=False), *last]]


def _unit(topic: Topic) -> str:
    return " ".join(filter(None, ["percent" * topic.style.percent, topic.style.unit]))


def _sheet(topic: Topic, table: pd.DataFrame, page: Page) -> Sheet:
    about = ", ".join(filter(None, [page.period, _unit(topic)]))
    level = f"{100 * topic.views[0].result.level:.4g}%"
    headings = {"lower": f"Lower {level}", "upper": f"Upper {level}"}
    headings |= {"change": f"Change since {topic.since}"}
    named = table.rename(columns=lambda c: headings.get(c) or text.capital(text.words(c)))
    return Sheet(topic.style.title, about, named, topic.figures.decimals)


def _notes(topics: list[Topic], page: Page) -> Iterator[tuple[str, str]]:
    """The sheet of notes. A heading is a pair with no words."""
    if page.period:
        yield "Period", page.period
    yield "How to read the tables", ""
    yield from terms(page.quality).items()
    for topic in topics:
        yield topic.style.title, ""
        if unit := _unit(topic):
            points = " Change is in percentage points." * (
                topic.style.percent and bool(topic.since)
            )
            yield "Unit", f"{text.capital(unit)}.{points}"
        yield from facts(topic).items()
