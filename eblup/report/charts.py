"""The report's own charts, and any Matplotlib figure as an image inside the page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from eblup.assessment.quality import Quality
from eblup.report.text import printable

_LONGEST_NAME = 28
_MOST_VECTOR_POINTS = 300
GREY = "#8a94a0"
CLASSES = {
    "release": ("Release", "#1f6aa5", "o"),
    "caution": ("Caution", "#c97a10", "D"),
    "suppress": ("Suppress", "#a8323a", "X"),
}
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser sets the text, so every script is legible
    "svg.hashsalt": "eblup",  # or the ids are random
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 9,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
}


class Chart(NamedTuple):
    """An image as a data address. `wide` ones take a whole row of the page."""

    title: str
    caption: str
    source: str
    wide: bool


@contextmanager
def house_style() -> Iterator[None]:
    """Draw alike whatever the user's own Matplotlib settings."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def embed(figure: Figure, title: str, caption: str = "") -> Chart:
    """A figure as SVG. Crowds of points become one bitmap, which keeps the page light."""
    for ax in figure.axes:
        sizes = [(line, np.size(line.get_xdata())) for line in ax.lines]
        crowds = [
            (c, max(np.size(c.get_offsets()) // 2, len(c.get_paths()))) for c in ax.collections
        ]
        for artist, points in [*sizes, *crowds]:
            artist.set_rasterized(points > _MOST_VECTOR_POINTS)
    if engine := figure.get_layout_engine():  # left in place, it has the figure drawn twice
        engine.execute(figure)
        figure.set_layout_engine(None)
    svg = io.StringIO()
    figure.savefig(svg, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(printable(svg.getvalue()).encode()).decode()
    return Chart(
        title, caption, f"data:image/svg+xml;base64,{encoded}", figure.get_figwidth() > 7.5
    )


def direct_charts(table: pd.DataFrame, quality: Quality) -> list[Chart]:
    """The estimates against the direct ones, and the CVs of both, as far as they are known."""
    charts = []
    both = table[np.isfinite(table["estimate"]) & np.isfinite(table["direct"])]
    if len(both):
        ax = new_axes(4.8, 3.9)
        middle = both["direct"].median()
        ax.axline((middle, middle), slope=1, color=GREY, linewidth=1, linestyle="--")
        _points(ax, both, "direct", "estimate")
        span = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.set(xlabel="Direct estimate", ylabel="Estimate", xlim=span, ylim=span)
        ax.locator_params(nbins=5)
        caption = "On the dashed line the two agree. A model pulls noisy extremes to the middle."
        charts.append(_finish(ax, "Estimate against direct estimate", caption))
    both = table[np.isfinite(table["cv"]) & np.isfinite(table["direct_cv"])]
    if len(both):
        ax = new_axes(4.8, 3.9)
        share = np.arange(len(both) + 1) / len(both)
        curves = (
            ("cv", "Estimate", CLASSES["release"][1], "-"),
            ("direct_cv", "Direct", "0.3", "--"),
        )
        for column, name, colour, dashes in curves:
            cv = np.r_[0, np.sort(both[column]), both[column].max() + 1]
            ax.step(cv, np.r_[share, 1], dashes, where="post", color=colour, label=name)
        for limit in (quality.release, quality.caution):
            ax.axvline(limit, color=GREY, linewidth=1, linestyle=":")
        reach = both[["cv", "direct_cv"]].quantile(0.95).max()
        ax.set_xlim(0, 1.1 * np.clip(reach, quality.caution, 1))
        ax.set(xlabel="CV", ylabel="Areas with at most this CV")
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        caption = "The higher curve is the more precise. Dotted lines mark the quality limits."
        charts.append(_finish(ax, "Precision of both", caption))
    return charts


def new_axes(width: float, height: float) -> Axes:
    """A figure of one plot, in inches."""
    ax = Figure(figsize=(width, height), layout="constrained").subplots()
    ax.grid(True)
    return ax


def _points(ax: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    size = 5 if len(table) <= 100 else 3 if len(table) <= 500 else 2
    for name, (text, colour, marker) in CLASSES.items():
        rows = table[table["quality"] == name]
        if len(rows):
            ax.plot(rows[x], rows[y], marker, color=colour, ms=size, mew=0, label=text)


def _finish(ax: Axes, title: str, caption: str) -> Chart:
    legend = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0.1)
    for handle in legend.get_lines():
        handle.set_markersize(6)
    assert isinstance(ax.figure, Figure)
    return embed(ax.figure, title, caption)


def shorten(name: str) -> str:
    """A long name without its middle, since names often differ only at one end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
