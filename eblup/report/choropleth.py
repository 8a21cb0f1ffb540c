"""Maps of a result: a colour for each shape, and the legend that explains it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import counted, listing
from design_based.inputs.table import Array
from eblup.assessment.quality import Quality
from eblup.files.geojson import Boundaries
from eblup.report.matching import Key, areas_of_shapes, shape_labels
from eblup.report.text import label, percent

# Each ramp darkens steadily, so that its order survives colour blindness and a grey printer.
_BLUES = ("#dcebf5", "#a6cbe3", "#62a0cb", "#2c6fa8", "#123f6d")
_AMBERS = ("#fdf3d7", "#f8d488", "#e8963c", "#b5501c")
_SUPPRESSED, _MISSING, _UNLISTED = "url(#hatch)", "url(#dots)", "#ffffff"
MOST_PERIODS = 12


class Swatch(NamedTuple):
    """An entry of a legend, or a shape and what it says when pointed at."""

    fill: str
    text: str
    hatched: bool = False


@dataclass(frozen=True)
class Choropleth:
    """A map, with one of `shapes` for each shape of the boundaries."""

    title: str
    caption: str
    shapes: list[Swatch]
    legend: list[Swatch]


def choropleths(
    table: pd.DataFrame,
    number: Callable[[float], str],
    quality: Quality,
    boundaries: Boundaries,
    key: Key,
    scale: Array | None = None,
) -> tuple[list[Choropleth], list[str]]:
    """The maps of estimate and CV for a table with a `quality` column, and what did not match.

    The colours are cut to suit the values of `scale`, or else those that are shown.
    """
    areas = pd.Index(table["area"], tupleize_cols=False)
    rows, names = areas_of_shapes(boundaries, areas, key), shape_labels(boundaries, key)
    estimate, cv = table["estimate"].to_numpy(float), table["cv"].to_numpy(float)
    suppressed = (table["quality"] == "suppress").to_numpy()
    drawn = np.isin(np.arange(len(table)), rows)

    def choropleth(title: str, caption: str, areas: list[Swatch], key: list[Swatch]) -> Choropleth:
        shapes = [
            areas[row] if row >= 0 else Swatch(_UNLISTED, f"{label(name)}: not in the results")
            for row, name in zip(rows, names, strict=True)
        ]
        fills = {shape.fill for shape in shapes}
        if _SUPPRESSED in fills or any(shape.hatched for shape in shapes):
            key = [*key, Swatch(_SUPPRESSED, "Suppressed")]
        others = [Swatch(_MISSING, f"No {title}"), Swatch(_UNLISTED, "Not in the results")]
        legend = key + [swatch for swatch in others if swatch.fill in fills]
        return Choropleth(title, caption, shapes, legend)

    scale = estimate[drawn & ~suppressed] if scale is None else scale
    edges, colours, levels = _quantile_classes(scale, number)
    limits, shades, bands = _cv_classes(quality)
    by_estimate, by_cv = [], []
    for name, value, error, hidden in zip(map(label, areas), estimate, cv, suppressed, strict=True):
        if np.isnan(value):
            by_estimate.append(Swatch(_MISSING, f"{name}: no estimate"))
        elif hidden:
            by_estimate.append(Swatch(_SUPPRESSED, f"{name}: suppressed"))
        else:
            by_estimate.append(
                Swatch(colours[edges.searchsorted(value)], f"{name}: {number(value)}")
            )
        if np.isnan(error):
            by_cv.append(Swatch(_MISSING, f"{name}: no CV"))
        else:
            shade = shades[limits.searchsorted(error)]
            by_cv.append(Swatch(shade, f"{name}: {percent(error)}", bool(hidden)))
    maps = [
        choropleth(
            "estimate",
            "Darker is higher. Colours share the areas about equally.",
            by_estimate,
            levels,
        ),
        choropleth("CV", "Darker areas are less precise.", by_cv, bands),
    ]

    notes = []
    if not drawn.all():
        absent = areas[~drawn]
        notes.append(f"The map has no shape for {counted(len(absent), 'area')}: {listing(absent)}.")
    if spare := [name for row, name in zip(rows, names, strict=True) if row < 0]:
        notes.append(
            f"No area matches {counted(len(spare), 'shape')} of the map: {listing(spare)}."
        )
    return maps, notes


def period_maps(
    table: pd.DataFrame,
    number: Callable[[float], str],
    quality: Quality,
    boundaries: Boundaries,
    key: Key,
) -> tuple[list[Choropleth], list[str]]:
    """A panel's estimates in each of its last periods, on one scale, and the last period's CV."""
    table = table.assign(area=table["name"])
    notes = choropleths(table.drop_duplicates("area"), number, quality, boundaries, key)[1]
    table = table[table["step"].isin(np.unique(table["step"])[-MOST_PERIODS:])]
    scale = table["estimate"][table["quality"] != "suppress"].to_numpy(float)
    caption, maps = "Darker is higher, on one scale for all periods.", []
    for _, rows in table.groupby("step"):
        (level, cv), _ = choropleths(rows, number, quality, boundaries, key, scale)
        when = f", period {rows['period'].iloc[0]}"
        maps.append(replace(level, title=level.title + when, caption=caption))
    return [*maps, replace(cv, title=cv.title + when)], notes


def _quantile_classes(
    values: Array, number: Callable[[float], str]
) -> tuple[Array, list[str], list[Swatch]]:
    """Each class's largest value, its colour, and a legend of the values that it really holds."""
    if not len(values):
        return values, [], []
    groups = np.array_split(np.sort(values), min(len(_BLUES), len(values)))
    edges = np.unique([group[-1] for group in groups])
    colours = [_BLUES[round(i)] for i in np.linspace(0, len(_BLUES) - 1, len(edges))]
    classes = edges.searchsorted(values)
    spans = [(number(values[classes == i].min()), number(edge)) for i, edge in enumerate(edges)]
    texts = [" to ".join(dict.fromkeys(span)) for span in spans]
    return edges, colours, list(map(Swatch, colours, texts))


def _cv_classes(quality: Quality) -> tuple[Array, list[str], list[Swatch]]:
    limits = np.unique([round(quality.release / 2, 2), quality.release, quality.caution])
    limits = limits[limits > 0]
    shown = [f"{100 * limit:g}%" for limit in limits]
    texts = [f"Up to {shown[0]}", *(f"{a} to {b}" for a, b in pairwise(shown)), f"Over {shown[-1]}"]
    shades = list(_AMBERS[-len(texts) :])
    return limits, shades, list(map(Swatch, shades, texts))
