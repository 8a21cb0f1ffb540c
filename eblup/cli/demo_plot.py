"""The demonstration's figure."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MultipleLocator

_SHOWN = {"Direct": "#b4601a", "Multilevel": "#1f68a3"}
_OTHERS = "0.75"


def picture(table: pd.DataFrame, scores: pd.DataFrame, samples: int) -> bytes:
    """A PNG of two estimators in a comparison's `table`, above the `scores` of all."""
    # A bare Figure needs no display, whatever backend the user has chosen.
    figure = Figure(figsize=(11, 8))
    figure.suptitle("Share unemployed in a synthetic population", fontsize=15, fontweight="bold")
    # The labels are always the same, so fixed margins spare a layout engine's passes.
    margins = {"left": 0.11, "right": 0.98, "bottom": 0.05, "top": 0.9}
    grid = margins | {"hspace": 0.32, "wspace": 0.06}
    panels, (error, coverage) = figure.subplots(
        2, 2, sharey="row", height_ratios=[4, 3], gridspec_kw=grid
    )

    for ax, name in zip(panels, _SHOWN, strict=True):
        _intervals(ax, table[table["estimator"] == name].sort_values("truth"), name)
    panels[0].yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    # A direct interval from two PSUs can reach 90%, which would flatten all the rest.
    panels[0].set_ylim(0, 2 * table["truth"].max())
    panels[0].yaxis.set_major_locator(MultipleLocator(0.05))
    panels[1].legend(loc="upper left", frameon=False)

    scores = scores.sort_values("rmse", ascending=False)
    _bars(error, 100 * scores["rmse"], "{:.2f}")
    error.set_title(f"Typical error over {samples} samples", loc="left")
    error.set_xlabel("RMSE in percentage points. Less is better.")
    _bars(coverage, scores["coverage"], "{:.0%}")
    coverage.set_title(f"Intervals that hold the truth, over {samples} samples", loc="left")
    coverage.set_xlabel("The dashed line is the 95% that they state.")
    coverage.axvline(0.95, color="0.2", linestyle="--", linewidth=1)

    for ax in (*panels, error, coverage):
        ax.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    return image.getvalue()


def _intervals(ax: Axes, rows: pd.DataFrame, name: str) -> None:
    place, colour = np.arange(len(rows)), _SHOWN[name]
    limits = rows["lower"], rows["upper"]
    ax.vlines(place, *limits, color=colour, alpha=0.3, linewidth=7, label="95% interval")
    ax.plot(place, rows["estimate"], "o", color=colour, label="Estimate")
    ax.plot(place, rows["truth"], color="black", linewidth=1.5, label="Truth")
    ax.set_xticks(place, rows["area"].astype(str))
    ax.set_xlabel("Areas, from the lowest true share to the highest")
    ax.set_title(f"{name}, on one sample", loc="left")


def _bars(ax: Axes, values: pd.Series, form: str) -> None:
    bars = ax.barh(values.index, values, color=[_SHOWN.get(n, _OTHERS) for n in values.index])
    for bar, name in zip(bars, values.index, strict=True):
        ax.annotate(
            form.format(values[name]),
            (0, bar.get_center()[1]),
            (6, 0),
            textcoords="offset points",
            va="center_baseline",
            color="white" if name in _SHOWN else "black",
        )
    ax.set_xticks([])
    ax.spines["bottom"].set_visible(False)
