"""Each topic's maps: the published figures for readers, and their CVs for the methodologist."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from design_based.errors import listing
from eblup.assessment.quality import Quality
from eblup.files.geojson import Boundaries
from eblup.report import text
from eblup.report.chapter import Chapter
from eblup.report.choropleth import Drawing
from eblup.report.front import Front, mapped
from eblup.report.matching import Key, find_region_key, placement, split_labels

MOST_MAPS = 12


def add_maps(
    fronts: list[Front],
    chapters: list[Chapter] | None,
    quality: Quality,
    boundaries: Boundaries,
    given: str | Sequence[str] | None,
) -> None:
    """Give each front its maps, and each chapter its map of CVs and what did not match."""

    def areas(part: Front) -> pd.Index:
        return pd.Index(part.tables[0]["name"], tupleize_cols=False).unique()

    def aggregated(part: Front) -> bool:
        view = part.topic.views[0]
        panel = view.result._rows == "periods"  # whose regions have no column of periods
        summed = view.result._rows == "regions" or (panel and "time" not in view.result.table)
        return view.name.endswith(".regions") or (summed and len(part.topic.views) == 1)

    for part in fronts:
        if part.topic.views[0].result._rows == "pairs":
            part.map_remark = "There is no map, since the rows are pairs of areas."
    if not (drawable := [part for part in fronts if not part.map_remark]):
        return
    finest = max(drawable, key=lambda part: (not aggregated(part), len(areas(part))))
    of_areas = placement(boundaries, areas(finest), given)
    for i, part in enumerate(fronts):
        if part.map_remark:
            continue
        key: Key | None
        key, piece = of_areas
        if aggregated(part) and set(areas(part)) != set(areas(finest)):
            key, piece = find_region_key(boundaries, areas(part), of_areas[0]), slice(None)
        if key is None:
            part.map_remark = "There is no map: no one property of its shapes names these regions."
            continue
        _add_estimates(part, boundaries, key, piece)
        if chapters is not None:
            own, sheets = chapters[i], _sheets(part, chapters[i].tables[0], piece)
            own.maps = [
                Drawing(rows, boundaries, key).of_cv(quality, f"CV{when}")
                for when, rows in sheets[-1:]
            ]
            own.warnings += Drawing(
                pd.concat(rows for _, rows in sheets).drop_duplicates("area"), boundaries, key
            ).notes()
            own.omissions.append(f"Shapes are matched to areas by the property {listing(key)}.")


def _add_estimates(part: Front, boundaries: Boundaries, key: Key, piece: slice | int) -> None:
    view, table = part.topic.views[0], part.tables[0]
    if view.result.target == "total" and "size" not in table:
        part.map_remark = (
            "There is no map. One of totals would mostly show where people live, and the areas’ "
            "sizes are not known."
        )
        return
    table, show, title = mapped(part.topic, view, table)
    sheets = _sheets(part, table, piece)
    if len(sheets) > MOST_MAPS:
        part.map_remark = f"Only the last {MOST_MAPS} of {len(sheets):,} maps are drawn."
    drawings = {when: Drawing(rows, boundaries, key) for when, rows in sheets[-MOST_MAPS:]}
    scale = np.concatenate([drawing.shown() for drawing in drawings.values()])
    part.maps = [one.of_estimates(show, title + when, scale) for when, one in drawings.items()]
    if len(part.maps) > 1:
        caption = "Darker is higher, on one scale for all the maps."
        part.maps = [replace(one, caption=caption) for one in part.maps]


def _sheets(part: Front, table: pd.DataFrame, piece: slice | int) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each map, which is of one period and one group, with the words for those."""
    places, groups = split_labels(table["name"], piece)
    when = pd.Series("", table.index)
    if groups is not None:
        own = part.topic.views[0].columns
        columns = np.delete(own, piece) if len(own) > 1 else [""] * len(groups[0])
        when += [", " + text.label(tuple(map(part.topic.name_of, columns, g))) for g in groups]
    table = table.assign(area=places, when=when)
    if "step" in table:
        table = table.assign(when=when + ", period " + table["period"]).sort_values(
            "step", kind="stable"
        )
    return [(str(words), rows) for words, rows in table.groupby("when", sort=False)]
