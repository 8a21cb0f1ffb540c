"""The plots of the diagnostics. Matplotlib is slow to import, so this is loaded on first use."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from design_based.plots import literal
from eblup.models.core.normality import normal_scores

Drawn = Mapping[str, Any]
_WIDTH, _HEIGHT = 4.8, 3.8
_LONGEST_LABEL = 24
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 1}


def separate(drawn: Drawn) -> dict[str, Figure]:
    """A figure for each plot, without pyplot. The title is the key, and is not drawn."""
    figures = {}
    for title, draw in _panels(drawn).items():
        figures[title] = Figure((_WIDTH, _HEIGHT), layout="constrained")
        _draw(draw, figures[title].subplots(), drawn)
    return figures


def together(drawn: Drawn) -> Figure:
    """All the plots in one pyplot figure."""
    import matplotlib.pyplot as plt

    panels = _panels(drawn)
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = plt.figure(figsize=(_WIDTH * columns, _HEIGHT * rows), layout="constrained")
    for i, (title, draw) in enumerate(panels.items(), start=1):
        _draw(draw, figure.add_subplot(rows, columns, i, title=title), drawn)
    return figure


def _panels(drawn: Drawn) -> dict[str, Callable[[Axes, Drawn], None]]:
    panels = (
        ("unit_quantiles", "Q-Q plot of unit errors", _unit_quantiles),
        ("calibration", "Observed against expected rates", _calibration),
        ("residuals", "Q-Q plot of area effects", _area_quantiles),
        ("residuals", "Area residuals against fitted values", _residuals),
        ("moran", "Residuals against their neighbours'", _moran),
        ("influence", "Influential areas", _influence),
        ("pairs", "Bias regression", _bias),
        ("shrinkage", "Shrinkage", _shrinkage),
        ("cv", "CV gained", _cv),
    )
    return {title: draw for needs, title, draw in panels if needs in drawn}


def _draw(draw: Callable[[Axes, Drawn], None], ax: Axes, drawn: Drawn) -> None:
    draw(ax, drawn)
    ax.spines[["top", "right"]].set_visible(False)


def _unit_quantiles(ax: Axes, drawn: Drawn) -> None:
    _points(ax, *drawn["unit_quantiles"].T)
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(xlabel="Normal quantile", ylabel="Standardised unit error")


def _calibration(ax: Axes, drawn: Drawn) -> None:
    classes = drawn["calibration"]
    ax.errorbar(classes["expected"], classes["observed"], 2 * classes["se"], fmt="o", markersize=4)
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(xlabel="Expected rate", ylabel="Observed rate, ± 2 standard errors")


def _area_quantiles(ax: Axes, drawn: Drawn) -> None:
    from scipy.special import betaincinv, ndtri

    z = np.sort(drawn["residuals"].standardised)
    scores, rank = normal_scores(len(z)), np.arange(1, len(z) + 1)
    band = (ndtri(betaincinv(rank, rank[::-1], p)) for p in (0.025, 0.975))
    ax.fill_between(scores, next(band), next(band), color="0.92", label="95% range of each point")
    _points(ax, scores, z)
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(xlabel="Normal quantile", ylabel="Standardised area effect")
    ax.legend(frameon=False, loc="upper left")


def _residuals(ax: Axes, drawn: Drawn) -> None:
    residuals = drawn["residuals"]
    x, z = residuals.fitted, residuals.standardised
    _points(ax, x, z)
    ax.axhline(0, **_GUIDE)
    for i in {int(z.argmin()), int(z.argmax())}:
        right = x[i] > (x.min() + x.max()) / 2
        ax.annotate(
            _label(residuals.labels[i]),
            (x[i], z[i]),
            xytext=(-5 if right else 5, 0),
            textcoords="offset points",
            ha="right" if right else "left",
            va="center",
            fontsize=8,
        )
    ax.locator_params(axis="x", nbins=6)
    ax.set(xlabel="Fitted by the regression", ylabel="Standardised area residual")


def _moran(ax: Axes, drawn: Drawn) -> None:
    _points(ax, *drawn["moran"])
    ax.axhline(0, **_GUIDE)
    ax.axvline(0, **_GUIDE)
    ax.set(xlabel="Area residual, scaled", ylabel="Mean of its neighbours'")


def _influence(ax: Axes, drawn: Drawn) -> None:
    areas, limit = drawn["influence"]
    cook, rows = areas["cook"].to_numpy(), np.arange(len(areas))
    longest = cook[np.isfinite(cook)].max(initial=0)
    lengths = np.minimum(cook, 1.2 * max(longest, limit))
    bars = ax.barh(rows, lengths, color=np.where(cook >= limit, "C3", "C0"))
    ax.bar_label(bars, np.where(np.isinf(cook), "∞", ""), padding=2)
    if lengths.max() > limit / 3:
        ax.axvline(limit, **_GUIDE)
    ax.set_yticks(rows, [_label(area) for area in areas["area"]], fontsize=8)
    ax.invert_yaxis()
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel=f"Cook's distance (a concern from {limit:.2f})")


def _bias(ax: Axes, drawn: Drawn) -> None:
    x = drawn["pairs"]["estimate"]
    _points(ax, x, drawn["pairs"]["direct"])
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, ends, label="Equality", **_GUIDE)
    if "line" in drawn:
        intercept, slope = drawn["line"]
        ax.plot(ends, intercept + slope * ends, color="C1", label=f"Fitted, slope {slope:.2f}")
    ax.locator_params(axis="x", nbins=6)
    ax.set(xlabel="Estimate", ylabel="Direct estimate")
    ax.legend(frameon=False, loc="upper left")


def _shrinkage(ax: Axes, drawn: Drawn) -> None:
    own = drawn["shrinkage"].sort_values("gamma", kind="stable")
    before, after = (own[name] - own["synthetic"] for name in ("direct", "estimate"))
    x = np.arange(1, len(own) + 1)
    if len(own) <= 200:
        ax.vlines(x, before, after, color="0.75", linewidth=0.8)
    _points(ax, x, before, marker="x", color="0.55", label="Direct")
    _points(ax, x, after, label="Estimate")
    ax.axhline(0, **_GUIDE)
    ax.set(xticks=[], xlabel="Areas, by the weight on their own sample")
    ax.set(ylabel="Distance from the synthetic estimate")
    _legend_below(ax)


def _cv(ax: Axes, drawn: Drawn) -> None:
    cv = drawn["cv"].sort_values("direct_cv")
    x = np.arange(1, len(cv) + 1)
    _points(ax, x, cv["direct_cv"], marker="x", color="0.55", label="Direct")
    _points(ax, x, cv["cv"], label="Estimate")
    # An estimate near 0 has a CV that would flatten all the others.
    top = min(cv.max().max(), 3 * cv.quantile(0.9).max())
    hidden = int((cv > top).any(axis=1).sum())
    ax.set(xticks=[], ylim=(0, 1.05 * top), ylabel="CV")
    ax.set_xlabel("Areas, by direct CV" + (f" ({hidden:,} off the scale)" if hidden else ""))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _legend_below(ax)


def _legend_below(ax: Axes) -> None:
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.06))


def _points(ax: Axes, x: Any, y: Any, **style: Any) -> None:
    many = len(x) > 300
    style = {"marker": "o", "color": "C0", "markersize": 2 if many else 4} | style
    ax.plot(x, y, linestyle="", alpha=0.5 if many else 0.9, rasterized=many, **style)


def _label(area: Any) -> str:
    text = ", ".join(map(str, area)) if isinstance(area, tuple) else str(area)
    return literal(text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…")
