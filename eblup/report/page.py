"""The report for the office, and the page for the public: each one HTML file."""

import base64
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

import eblup
from design_based.errors import EstimationWarning, InputError, filtered, listing
from design_based.estimates import Estimates
from eblup.assessment.aggregation import aggregate
from eblup.assessment.quality import Quality
from eblup.files.boundaries import as_boundaries
from eblup.files.geojson import Boundaries
from eblup.files.writing import check_destination, write_atomically
from eblup.report import text
from eblup.report.chapter import chapter
from eblup.report.charts import house_style
from eblup.report.front import Front, front
from eblup.report.listing import listing as table_of
from eblup.report.maps import add_maps
from eblup.report.outlines import Outlines, outlines
from eblup.report.topic import Style, Topic, View
from eblup.report.weighing import TRIVIAL, weight

_TITLE = "Small area estimates"


@dataclass(frozen=True, eq=False)
class Page:
    """What all the topics of a page share. `key` names the boundaries' property of labels."""

    title: str
    quality: Quality
    boundaries: Boundaries | None = None
    key: str | Sequence[str] | None = None
    period: str = ""

    @cached_property
    def outlines(self) -> Outlines | None:
        """The boundaries as drawn."""
        return None if self.boundaries is None else outlines(self.boundaries)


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
    """Write one HTML page that opens offline: headlines, maps, tables and then diagnostics.

    The file is replaced whole or not at all. It is for checking: suppressed estimates are
    marked, and keep their numbers in the table. A job also writes a page that may be published.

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
    topics = [_topic(name, one, baselines.get(name)) for name, one in results.items()]
    page = Page(title, quality or Quality(), boundaries, geojson_key)
    write_atomically(render(topics, page).encode(), Path(path))


def render(
    topics: list[Topic],
    page: Page,
    notes: Iterable[str] = (),
    raised: list[str] | None = None,
    reword: Callable[[str], str] = str,
) -> str:
    """The report. The same input gives the same text.

    `notes` are warnings of no one topic. `raised` gains all the warnings, the weightiest first.
    """
    fronts = [front(topic, page.quality) for topic in topics]
    with house_style():
        chapters = [chapter(topic, page.quality) for topic in topics]
    if page.boundaries is not None:
        add_maps(fronts, chapters, page.quality, page.boundaries, page.key)
        notes = [*notes, *page.boundaries.notes]

    # A warning that several topics share is given once.
    found: dict[str, list[str]] = {note: [] for note in notes}
    for topic, part in zip(topics, chapters, strict=True):
        for message in dict.fromkeys(part.warnings):
            found.setdefault(message, []).append(text.label(topic.name))
    warnings = [(weight(m), found[m], reword(m)) for m in sorted(found, key=weight)]
    if raised is not None:
        raised += [f"{', '.join(names)}: {m}" if names else m for _, names, m in warnings]
    return _html(
        fronts,
        page,
        chapters=chapters,
        listings=[table_of(t, c.tables, True) for t, c in zip(topics, chapters, strict=True)],
        warnings=[warning for warning in warnings if warning[0] != TRIVIAL],
        trivia=[warning for warning in warnings if warning[0] == TRIVIAL],
        reword=reword,
    )


def render_public(topics: list[Topic], page: Page) -> str:
    """The page that may be published. It is given no working table, check or warning."""
    fronts = [front(topic, page.quality) for topic in topics]
    if page.boundaries is not None:
        add_maps(fronts, None, page.quality, page.boundaries, page.key)
    listings = [table_of(part.topic, part.tables, False) for part in fronts]
    return _html(fronts, page, chapters=None, listings=listings)


def terms(quality: Quality) -> dict[str, str]:
    """What a reader of published figures must know, by heading."""
    release, caution = (f"{100 * limit:g}%" for limit in (quality.release, quality.caution))
    few = f", or it rests on a sample of fewer than {quality.min_n:,}" if quality.min_n > 1 else ""
    return {
        "Interval": "The figures are estimates from a sample. The true value probably lies between "
        "the lower and the upper limit. Where two areas’ intervals overlap much, their order is "
        "uncertain.",
        "Release": f"Reliable enough for most uses: the standard error is at most {release} of "
        "the figure.",
        "Caution": f"Use it with care: the standard error is up to {caution} of the figure, or "
        "may be understated.",
        "Suppress": f"Not published, since the figure is too uncertain{few}.",
        "Rounding": "Each figure is rounded on its own, so parts may not add up exactly.",
    }


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        name: getattr(text, name) for name in ("capital", "cell", "count", "pvalue")
    }
    return environment.get_template("report.html.j2")


def _html(fronts: list[Front], page: Page, **parts: Any) -> str:
    script = _asset("report.js")
    html = _template().render(
        page=page,
        fronts=fronts,
        terms=terms(page.quality),
        version=eblup.__version__,
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **parts,
    )
    return text.printable(html)


def _topic(name: str, result: Estimates, direct: Estimates | None) -> Topic:
    view, national = View(result), None
    with suppress(InputError), filtered("ignore", EstimationWarning):
        national = View(aggregate(result, None), ())
    return Topic(name, Style(text.label(name)), [view], view, direct, national)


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
