"""A panel's estimates drawn over time."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from eblup.report.charts import CLASSES, GREY, Chart, embed, new_axes, shorten

_MOST_PANELS, _COLUMNS = 12, 4
_BLUE = CLASSES["release"][1]


def trend_charts(table: pd.DataFrame, target: str, level: str) -> list[Chart]:
    """For a panel's working table: all the areas together, and some up close."""
    table = table[np.isfinite(table["estimate"])].sort_values("step", kind="stable")
    if table["step"].nunique() < 2:
        return []
    areas = [rows for _, rows in table.groupby(pd.factorize(table["name"])[0])]
    areas.sort(key=lambda rows: rows["estimate"].mean())
    together = [_together(table, areas, target)] if len(areas) > 1 else []
    return [*together, _apart(table, areas, target, level)]


def _together(table: pd.DataFrame, areas: list[pd.DataFrame], target: str) -> Chart:
    ax, opacity = new_axes(9.6, 4), float(np.clip(20 / len(areas), 0.05, 0.6))
    lines = [rows[["step", "estimate"]].to_numpy(float) for rows in areas]
    ax.add_collection(LineCollection(lines, colors=_BLUE, linewidths=0.9, alpha=opacity))
    ax.plot(table.groupby("step")["estimate"].median(), color="0.1", linewidth=2)
    ax.set(ylabel=f"Area {target}")
    _mark_periods(ax, table, 10)
    assert isinstance(ax.figure, Figure)
    caption = "Each blue line is an area. The dark line is the median of the areas."
    return embed(ax.figure, "All areas over time", caption)


def _apart(table: pd.DataFrame, areas: list[pd.DataFrame], target: str, level: str) -> Chart:
    chosen = np.unique(np.linspace(0, len(areas) - 1, _MOST_PANELS).round().astype(int))
    across = min(_COLUMNS, len(chosen))
    down = math.ceil(len(chosen) / across)
    figure = Figure(figsize=(9.6, 0.6 + 1.8 * down), layout="constrained")
    for place, rows in enumerate((areas[i] for i in chosen), start=1):
        ax = figure.add_subplot(down, across, place, sharey=figure.axes[0] if place > 1 else None)
        ax.fill_between(rows["step"], rows["lower"], rows["upper"], color=_BLUE, alpha=0.18, lw=0)
        ax.plot(rows["step"], rows["estimate"], color=_BLUE, linewidth=1.2)
        ax.plot(rows["step"], rows["direct"], "+", color=GREY, ms=5)
        for kind, (_, colour, marker) in CLASSES.items():
            own = rows[rows["quality"] == kind]
            ax.plot(own["step"], own["estimate"], marker, color=colour, ms=4.5, mew=0)
        ax.set_title(shorten(rows["label"].iloc[0]), fontsize=9, parse_math=False)
        ax.tick_params(labelleft=(place - 1) % across == 0)
        ax.grid(True, axis="y")
        _mark_periods(ax, table, 3)
    figure.supylabel(f"Area {target}", fontsize=9)
    caption = f"The band joins the {level} intervals. A diamond marks a caution, and a red cross "
    caption += "a suppressed estimate."
    if table["direct"].notna().any():
        caption += " Grey marks are the direct estimates."
    if len(chosen) < len(areas):
        caption += f" These {len(chosen)} of {len(areas):,} areas run from lowest to highest."
    return embed(figure, "Areas over time, with intervals", caption)


def _mark_periods(ax: Axes, table: pd.DataFrame, most: int) -> None:
    periods = table.drop_duplicates("step")
    shown = periods.iloc[:: math.ceil(len(periods) / most)]
    ax.set_xticks(shown["step"], list(map(shorten, shown["period"])), parse_math=False)
    first, last = periods["step"].iloc[[0, -1]]
    ax.set_xlim(first - 0.04 * (last - first), last + 0.04 * (last - first))
