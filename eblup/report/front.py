"""What a policy reader is shown of one topic. It is made from the published tables alone."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eblup.assessment.quality import Quality
from eblup.report import text
from eblup.report.choropleth import Choropleth
from eblup.report.method import facts, unsampled_periods
from eblup.report.topic import Topic, View

_EXTREMES = 3
_MOST_RANKED = 40
_MOST_GROUPS = 8
_MOVED = {"higher": "Up {} since {}", "lower": "Down {} since {}"}


class Figure(NamedTuple):
    """A row of a published table in words."""

    label: str
    value: str
    interval: str
    quality: str
    change: str


class Bar(NamedTuple):
    """A line of the ranking, after some `skipped` ones. Its places are percentages of the axis."""

    figure: Figure
    lower: float
    estimate: float
    upper: float
    skipped: int


class Ranking(NamedTuple):
    """The areas from the highest down, the axis's `ticks`, and the nation's place on it."""

    bars: list[Bar]
    ticks: list[tuple[float, str]]
    nation: float | None


@dataclass
class Front:
    """`tables` are those of the topic's views. `when` names the period of a panel's headlines."""

    topic: Topic
    tables: list[pd.DataFrame]
    national: Figure | None
    groups: list[Figure]
    highest: list[Figure]
    lowest: list[Figure]
    ranking: Ranking | None
    withheld: int
    when: str
    facts: dict[str, str]
    maps: list[Choropleth] = field(default_factory=list)
    map_remark: str = ""


def front(topic: Topic, quality: Quality) -> Front:
    """The headlines, the ranking and the method."""
    tables = [topic.published(view, quality) for view in topic.views]
    whole = [(v, table) for v, table in zip(topic.views, tables, strict=True) if not v.place]
    if topic.national is not None:
        whole.append((topic.national, topic.published(topic.national, quality)))

    def of_nation(groups: int) -> list[dict[Any, Any]]:
        own = (_latest(table) for view, table in whole if len(view.groups) == groups)
        return [row for table in own for row in table.dropna(subset="estimate").to_dict("records")]

    nation, groups, areas = next(iter(of_nation(0)), None), of_nation(1), _latest(tables[0])
    ranked = areas[np.isfinite(areas["estimate"])]
    ranked = ranked.sort_values("estimate", ascending=False, kind="stable")
    rows, count = ranked.to_dict("records"), min(_EXTREMES, len(ranked) // 2)
    return Front(
        topic,
        tables,
        None if nation is None else figure(topic, nation),
        [figure(topic, row) for row in groups if len(groups) <= _MOST_GROUPS],
        [figure(topic, row) for row in rows[:count]],
        [figure(topic, row) for row in rows[::-1][:count]],
        _ranking(topic, rows, nation) if len(rows) > 1 else None,
        len(areas) - len(ranked),
        _when(topic, areas["period"].iloc[0]) if "period" in areas else "",
        facts(topic),
    )


def _when(topic: Topic, period: str) -> str:
    return f", period {period}" + " (forecast)" * (
        period in unsampled_periods(topic.checked.result)
    )


def figure(topic: Topic, row: dict[Any, Any]) -> Figure:
    """A row of a published table in words."""
    show, change = topic.figures.show, ""
    if reading := row.get("change_reading"):
        moved = _MOVED.get(reading, "No clear change since {1}")
        change = moved.format(topic.figures.gap(abs(row["change"])), topic.since)
    known = np.isfinite(row["lower"] + row["upper"])
    interval = f"{show(row['lower'])} to {show(row['upper'])}" if known else ""
    return Figure(row["label"], show(row["estimate"]), interval, row["quality"], change)


def mapped(topic: Topic, view: View, table: pd.DataFrame) -> tuple[pd.DataFrame, Any, str]:
    """A published table with what a map shows for its `estimate`; its format; and a title.

    A map of totals would mostly show where people live, so it shows them per head.
    """
    words = [figure(topic, row) for row in table.to_dict("records")]
    more = [
        [
            f"Interval {f.interval}" * bool(f.interval),
            "Use with caution" * (f.quality == "caution"),
            f.change,
        ]
        for f in words
    ]
    title, show = topic.style.title, topic.figures.show
    if view.result.target == "total":
        ceiling = view.result._ceiling  # infinite for a count of events or an amount
        counted = ceiling is not None and bool(np.isfinite(ceiling).all())
        amounts = (f"{f.value} {topic.style.unit}".strip() for f in words)
        more = [[amount, *rest] for amount, rest in zip(amounts, more, strict=True)]
        rates = table["estimate"] / table["size"]
        rounding = text.Figures.of(pd.DataFrame({"estimate": rates, "se": np.nan}), counted)
        table, show = table.assign(estimate=rounding.rounded(rates)), rounding.show
        title += " as a share of the population" if counted else " per head"
    return table.assign(more=["|".join(filter(None, parts)) for parts in more]), show, title


def _latest(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["step"] == table["step"].max()] if "step" in table else table


def _ranking(topic: Topic, rows: list[dict[Any, Any]], nation: dict[Any, Any] | None) -> Ranking:
    from matplotlib.ticker import MaxNLocator

    skipped, half = max(len(rows) - _MOST_RANKED, 0), _MOST_RANKED // 2
    rows = rows[:half] + rows[-half:] if skipped else rows
    # A total of all the areas is no yardstick for one of them.
    line = nation["estimate"] if nation and topic.views[0].result.target == "mean" else None
    values = np.array([[row[c] for c in ("lower", "estimate", "upper")] for row in rows], float)
    values = np.where(np.isfinite(values), values, values[:, [1]])
    span = np.append(values, [] if line is None else line)
    decimals = topic.figures.decimals
    locator = MaxNLocator(4, steps=[1, 2, 5, 10], integer=decimals is not None and decimals <= 0)
    ticks = np.asarray(locator.tick_values(span.min(), span.max()))

    def place(value: Any) -> Any:
        return np.round(100 * (value - ticks[0]) / (ticks[-1] - ticks[0]), 1)

    bars = [
        Bar(figure(topic, row), low, middle, high, skipped * (i == half))
        for i, (row, (low, middle, high)) in enumerate(zip(rows, place(values), strict=True))
    ]
    marks = [(place(tick), f"{tick:z,.10g}{topic.figures.sign}") for tick in ticks]
    return Ranking(bars, marks, None if line is None else place(line))
