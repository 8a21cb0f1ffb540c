"""Reading the areas' boundaries from GeoJSON (RFC 7946)."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from design_based.errors import InputError, counted, listing, suggestion
from design_based.inputs.labels import _text
from design_based.inputs.table import Array

_CONVERT = "Export the boundaries as GeoJSON, with QGIS or ogr2ogr for example."
_WITHOUT_SURFACE = ("Point", "MultiPoint", "LineString", "MultiLineString")


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Shapes in the file's order. Each has properties and polygons.

    A polygon is rings of (x, y): its outline, then its holes. `crs` is the coordinate system that
    the source states, and `paths` are the files that were read.
    """

    properties: list[dict[str, Any]]
    polygons: list[list[list[Array]]]
    notes: list[str]
    crs: str | None = None
    paths: tuple[Path, ...] = ()

    @cached_property
    def rings(self) -> list[list[Array]]:
        """Each shape's outlines and holes."""
        return [[ring for polygon in shape for ring in polygon] for shape in self.polygons]

    @property
    def names(self) -> list[str]:
        """The properties that any shape has."""
        return list(dict.fromkeys(name for shape in self.properties for name in shape))

    def key(self, given: str | Sequence[str]) -> tuple[str, ...]:
        """The named properties, which must exist."""
        key = tuple(given) if isinstance(given, list | tuple) and given else (given,)
        for name in key:
            if name not in self.names:
                raise InputError(
                    f"The map has no property {name!r}.{suggestion(name, self.names)} "
                    f"It has {listing(self.names, 12) or 'none'}."
                )
        return tuple(map(str, key))


def decode_json(data: bytes, path: Path) -> Any:
    """The content of a JSON file."""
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
            parts = [[_ring(r) for r in part if len(r)] for part in _polygons(feature["geometry"])]
            named = dict(feature.get("properties") or {})
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"Feature {number:,} of {name} is not valid GeoJSON. It needs properties, and a "
                "Polygon or MultiPolygon whose rings list three or more [x, y] pairs of finite "
                "numbers. Repair it, or export the file again."
            ) from None
        if any(parts):
            properties.append(named)
            ids.append(feature.get("id"))
            shapes.append([part for part in parts if part])
    if not shapes:
        raise InputError(f"{name} has no Polygon or MultiPolygon. A map needs the areas' outlines.")
    if not np.ptp(np.concatenate([part[0] for parts in shapes for part in parts]), axis=0).all():
        raise InputError(f"The polygons of {name} enclose nothing. Check their coordinates.")
    skipped = len(features) - len(shapes)
    notes = [f"The map leaves out {counted(skipped, 'feature')} with no polygon."] * bool(skipped)
    return Boundaries(_with_ids(properties, ids), shapes, notes, _stated_crs(content))


def _stated_crs(content: Mapping[str, Any]) -> str | None:
    """Before RFC 7946 a file could name its system, and GDAL still does for a projected one."""
    try:
        code = re.fullmatch(r".*EPSG[:/][\d.]*?[:/]?(\d+)", content["crs"]["properties"]["name"])
    except (KeyError, TypeError):
        return None
    return code and f"EPSG:{code[1]}"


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


def _polygons(geometry: Any) -> Iterator[Any]:
    if geometry is None or geometry["type"] in _WITHOUT_SURFACE:
        return
    if geometry["type"] == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _polygons(part)
    elif geometry["type"] == "Polygon":
        yield geometry["coordinates"]
    elif geometry["type"] == "MultiPolygon":
        yield from geometry["coordinates"]
    else:
        raise ValueError


def _ring(positions: Any) -> Array:
    ring = np.array([position[:2] for position in positions], dtype=float)  # without heights
    if ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError
    return ring
