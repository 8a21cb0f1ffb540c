"""Reading the areas' boundaries from GeoJSON (RFC 7946)."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from design_based.errors import InputError, counted
from design_based.inputs.labels import _text
from design_based.inputs.table import Array
from eblup.files.limits import within_memory
from eblup.files.unpacking import read_bytes

_CONVERT = "Export the boundaries as GeoJSON, with QGIS or ogr2ogr for example."
_OTHER_FORMATS = {
    b"\0\0\x27\x0a": "a shapefile",
    b"SQLite format": "a GeoPackage",
    b"PK\x03\x04": "a zip archive",
}
_WITHOUT_SURFACE = ("Point", "MultiPoint", "LineString", "MultiLineString")


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Shapes in the file's order. Each has properties, and rings of (x, y): outlines and holes."""

    properties: list[dict[str, Any]]
    rings: list[list[Array]]
    notes: list[str]


def read_geojson(path: str | Path) -> Boundaries:
    """The polygons of a GeoJSON file, which may be compressed."""
    with within_memory(path):
        return parse_geojson(_content(Path(path)), str(path))


def _content(path: Path) -> Any:
    data = read_bytes(path)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{path} is {kind}, not GeoJSON. {_CONVERT}")
    try:
        text = data.decode(json.detect_encoding(data))
        return json.loads(text.lstrip("\ufeff").rstrip("\x1a"), strict=False)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"Line {line} of {path} is not UTF-8 text, as GeoJSON must be. Save it again as UTF-8."
        ) from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno} "
            f"({error.msg}). {_CONVERT}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} cannot be read as JSON. {_CONVERT}") from None


def as_boundaries(source: Any) -> Boundaries:
    """Boundaries from a path, parsed GeoJSON, or anything with a `__geo_interface__`."""
    if isinstance(source, Boundaries):
        return source
    if isinstance(source, str | PathLike):
        return read_geojson(Path(source))
    return parse_geojson(getattr(source, "__geo_interface__", source), "geojson")


def parse_geojson(content: Any, name: str) -> Boundaries:
    """The polygons of parsed GeoJSON. `name` stands for it in errors."""
    kind = content.get("type") if isinstance(content, Mapping) else None
    if kind == "Topology":
        raise InputError(f"{name} is TopoJSON. {_CONVERT}")
    features = [content] if kind == "Feature" else kind and content.get("features")
    if not isinstance(features, list | tuple):
        raise InputError(f"{name} is not a GeoJSON FeatureCollection. {_CONVERT}")
    properties, ids, shapes = [], [], []
    for number, feature in enumerate(features, start=1):
        try:
            rings = [_ring(ring) for ring in _rings(feature["geometry"]) if len(ring)]
            named = dict(feature.get("properties") or {})
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"Feature {number:,} of {name} is not valid GeoJSON. It needs properties, and a "
                "Polygon or MultiPolygon whose rings list three or more [x, y] pairs of finite "
                "numbers. Repair it, or export the file again."
            ) from None
        if rings:
            properties.append(named)
            ids.append(feature.get("id"))
            shapes.append(rings)
    if not shapes:
        raise InputError(f"{name} has no Polygon or MultiPolygon. A map needs the areas' outlines.")
    if not np.ptp(np.concatenate([ring for rings in shapes for ring in rings]), axis=0).all():
        raise InputError(f"The polygons of {name} enclose nothing. Check their coordinates.")
    skipped = len(features) - len(shapes)
    notes = [f"The map leaves out {counted(skipped, 'feature')} with no polygon."] * bool(skipped)
    return Boundaries(_with_ids(properties, ids), shapes, notes)


def _with_ids(properties: list[dict[str, Any]], ids: list[Any]) -> list[dict[str, Any]]:
    """A feature's own id serves where it has no property `id`, or a null or empty one.

    If the two differ in any feature they are separate numberings, which must not be mixed.
    """
    filled = []
    for named, own in zip(properties, ids, strict=True):
        if own is not None and named.get("id") in (None, ""):
            named = named | {"id": own}
        elif own is not None and _text(named["id"]) != _text(own):
            return properties
        filled.append(named)
    return filled


def _rings(geometry: Any) -> Iterator[Any]:
    if geometry is None or geometry["type"] in _WITHOUT_SURFACE:
        return
    if geometry["type"] == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _rings(part)
    elif geometry["type"] == "Polygon":
        yield from geometry["coordinates"]
    elif geometry["type"] == "MultiPolygon":
        for polygon in geometry["coordinates"]:
            yield from polygon
    else:
        raise ValueError


def _ring(positions: Any) -> Array:
    ring = np.array([position[:2] for position in positions], dtype=float)  # without heights
    if ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError
    return ring
