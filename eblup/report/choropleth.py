"""Maps of a result: a colour for each shape, and the legend that explains it."""

from collections.abc import Callable
from dataclasses import dataclass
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


class Swatch(NamedTuple):
    """An entry of a legend, or a shape and what it says when pointed at."""

    fill: str
    text: str
    hatched: bool = False
    more: str = ""


@dataclass(frozen=True)
class Choropleth:
    """A map, with one of `shapes` for each shape of the boundaries."""

    title: str
    caption: str
    shapes: list[Swatch]
    legend: list[Swatch]


class Drawing:
    """The rows of a table, with `area`, `label`, `quality` and `lacking`, matched to shapes."""

    def __init__(self, table: pd.DataFrame, boundaries: Boundaries, key: Key) -> None:
        self._table, self._areas = table, pd.Index(table["area"], tupleize_cols=False)
        self._rows = areas_of_shapes(boundaries, self._areas, key)
        self._names = shape_labels(boundaries, key)
        self._drawn = np.isin(np.arange(len(table)), self._rows)
        self._hidden = (table["quality"] == "suppress").to_numpy()

    def shown(self) -> Array:
        """The estimates that the map shows."""
        return self._table["estimate"].to_numpy(float)[self._drawn & ~self._hidden]

    def of_estimates(self, number: Callable[[float], str], title: str, scale: Array) -> Choropleth:
        """With colours cut to suit the values of `scale`. The column `more` has further words."""
        edges, colours, legend = _quantile_classes(scale, number)
        areas, columns = [], self._table[["label", "estimate", "lacking", "more"]]
        for (name, value, lacking, more), hidden in zip(
            columns.to_numpy(), self._hidden, strict=True
        ):
            if lacking:
                areas.append(Swatch(_MISSING, f"{name}: no estimate"))
            elif hidden:
                areas.append(Swatch(_SUPPRESSED, f"{name}: suppressed"))
            else:
                # An area with no shape may lie beyond the scale.
                colour = colours[min(edges.searchsorted(value), len(edges) - 1)] if colours else ""
                areas.append(Swatch(colour, f"{name}: {number(value)}", more=more))
        return self._map(title, "Darker is higher.", "estimate", areas, legend)

    def of_cv(self, quality: Quality, title: str) -> Choropleth:
        """With colours cut at the limits of the classes."""
        limits, shades, legend = _cv_classes(quality)
        areas = [
            Swatch(_MISSING, f"{name}: no CV")
            if np.isnan(cv)
            else Swatch(shades[limits.searchsorted(cv)], f"{name}: {percent(cv)}", bool(hidden))
            for name, cv, hidden in zip(
                self._table["label"], self._table["cv"], self._hidden, strict=True
            )
        ]
        return self._map(title, "Darker areas are less precise.", "CV", areas, legend)

    def notes(self) -> list[str]:
        """Warnings about the areas and the shapes that did not match."""
        notes = []
        if len(absent := self._areas[~self._drawn]):
            notes.append(
                f"The map has no shape for {counted(len(absent), 'area')}: {listing(absent)}."
            )
        if spare := [name for row, name in zip(self._rows, self._names, strict=True) if row < 0]:
            notes.append(
                f"No area matches {counted(len(spare), 'shape')} of the map: {listing(spare)}."
            )
        return notes

    def _map(
        self, title: str, caption: str, what: str, areas: list[Swatch], legend: list[Swatch]
    ) -> Choropleth:
        shapes = [
            areas[row] if row >= 0 else Swatch(_UNLISTED, f"{label(name)}: not in the results")
            for row, name in zip(self._rows, self._names, strict=True)
        ]
        fills = {shape.fill for shape in shapes}
        if _SUPPRESSED in fills or any(shape.hatched for shape in shapes):
            legend = [*legend, Swatch(_SUPPRESSED, "Suppressed")]
        others = [Swatch(_MISSING, f"No {what}"), Swatch(_UNLISTED, "Not in the results")]
        return Choropleth(title, caption, shapes, legend + [s for s in others if s.fill in fills])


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
