"""The areas' boundaries, from GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame."""

import io
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any

from design_based.errors import InputError, filtered, listing
from eblup.files.geojson import Boundaries, decode_json, parse_geojson
from eblup.files.limits import check_bytes, within_memory
from eblup.files.unpacking import read_bytes

_SHAPEFILE, _GEOPACKAGE, _ZIP = b"\0\0\x27\x0a", b"SQLite format", b"PK\x03\x04"
_NEEDED = (".shp", ".shx", ".dbf")
_PARTS = (*_NEEDED, ".prj", ".cpg")


def as_boundaries(source: Any, layer: str | None = None) -> Boundaries:
    """Boundaries from a path, parsed GeoJSON, or anything with a `__geo_interface__`."""
    if isinstance(source, Boundaries):
        return source
    if isinstance(source, str | PathLike):
        return read_boundaries(Path(source), layer)
    _refuse_layer(layer, "This map")
    found = parse_geojson(getattr(source, "__geo_interface__", source), "The map")
    crs = getattr(source, "crs", None)
    return replace(found, crs=crs.to_wkt()) if crs is not None else found


def read_boundaries(path: Path, layer: str | None = None) -> Boundaries:
    """The polygons of a file, whose content tells its format. It may be compressed."""
    with within_memory(path):
        data, paths = read_bytes(path), [path]
        if data.startswith(_GEOPACKAGE):
            found = _through_gdal({".gpkg": data}, path, layer)
        elif data.startswith(_ZIP):
            found = _shapefile(_unzipped(data, path, layer), path)
        elif data.startswith(_SHAPEFILE) or path.suffix.lower() in _PARTS:
            _refuse_layer(layer, path)
            beside = (other for other in sorted(path.parent.iterdir()) if other.stem == path.stem)
            paths = [other for other in beside if other.suffix.lower() in _PARTS]
            found = _shapefile({part.suffix.lower(): read_bytes(part) for part in paths}, path)
        else:
            _refuse_layer(layer, path)
            found = parse_geojson(decode_json(data, path), str(path))
    return replace(found, paths=tuple(paths))


def library(name: str, purpose: str) -> Any:
    """A module of the extra `maps`."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs {name}. Install eblup with the extra maps: from a clone, "
            'pip install ".[maps]".'
        ) from None


def _refuse_layer(layer: str | None, source: object) -> None:
    if layer is not None:
        raise InputError(f"{source} has no layers. Leave the layer out.")


def _chosen(layers: Sequence[str], layer: str | None, path: Path) -> str:
    if not layers:
        raise InputError(
            f"{path} holds no layer of polygons. Name a GeoJSON file, a GeoPackage, or a "
            "shapefile, which may be zipped."
        )
    if layer in layers or (layer is None and len(layers) == 1):
        return layer or layers[0]
    raise InputError(
        f"{path} has the layers {listing(layers, 12)}. Name one of them, with layer= in "
        "read_neighbours, geojson_layer= in write_report, or layer under [map] in a job file."
    )


def _unzipped(data: bytes, path: Path, layer: str | None) -> dict[str, bytes]:
    """The parts of one shapefile in an archive, by their endings."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {PurePosixPath(member.filename): member for member in archive.infolist()}
            # macOS adds a hidden twin of each file.
            shapes = [m for m in members if m.suffix.lower() == ".shp" and m.name[0] != "."]
            name = _chosen([str(shape.with_suffix("")) for shape in shapes], layer, path)
            parts = {
                inner.suffix.lower(): member
                for inner, member in members.items()
                if inner.suffix.lower() in _PARTS and str(inner.with_suffix("")) == name
            }
            check_bytes(sum(member.file_size for member in parts.values()), path, " unpacked")
            return {ending: archive.read(member) for ending, member in parts.items()}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise InputError(
            f"{path} is a damaged, incomplete or locked zip archive. Copy it again, or unpack it."
        ) from None


def _shapefile(parts: dict[str, bytes], path: Path) -> Boundaries:
    if missing := [ending for ending in _NEEDED if ending not in parts]:
        raise InputError(
            f"The shapefile {path} lacks its {' and '.join(missing)}. Keep the files .shp, .shx, "
            ".dbf and .prj together, under one name."
        )
    # GDAL gives the shapes of a file that was cut short no geometry, and says nothing.
    shp, dbf = parts[".shp"], parts[".dbf"]
    rows, start, width = (
        int.from_bytes(dbf[a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12))
    )
    if (
        not shp.startswith(_SHAPEFILE)
        or len(shp) < 2 * int.from_bytes(shp[24:28], "big")
        or len(dbf) < start + rows * width
        or len(parts[".shx"]) != 100 + 8 * rows
    ):
        raise InputError(
            f"The shapefile {path} is incomplete, or its files do not belong together. Copy them "
            "all again."
        )
    # Without a .cpg GDAL assumes a code page, but other text is hardly ever valid UTF-8.
    if ".cpg" not in parts and dbf[start:].decode(errors="ignore").encode() == dbf[start:]:
        parts = parts | {".cpg": b"UTF-8"}
    return _through_gdal(parts, path, None)


def _through_gdal(parts: dict[str, bytes], path: Path, layer: str | None) -> Boundaries:
    """GDAL reads a copy under a plain name, since it gives some paths a meaning of its own."""
    pyogrio, shapely = (library(name, f"Reading {path}") for name in ("pyogrio", "shapely"))
    failures = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError)
    with tempfile.TemporaryDirectory() as folder, filtered("ignore", RuntimeWarning):
        for ending, content in parts.items():
            Path(folder, f"map{ending}").write_bytes(content)
        copy = Path(folder, "map.gpkg" if ".gpkg" in parts else "map.shp")
        try:
            kinds = dict(pyogrio.list_layers(copy))
            flat = [n for n, kind in kinds.items() if kind and not _without_surface(kind)]
            meta, ids, shapes, fields = pyogrio.raw.read(
                copy, layer=_chosen(flat, layer, path), force_2d=True, return_fids=True
            )
            shapes = shapely.from_wkb(shapes, on_invalid="raise")
        except (*failures, shapely.errors.GEOSException) as error:
            cause = str(error).replace(str(copy), path.name).split(";")[0]
            raise InputError(
                f"{path} cannot be read as a map ({cause}). Copy it again, or export it anew."
            ) from None
        # A GeoPackage keeps its primary key apart from the other columns, and it may be the code.
        primary = pyogrio.read_info(copy, layer=_chosen(flat, layer, path))["fid_column"]
    columns = {name: values.tolist() for name, values in zip(meta["fields"], fields, strict=True)}
    if primary not in ("", "fid"):
        columns[primary] = ids.tolist()
    features = [
        {
            "properties": {name: values[row] for name, values in columns.items()},
            "geometry": getattr(shape, "__geo_interface__", None),
        }
        for row, shape in enumerate(shapes)
    ]
    found = parse_geojson({"type": "FeatureCollection", "features": features}, str(path))
    return replace(found, crs=meta["crs"])


def _without_surface(kind: str) -> bool:
    return "Point" in kind or "LineString" in kind
