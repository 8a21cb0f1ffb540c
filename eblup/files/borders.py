"""Which areas of a map touch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted, listing, warn
from design_based.inputs.labels import lookalike_notes, read_labels
from design_based.inputs.table import Array, Table
from eblup.files.boundaries import as_boundaries, library
from eblup.files.geojson import Boundaries

# As shares of the map's extent: a gap that is rounding, and one too narrow to be a sea.
_ROUNDING, _SLIVER = 1e-9, 1e-4


def read_neighbours(
    boundaries: Any,
    key: str | Sequence[str],
    *,
    tolerance: float = 0.0,
    layer: str | None = None,
) -> pd.DataFrame:
    """The table of `area, neighbour` that a model's `neighbours=` takes, from the areas' outlines.

    Two areas are neighbours if they touch or overlap, even at one point. Each border is listed in
    both directions. An island has one row, with a missing neighbour. It needs the extra `maps`.

    Parameters
    ----------
    boundaries
        The path of a GeoJSON file, a shapefile or a GeoPackage; parsed GeoJSON; or a GeoDataFrame.
    key
        The property that holds the areas' labels, or one for each part of a label.
    tolerance
        The widest gap that still counts as a border, in the units of the coordinates.
    layer
        The layer of a GeoPackage, or the shapefile of a zip archive, if there are several.

    Examples
    --------
    >>> def square(name, x):
    ...     ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]
    ...     shape = {"type": "Polygon", "coordinates": [ring]}
    ...     return {"type": "Feature", "properties": {"name": name}, "geometry": shape}
    >>> squares = [square("a", 0), square("b", 1), square("c", 5)]
    >>> read_neighbours({"type": "FeatureCollection", "features": squares}, key="name")
      area neighbour
    0    a         b
    1    b         a
    2    c       NaN
    """
    shapes = as_boundaries(boundaries, layer)
    columns = {
        name: pd.Series([shape.get(name) for shape in shapes.properties])
        for name in shapes.key(key)
    }
    for name, values in columns.items():
        if not values.map(pd.api.types.is_hashable).all():
            raise InputError(f"The property {name!r} holds lists, not labels. Name another key.")
    table = Table(pd.DataFrame(columns), "the map")
    area, areas = read_labels(table, list(columns))
    found, notes = borders(shapes, area, areas, tolerance)
    warn([*shapes.notes, *lookalike_notes(areas, table), *notes])
    return found


def borders(
    boundaries: Boundaries, area: Array, areas: pd.Index, tolerance: float
) -> tuple[pd.DataFrame, list[str]]:
    """The table of neighbours, and warnings. Shape i is part of `areas[area[i]]`, or none at −1."""
    if not isinstance(tolerance, int | float | np.number) or not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be a distance of 0 or more, not {tolerance!r}.")
    shapely = library("shapely", "Finding neighbours on a map")
    owned = [
        (code, shapely.Polygon(rings[0], rings[1:]))
        for code, shape in zip(area, boundaries.polygons, strict=True)
        for rings in shape
        if code >= 0
    ]
    owner, polygons = (np.array(values) for values in zip(*owned, strict=True))
    tree, extent = (
        shapely.STRtree(polygons),
        np.ptp(shapely.total_bounds(polygons).reshape(2, 2), 0),
    )

    def links(chosen: Array, distance: float) -> Array:
        first, second = tree.query(polygons[chosen], "dwithin", distance)
        pairs = np.column_stack([owner[chosen][first], owner[second]])
        return pairs[pairs[:, 0] != pairs[:, 1]]

    pairs = links(owner >= 0, max(tolerance, _ROUNDING * extent.max()))
    islands = np.setdiff1d(np.arange(len(areas)), pairs)
    sliver = float(f"{_SLIVER * extent.max():.1g}")
    near = areas[np.unique(links(np.isin(owner, islands), sliver)[:, 0])]
    note = (
        f"Took {counted(len(near), 'area')} for islands that all but touch another area: "
        f"{listing(near)}. If the gaps are flaws of the map, set tolerance={sliver:g}."
    )
    alone = np.column_stack([islands, np.full(len(islands), -1)])
    first, second = np.unique(np.vstack([pairs, pairs[:, ::-1], alone]), axis=0).T
    # As objects, so that the gap beside an island does not turn whole numbers into floats.
    neighbour = pd.Series(areas[second], dtype=object if len(islands) else None).mask(second < 0)
    return pd.DataFrame({"area": areas[first], "neighbour": neighbour}), [note] * bool(len(near))
