"""A production run: from a job file to a release."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import design_based as db
import eblup
from design_based.errors import InputError, counted
from eblup.files.release import MANIFEST, PUBLISH, strangers, write_release
from eblup.files.results import result_bytes
from eblup.files.tables import classified, parquet_bytes, spreadsheet_notes, workbook_bytes
from eblup.files.writing import csv_bytes
from eblup.jobs.disclosure import subtraction_notes
from eblup.jobs.estimates import Task
from eblup.jobs.inputs import Inputs
from eblup.jobs.job import Job
from eblup.jobs.manifest import fingerprints, manifest_bytes
from eblup.jobs.section import Section
from eblup.jobs.study import workers
from eblup.jobs.topics import topics
from eblup.jobs.wording import in_job_terms
from eblup.report.page import Page, render
from eblup.report.publication import publication
from eblup.report.topic import Topic, View
from eblup.report.weighing import TRIVIAL, weight

Say = Callable[[str], None]


@dataclass(frozen=True)
class Release:
    """What a run wrote. Of its `warnings`, the `notes` are those that belong to no one result."""

    folder: Path
    results: dict[str, db.Estimates]
    quality: eblup.Quality
    notes: list[str]
    warnings: list[str]


def run_job(path: Path, say: Say = lambda line: None) -> Release:
    """Check the whole job, compute everything, and only then replace the release.

    `say` is given each line of progress, and before an error the warnings that may explain it.
    """
    section, inputs = Section.read(path), Inputs([path])
    with _explained(inputs, say):
        with workers(section) as executor:
            job = Job(section, inputs, executor)
            read = fingerprints(inputs.paths, path)
            job.load()
            for number, entry in enumerate([*job.tasks, *job.rates], start=1):
                doing = _doing(entry) if isinstance(entry, Task) else "dividing its parts"
                say(f"[{number}/{len(job.entries)}] {entry.name}: {doing}")
                entry.run()
        say("Writing the release")
        files, release = _release(job)
        if fingerprints(inputs.paths, path) != read:
            raise InputError(
                "An input changed while the job ran, so nothing was written. Run it again."
            )
        seed = job.section["seed"]
        files[MANIFEST] = manifest_bytes(
            section, seed, read, release.results, files, release.warnings
        )
        write_release(files, job.folder)
    return release


def check_job(path: Path, say: Say) -> None:
    """Do all that a run does before its first fit, and match each estimator to the data."""
    inputs = Inputs([path])
    with _explained(inputs, say):
        job = Job(Section.read(path), inputs)
        job.load()
        for task in job.tasks:
            task.check()
            say(f"{task.name}: {type(task.fitter.estimator).__name__} suits the data")
    for note in dict.fromkeys([*inputs.notes, *(job.previous.notes if job.previous else ())]):
        say(announced(in_job_terms(note)))
    cells, fitted = len(job.source.areas()), job.levels.fitted
    rows = counted(cells, "area")
    if fitted.groups:
        rows = f"{counted(cells, 'cell')} of {' by '.join(fitted.columns)}"
    extent = f"{counted(len(job.entries), 'estimate')} for {rows}"
    say(f"{path} is ready to run: {extent}, at {counted(len(job.levels.all), 'level')}.")


def announced(message: str) -> str:
    """A warning as a line of output. A trivial one is only a note."""
    return f"{'Note' if weight(message) == TRIVIAL else 'Warning'}: {message}"


@contextmanager
def _explained(inputs: Inputs, say: Say) -> Iterator[None]:
    """Put an error in the job's terms, after the notes on reading, which may give its cause."""
    try:
        yield
    except (InputError, eblup.ConvergenceError) as error:
        for note in dict.fromkeys(inputs.notes):
            say(f"Warning: {in_job_terms(note)}")
        raise type(error)(in_job_terms(error)) from None


def _doing(task: Task) -> str:
    fitter = task.fitter
    doing, mse = f"fitting {type(fitter.estimator).__name__}", fitter.options["mse"]
    if not isinstance(mse, str | None):
        doing += f", with its error by {type(mse).__name__}"
    if fitter.is_simulated and mse is not None:
        doing += (
            ". This indicator is simulated over the whole population for each replicate, which "
            'can take minutes. Fewer draws or replicates, or mse = "none", are quicker for a trial'
        )
    return doing


def _release(job: Job) -> tuple[dict[str, bytes], Release]:
    told = [(entry, topic) for entry in job.entries for topic in topics(job, entry)]
    views = [(topic, view) for _, topic in told for view in topic.views]
    results = {view.name: view.result for _, view in views}
    tables = {view.name: _working_table(job, topic, view) for topic, view in views}
    files = {f"{name}.eblup": result_bytes(result) for name, result in results.items()}
    for ending, write in (("csv", csv_bytes), ("parquet", parquet_bytes)):
        if ending in job.formats:
            files |= {f"{name}.{ending}": write(table) for name, table in tables.items()}
    if "xlsx" in job.formats:
        files["estimates.xlsx"] = workbook_bytes(tables)

    notes = [*job.inputs.notes, *(note for entry in job.entries for note in entry.notes)]
    notes += job.previous.notes if job.previous else []
    notes += [note for result in results.values() for note in spreadsheet_notes(result.table)]
    atlas = job.atlas
    page = Page(
        job.title,
        job.quality,
        atlas.boundaries if atlas else None,
        atlas.key if atlas else None,
        job.section["period"] or "",
    )
    if public := [topic for entry, topic in told if entry.section["publish"]]:
        published = publication(public, page, notes)
        files |= {f"{PUBLISH}/{name}": content for name, content in published.items()}
    notes += [n for e in job.entries if e.section["publish"] for n in subtraction_notes(job, e)]
    notes += strangers(job.folder)
    notes = list(dict.fromkeys(map(in_job_terms, notes)))
    warnings: list[str] = []
    report = render([topic for _, topic in told], page, notes, warnings, in_job_terms)
    files["report.html"] = report.encode()
    return files, Release(job.folder, results, job.quality, notes, warnings)


def _working_table(job: Job, topic: Topic, view: View) -> pd.DataFrame:
    """A result's whole table, with what the job's keys add: names, and the change."""
    table = classified(view.result, job.quality, view.columns)
    if job.levels.given or "names" in job.section:
        # The table opens with a column for each of the view's, whatever they are headed.
        for column, own in zip(view.columns, table.columns, strict=False):
            if column in topic.names:
                names = [topic.name_of(column, code) for code in table[own]]
                table.insert(table.columns.get_loc(own) + 1, f"{column}_name", names)
    return pd.concat([table, view.changes(job.quality)], axis=1)
