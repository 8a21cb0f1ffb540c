"""A job file, read and checked as far as that can go without a fit."""

from concurrent.futures import Executor

import eblup
from design_based.errors import InputError, check_choice, check_count, listing
from eblup.files.release import check_folder
from eblup.files.tables import FORMATS
from eblup.jobs import keys
from eblup.jobs.atlas import Atlas
from eblup.jobs.entries import Entry, entries
from eblup.jobs.estimates import Task
from eblup.jobs.inputs import Inputs
from eblup.jobs.levels import Levels
from eblup.jobs.previous import Previous
from eblup.jobs.rates import Rate, is_rate
from eblup.jobs.section import Section
from eblup.jobs.sources import AreaSource, SampleSource, Source


class Job:
    """Making it checks the keys and opens the files. `load` then reads them."""

    def __init__(self, section: Section, inputs: Inputs, executor: Executor | None = None) -> None:
        self.section, self.inputs = (job := section.declared(keys.TOP)), inputs
        self.folder, self.formats = job.path.parent / job["output"], job.names("formats")
        self.title: str = job["title"] or job.path.stem
        try:
            check_count("seed", job["seed"], 0)
            check_count("workers", job["workers"], 1)
            for ending in self.formats:
                check_choice("formats", ending, FORMATS)
        except InputError as error:
            raise job.error(error) from None
        limits = job.section("quality", {}).declared(keys.QUALITY)
        try:
            self.quality = eblup.Quality(**limits.values)
        except InputError as error:
            raise limits.error(error) from None

        inputs.defaults |= {"seed": job["seed"], "executor": executor}
        self.atlas = inputs.atlas = Atlas(job.section("map")) if "map" in job else None
        inputs.use_derived(job.section("derived", {}))
        if ("sample" in job) == ("areas" in job):
            raise job.error("give either a [sample] of units, or [areas] with direct estimates.")
        by = job.section("levels", {}).declared(keys.LEVELS).names("by")
        self.source: Source = (SampleSource if "sample" in job else AreaSource)(job, inputs, by)
        self.levels = Levels(job, self.source, inputs)
        self.entries = self._entries()
        self.tasks = [entry for entry in self.entries if isinstance(entry, Task)]
        self.rates = [entry for entry in self.entries if isinstance(entry, Rate)]
        self.previous = None
        if "previous" in job:
            self.previous = Previous(job.section("previous"), self._file_names())
            inputs.paths += self.previous.paths
        inputs.paths += self.atlas.boundaries.paths if self.atlas else []
        check_folder(self.folder, inputs.paths)

    def load(self) -> None:
        """Read the files, and match the areas to their regions, their names and the map."""
        self.source.load()
        for level in self.levels.all[1:]:
            self.levels.regions(level)
        names = self.levels.names
        if self.atlas is not None:
            areas = self.source.areas()
            if not all(task.fitter.own_regions for task in self.tasks):
                self.atlas.align(areas, [names[c] for c in self.levels.place if c in names])
            self.inputs.remarks += self.atlas.link(areas)

    def _entries(self) -> list[Entry]:
        job, named = self.section, self.section.section("estimates")
        tables = list(entries(named))
        if len({name.casefold() for name, _ in tables}) < max(len(tables), 1):
            raise named.error(
                "give one or more [estimates.NAME], with names that differ beyond case"
                + (f". These are {listing((name for name, _ in tables), 12)}." if tables else ".")
            )
        tasks = {
            name: Task(name, table, job, self.inputs, self.source, self.levels)
            for name, table in tables
            if not is_rate(table)
        }
        return [tasks.get(name) or Rate(name, table, tasks, self.quality) for name, table in tables]

    def _file_names(self) -> list[str]:
        own = [(e, e.parts[0] if isinstance(e, Rate) else e) for e in self.entries]
        return [
            e.name + level.suffix
            for e, task in own
            if isinstance(task, Task)
            for level in task.levels
        ]
