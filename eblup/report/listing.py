"""A topic's table on the page: the published figures, or all of them for checking."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from eblup.report import text
from eblup.report.topic import Topic


class Listing(NamedTuple):
    """Each of the `rows` is its level's number, label, code, class, figures and remarks."""

    headings: list[str]
    remarks: str
    levels: list[str]
    rows: list[tuple[Any, ...]]


def listing(topic: Topic, tables: list[pd.DataFrame], working: bool) -> Listing:
    """From the views' `working` tables, or else from their published ones."""
    table, figures = pd.concat(tables, keys=range(len(tables))), topic.figures
    percent = f"{100 * topic.views[0].result.level:.4g}%"

    def number(value: float) -> str:
        return figures.show(figures.rounded(value) if working else value)

    def signed(value: float) -> str:
        shown = figures.gap(figures.rounded(value) if working else value, words=False)
        return f"+{shown}" if value > 0 and shown.strip("0.") else shown

    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "n": ("Sample", text.count),
        "estimate": ("Estimate", number),
        "lower": (f"Lower {percent}", number),
        "upper": (f"Upper {percent}", number),
        "se": ("Std. error", number),
        "cv": ("CV", text.percent),
        "direct": ("Direct", number),
        "direct_cv": ("Direct CV", text.percent),
        "change": ("Change, points" if figures.sign else "Change", signed),
    }
    shown = {
        heading: list(map(show, table[column].astype(float)))
        for column, (heading, show) in columns.items()
        if column == "estimate" or (column in table and table[column].notna().any())
    }
    said = table.filter(["change_reading", "reading", "flag"]).fillna("")
    if working and "change_reading" in said:  # whose table has no room for what is no news
        said["change_reading"] = said["change_reading"].replace("no clear difference", "")
    remarks = (
        [",".join(filter(None, row)) for row in said.to_numpy()] if said.size else [""] * len(table)
    )
    labels = table["label"] + ", " + table["period"] if "period" in table else table["label"]
    rows = zip(
        table.index.get_level_values(0),
        labels,
        table["code"],
        table["quality"],
        zip(*shown.values(), strict=True),
        [words.replace("_", " ").replace(",", ", ") for words in remarks],
        strict=True,
    )
    heading = "Flags" if working else f"Since {topic.since}" if "change" in table else ""
    return Listing(list(shown), heading, [view.title for view in topic.views], list(rows))
