"""The report as one HTML page."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

import eblup
from design_based.errors import InputError, listing
from design_based.estimates import Estimates
from eblup.assessment.quality import Quality
from eblup.files.boundaries import as_boundaries
from eblup.files.geojson import Boundaries
from eblup.files.writing import check_destination, write_atomically
from eblup.report import text
from eblup.report.chapter import Chapter, chapter
from eblup.report.charts import house_style
from eblup.report.choropleth import MOST_PERIODS, choropleths, period_maps
from eblup.report.matching import find_key, find_region_key
from eblup.report.outlines import outlines

_TITLE = "Small area estimates"


def write_report(
    result: Estimates | Mapping[str, Estimates],
    path: str | Path,
    *,
    title: str = _TITLE,
    quality: Quality | None = None,
    direct: Estimates | Mapping[str, Estimates] | None = None,
    geojson: Any = None,
    geojson_key: str | Sequence[str] | None = None,
    geojson_layer: str | None = None,
) -> None:
    """Write one HTML page that opens offline: summary, maps, table, charts and diagnostics.

    The file is replaced whole or not at all. Suppressed estimates are marked, and keep their
    numbers in the table and the charts.

    Parameters
    ----------
    result
        The result of a fit, or several by name.
    quality
        The limits of the quality classes; by default those of `Quality()`.
    direct
        Direct estimates to compare with: one result for all, or one under each result's name.
        A Fay-Herriot result has its own.
    geojson
        The areas' boundaries: the path of a GeoJSON file, a shapefile or a GeoPackage; parsed
        GeoJSON; or a GeoDataFrame.
    geojson_key
        The property that holds the labels, or one for each part of a label. By default it is
        the one whose values match them.
    geojson_layer
        The layer of a GeoPackage, or the shapefile of a zip archive, if there are several.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": list("abcd"), "y": [24, 35, 29, 21], "v": 4})
    >>> fit = eblup.FayHerriot("y ~ 1").fit_areas(areas, area="area", variance="v")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     write_report(fit, path, title="Rents")
    ...     "<h1>Rents</h1>" in path.read_text("utf-8")
    True
    """
    results = _by_name(result, "result", ["Estimates"])
    baselines = {} if direct is None else _by_name(direct, "direct", results)
    if not results:
        raise InputError("There is no result to report. Pass one, or a dict of them by name.")
    if not isinstance(result, Mapping) and isinstance(direct, Mapping):
        raise InputError("For one result, pass direct as one result too, not as a dict.")
    if unknown := [name for name in baselines if name not in results]:
        raise InputError(f"direct names {listing(unknown)}; the results are {listing(results)}.")
    if not isinstance(quality, Quality | None):
        raise InputError(f"quality must be an eblup.Quality(...), not {quality!r}.")
    if geojson is None and geojson_key is not None:
        raise InputError("geojson_key names a property of the map, so pass geojson too.")
    boundaries = None if geojson is None else as_boundaries(geojson, geojson_layer)
    check_destination(Path(path), boundaries.paths if boundaries else [])
    page = render(
        results,
        title=title,
        quality=quality or Quality(),
        direct=baselines,
        geojson=boundaries,
        geojson_key=geojson_key,
    )
    write_atomically(page.encode(), Path(path))


def render(
    results: Mapping[str, Estimates],
    *,
    title: str,
    quality: Quality,
    direct: Mapping[str, Estimates],
    geojson: Any = None,
    geojson_key: str | Sequence[str] | None = None,
    notes: Iterable[str] = (),
    raised: list[str] | None = None,
) -> str:
    """The page. The same input gives the same text.

    `notes` are warnings of no one result. `raised` gains those of the diagnostics and the maps.
    """
    boundaries = None if geojson is None else as_boundaries(geojson)
    with house_style():
        chapters = [
            chapter(text.label(name), result, direct.get(name), quality)
            for name, result in results.items()
        ]
    if boundaries is not None:
        _add_maps(chapters, quality, boundaries, geojson_key)
        notes = [*notes, *boundaries.notes]
    if raised is not None:
        raised += [] if boundaries is None else boundaries.notes
        for part in chapters:
            raised += [f"{part.name}: {w}" for w in part.warnings if w not in part.result.warnings]

    # A warning that several results share is given once.
    warnings: dict[str, list[str]] = {note: [] for note in notes}
    for part in chapters:
        for message in part.warnings:
            warnings.setdefault(message, []).extend([part.name] * (len(chapters) > 1))

    script = _asset("report.js")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"cell": text.cell, "count": text.count, "pvalue": text.pvalue}
    page = environment.from_string(_asset("report.html.j2")).render(
        title=title,
        version=eblup.__version__,
        quality=quality,
        warnings=warnings,
        chapters=chapters,
        outlines=None if boundaries is None else outlines(boundaries),
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return text.printable(page)


def _add_maps(
    chapters: list[Chapter],
    quality: Quality,
    boundaries: Boundaries,
    given: str | Sequence[str] | None,
) -> None:
    def areas(part: Chapter) -> pd.Index:
        return pd.Index(part.table["name"], tupleize_cols=False).unique()

    def aggregated(part: Chapter) -> bool:
        panel = part.result._rows == "periods"  # whose regions have no column of periods
        return part.result._rows == "regions" or (panel and "time" not in part.result.table)

    for part in chapters:
        if part.result._rows == "pairs":
            part.map_remark = "There is no map, since the rows are pairs of areas."
    chapters = [part for part in chapters if not part.map_remark]
    if not chapters:
        return
    finest = max(chapters, key=lambda part: (not aggregated(part), len(areas(part))))
    area_key = find_key(boundaries, areas(finest), given)
    for part in chapters:
        regions = aggregated(part) and set(areas(part)) != set(areas(finest))
        key = find_region_key(boundaries, areas(part), area_key) if regions else area_key
        if key is None:
            part.map_remark = "There is no map: no one property of its shapes names these regions."
            continue
        number = text.rounding(part.table)
        draw = period_maps if "step" in part.table else choropleths
        part.maps, mismatches = draw(part.table, number, quality, boundaries, key)
        part.warnings += mismatches
        part.map_remark = f"Shapes are matched to areas by the property {listing(key)}."
        if "step" in part.table and part.table["step"].nunique() > MOST_PERIODS:
            part.map_remark += f" Only the last {MOST_PERIODS} periods are mapped."


def _by_name(given: Any, option: str, names: Iterable[str]) -> dict[str, Estimates]:
    results = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for result in results.values():
        if not isinstance(result, Estimates):
            raise InputError(
                f"{option} must be what .fit(...) returns, or a dict of those by name; "
                f"not a {type(result).__name__}."
            )
    return results


def _asset(name: str) -> str:
    return files("eblup.report").joinpath(name).read_text("utf-8")
