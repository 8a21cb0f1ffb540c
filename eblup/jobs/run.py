"""A production run: from a job file to a release."""

from dataclasses import dataclass
from pathlib import Path

import design_based as db
import eblup
from design_based.errors import InputError, check_choice, check_count
from design_based.inputs.table import column_names
from eblup.files.release import MANIFEST, check_folder, write_release
from eblup.files.results import result_bytes
from eblup.files.tables import FORMATS, classified, parquet_bytes, spreadsheet_notes, workbook_bytes
from eblup.files.writing import csv_bytes
from eblup.jobs.atlas import Atlas
from eblup.jobs.estimates import Source, Task
from eblup.jobs.inputs import Inputs
from eblup.jobs.manifest import fingerprints, manifest_bytes
from eblup.jobs.section import Section
from eblup.jobs.sources import AreaSource, SampleSource
from eblup.jobs.study import workers
from eblup.report.page import render

_KEYS = (
    "title", "output", "formats", "seed", "workers", "target", "mse", "level",
    "sample", "population", "calibration", "areas", "estimates", "quality", "map",
)  # fmt: skip


@dataclass(frozen=True)
class Release:
    """What a run wrote. `notes` are the warnings that belong to no one result."""

    folder: Path
    results: dict[str, db.Estimates]
    quality: eblup.Quality
    notes: list[str]


def run_job(path: Path) -> Release:
    """Check the whole job, compute everything, and only then replace the release."""
    job = Section.read(path).allow(*_KEYS)
    folder, seed = path.parent / job.get("output", str, "release"), job.get("seed", int, 0)
    check_count("seed", seed, 0)
    formats, title = (
        column_names(job.columns("formats", list(FORMATS))),
        job.get("title", str, path.stem),
    )
    for ending in formats:
        check_choice("formats", ending, FORMATS)
    quality = eblup.Quality(
        **job.section("quality", {}).allow("release", "caution", "min_n").values
    )

    with workers(job) as executor:
        inputs = Inputs([path], defaults={"seed": seed, "executor": executor})
        atlas = inputs.atlas = Atlas(job.section("map")) if "map" in job else None
        source, tasks = _source(job, inputs), _tasks(job, inputs)
        inputs.paths += atlas.boundaries.paths if atlas else []
        check_folder(folder, inputs.paths)
        read = fingerprints(inputs.paths, path)
        source.load()
        results: dict[str, db.Estimates] = {}
        direct, notes = {}, atlas.link(source.areas()) if atlas else []
        for task in tasks:
            results |= task.run(source)
            notes += task.cautions(results[task.name])
            if (baseline := task.direct(source, results[task.name])) is not None:
                direct[task.name] = baseline
    if "csv" in formats:
        notes += [note for result in results.values() for note in spreadsheet_notes(result.table)]
    notes = list(dict.fromkeys([*inputs.notes, *notes]))

    tables = {
        name: classified(r, quality, column_names(source.area)) for name, r in results.items()
    }
    files = {f"{name}.eblup": result_bytes(result) for name, result in results.items()}
    for ending, write in (("csv", csv_bytes), ("parquet", parquet_bytes)):
        if ending in formats:
            files |= {f"{name}.{ending}": write(table) for name, table in tables.items()}
    if "xlsx" in formats:
        files["estimates.xlsx"] = workbook_bytes(tables)
    page = render(
        results,
        title=title,
        quality=quality,
        direct=direct,
        geojson=atlas.boundaries if atlas else None,
        geojson_key=atlas.key if atlas else None,
        notes=tuple(notes),
        raised=notes,
    )
    files["report.html"] = page.encode()
    if fingerprints(inputs.paths, path) != read:
        raise InputError(
            "An input changed while the job ran, so nothing was written. Run it again."
        )
    files[MANIFEST] = manifest_bytes(job, seed, read, results, files, notes)
    write_release(files, folder)
    return Release(folder, results, quality, notes)


def _source(job: Section, inputs: Inputs) -> Source:
    if ("sample" in job) == ("areas" in job):
        raise job.error("give either a [sample] of units, or [areas] with direct estimates.")
    return SampleSource(job, inputs) if "sample" in job else AreaSource(job, inputs)


def _tasks(job: Section, inputs: Inputs) -> list[Task]:
    named = job.section("estimates")
    if len({name.casefold() for name in named.values}) < max(len(named.values), 1):
        raise named.error("give one or more [estimates.NAME], with names that differ beyond case.")
    return [Task(name, named.section(name), job, inputs) for name in named.values]
