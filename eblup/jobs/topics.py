"""A job's results as its pages and its publication tell them."""

from collections.abc import Iterator

from design_based.errors import InputError
from design_based.estimates import Estimates
from eblup.jobs.comparing import change_within
from eblup.jobs.entries import Entry
from eblup.jobs.estimates import Task
from eblup.jobs.job import Job
from eblup.jobs.levels import Level
from eblup.jobs.rates import Rate
from eblup.jobs.sources import SampleSource
from eblup.report import text
from eblup.report.method import MULTIPLE
from eblup.report.topic import Topic, View

_CHANGE = (
    "It is measured since {}, and is called a rise or a fall only if its interval leaves out 0."
)


def topics(job: Job, entry: Entry) -> Iterator[Topic]:
    """One topic with all the entry's levels. The regions of `aggregate` are one of their own."""
    levels, previous = job.levels, job.previous
    lag = entry.section["lag"] if isinstance(entry, Task) else None

    def view(level: Level, result: Estimates) -> View:
        name = entry.name + level.suffix
        change = previous.change(name, result, job.quality) if previous else None
        if lag:
            try:
                change = change_within(result, entry.section, job.quality)
            except InputError as error:
                raise entry.section.error(error) from None
        regions = entry.fitter.own_regions if isinstance(entry, Task) else ()
        wider = level != levels.fitted or bool(regions)
        return View(result, regions or level.place, level.groups, change, name, wider)

    views = {level: view(level, result) for level, result in entry.results.items()}
    parts = [[views.pop(level)] for level in list(views) if level not in levels.all]
    national = None if entry.national is None else View(entry.national, ())
    for own in [list(views.values()), *parts]:
        is_main = own[0] in views.values()
        name = entry.name if is_main else own[0].name
        yield Topic(
            name,
            entry.style if is_main else entry.style._replace(title=_of_regions(entry, own[0])),
            own,
            checked=views[levels.fitted] if is_main else own[0],
            direct=entry.direct if is_main else None,
            national=national,
            names=levels.names,
            nation=levels.nation,
            since=previous.period if previous else _earlier(lag) if lag else "",
            facts=dict(_facts(job, entry)),
        )


def _earlier(lag: int) -> str:
    return "the period before" if lag == 1 else f"{lag} periods before"


def _of_regions(entry: Entry, view: View) -> str:
    titled = "title" in entry.section
    return f"{entry.style.title}, by {text.words(view.place[0])}" if titled else view.name


def _facts(job: Job, entry: Entry) -> Iterator[tuple[str, str]]:
    """What only the job knows about how the figures were made."""
    if entry.section["note"]:
        yield "Definition", entry.section["note"]
    if isinstance(entry, Rate):
        top, below = (
            entry.parts[0],
            [p for p, n in zip(entry.parts, entry.counts, strict=True) if n],
        )
        divisor = " plus ".join(f"“{part.style.title}”" for part in below)
        yield (
            "Method",
            f"“{top.style.title}” divided by {divisor}, so the figures agree with those before "
            "rounding. No figure is classed as more reliable than its parts.",
        )
        if any(part.benchmark for part in entry.parts):
            yield "Benchmark", "It follows from the benchmarks of its parts."
    elif isinstance(entry, Task):
        if entry.fitter.where:
            yield "Covers", f"Only those for whom {text.condition(entry.fitter.where)}."
        if entry.benchmark:
            yield "Benchmark", _benchmark(entry)
        if lag := entry.section["lag"]:
            said = f"{_CHANGE.format(_earlier(lag))} The model counts what periods share."
            yield "Change", f"{said} {MULTIPLE.get(entry.section['multiple'], '')}".rstrip()
    if job.previous:
        correlation = job.previous.section["correlation"]
        assumed = f"have a correlation of {correlation:g}" if correlation else "be independent"
        since = _CHANGE.format(job.previous.period)
        yield "Change", f"{since} The errors of the two figures are taken to {assumed}."
    yield "Sources", " ".join(_sources(job))


def _benchmark(task: Task) -> str:
    assert task.benchmark is not None
    totals, regions = task.benchmark["totals"], task.benchmark["regions"]
    verb = "add up" if task.fitter.options["target"] == "total" else "average out"
    figure = "the survey’s own estimate" if totals == "direct" else "the published figure"
    # A number is not repeated here, since the figure that it gives may be suppressed.
    where = f"for each {text.words(regions)}" if regions else "for all areas together"
    return f"The areas’ figures were adjusted so that they {verb} to {figure} {where}."


def _sources(job: Job) -> Iterator[str]:
    def named(table: str, otherwise: str) -> str:
        return str(job.section[table].get("source", otherwise)).rstrip(".")

    if not isinstance(job.source, SampleSource):
        yield f"{named('areas', 'A table of direct estimates for the areas')}."
        return
    yield f"{named('sample', 'A sample survey')} ({len(job.source.survey._table):,} records)."
    if "population" in job.section:
        yield f"{named('population', 'A table of the population')}."
