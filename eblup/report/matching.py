"""Which shape of a map belongs to which area."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.labels import _outline, _text
from design_based.inputs.table import Array
from eblup.files.geojson import Boundaries

Key = tuple[str, ...]
_OPTION = "geojson_key=, or key under [map] in a job file"


def find_key(boundaries: Boundaries, areas: pd.Index, given: str | Sequence[str] | None) -> Key:
    """The property that holds the areas' labels, or one for each part of a label."""
    names = boundaries.names
    if given is not None:
        key = boundaries.key(given)
        if not _count(areas_of_shapes(boundaries, areas, key)):
            raise _mismatch(boundaries, areas, key)
        return key

    # Near matches compete too, or a row number 1, 2, 3 would beat the true codes 03, 01, 02.
    keys = _candidates(boundaries, areas, names)
    near = {key: _positions(shape_labels(boundaries, key), areas, _outline) for key in keys}
    keys.sort(key=lambda key: -_count(near[key]))
    if not keys or 2 * _count(near[keys[0]]) < min(len(areas), len(boundaries.rings)):
        raise InputError(
            f"No property of the map ({listing(names, 12) or 'it has none'}) holds most of the "
            f"areas' labels, such as {listing(areas[:3])}. Add one, or name it with {_OPTION}."
        )
    keys = [key for key in keys if 2 * _count(near[key]) > _count(near[keys[0]])]
    best = max(keys, key=lambda key: _count(areas_of_shapes(boundaries, areas, key)))
    for rival in keys:
        if ((near[rival] != near[best]) & (near[rival] >= 0) & (near[best] >= 0)).any():
            raise InputError(
                f"The map's properties {listing(best)} and {listing(rival)} both look like the "
                f"areas' labels, and give different maps. Name the right one with {_OPTION}."
            )
    return find_key(boundaries, areas, best)


def placement(
    boundaries: Boundaries, labels: pd.Index, given: str | Sequence[str] | None
) -> tuple[Key, slice | int]:
    """The map's key, and the part of a label that it gives: of county by sex, the county."""
    try:
        return find_key(boundaries, labels, given), slice(None)
    except InputError as error:
        width = len(labels[0]) if isinstance(labels[0], tuple) else 0
        parts = [*(slice(end) for end in range(width - 1, 1, -1)), *range(width)]
        # The part with the most places comes first, or the sexes 1 and 2 could pass for counties.
        places = [(split_labels(labels, part)[0].unique(), part) for part in parts]
        for areas, part in sorted(places, key=lambda pair: -len(pair[0])):
            with suppress(InputError):
                key = find_key(boundaries, areas, given)
                if 2 * np.mean(areas_of_shapes(boundaries, areas, key) >= 0) >= 1:
                    return key, part
        raise error from None


def split_labels(labels: Iterable[Any], part: slice | int) -> tuple[pd.Index, pd.Index | None]:
    """The part of each label that the map gives, and the rest of it if there is any."""
    labels = list(labels)
    if part == slice(None):
        return pd.Index(labels, tupleize_cols=False), None
    rest = np.delete(np.arange(len(labels[0])), part)
    groups = [tuple(label[i] for i in rest) for label in labels]
    places = [label[part] for label in labels]
    return pd.Index(places, tupleize_cols=False), pd.Index(groups, tupleize_cols=False)


def find_region_key(boundaries: Boundaries, regions: pd.Index, area_key: Key) -> Key | None:
    """The property that puts nearly every shape in one of the regions, if there is just one.

    It is never the areas' own: regions 1 to 5 are not areas 1 to 5.
    """
    keys = [key for key in _candidates(boundaries, regions, boundaries.names) if key != area_key]
    found = {key: areas_of_shapes(boundaries, regions, key) for key in keys}
    fitting = {rows.tobytes(): key for key, rows in found.items() if np.mean(rows >= 0) > 0.9}
    return next(iter(fitting.values())) if len(fitting) == 1 else None


def areas_of_shapes(boundaries: Boundaries, areas: pd.Index, key: Key) -> Array:
    """For each shape the position of its area, or −1. An area may have several shapes."""
    return _positions(shape_labels(boundaries, key), areas, _text)


def shape_labels(boundaries: Boundaries, key: Key) -> list[Any]:
    """Each shape's label, as the file has it."""
    rows = [tuple(shape.get(name) for name in key) for shape in boundaries.properties]
    return rows if len(key) > 1 else [row[0] for row in rows]


def _positions(values: list[Any], areas: pd.Index, form: Any) -> Array:
    position = {form(area): i for i, area in enumerate(areas)}
    return np.array([-1 if v is None else position.get(form(v), -1) for v in values])


def _count(positions: Array) -> int:
    return len(np.unique(positions[positions >= 0]))


def _candidates(boundaries: Boundaries, areas: pd.Index, names: list[str]) -> list[Key]:
    if not isinstance(areas[0], tuple):
        return [(name,) for name in names]
    held = {name: set(map(_outline, shape_labels(boundaries, (name,)))) for name in names}

    def likeliest(part: Sequence[Any]) -> list[str]:
        wanted = set(map(_outline, part))
        return sorted(names, key=lambda n: -len(held[n] & wanted) / len(held[n] | wanted))[:3]

    choices = product(*map(likeliest, zip(*areas, strict=True)))
    return [key for key in choices if len(set(key)) == len(key)]


def _mismatch(boundaries: Boundaries, areas: pd.Index, key: Key) -> InputError:
    remedy = "Spell the labels the same way in both, or name another property"
    if isinstance(areas[0], tuple) and len(key) != len(areas[0]):
        remedy = f"Name {len(areas[0])} properties, one for each part of a label,"
    return InputError(
        f"No area is on the map: its property {listing(key)} holds "
        f"{listing(shape_labels(boundaries, key), 3)}, and the areas are {listing(areas, 3)}. "
        f"{remedy} with {_OPTION}."
    )
