"""A Monte Carlo study described in a TOML file."""

from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import design_based as db
from design_based.errors import check_count
from design_based.simulation.designs import Design
from eblup.jobs import keys
from eblup.jobs.inputs import Inputs
from eblup.jobs.objects import build, error_method, without
from eblup.jobs.section import Section

_OPTIONS = ("replicates", "seed", "target", "level", "baseline", "lonely_psu")


def run_study(path: Path) -> tuple[db.Study, Inputs]:
    """Run the study of a file. Also give its inputs, with the notes on reading them."""
    job = Section.read(path).allow(
        "census", "population", "design", "calibration", "estimators", "mse", "workers", *_OPTIONS
    )
    inputs, census = Inputs([path]), job.section("census").allow(*keys.READING, "area")
    area = census.columns("area")
    inputs.use({"area": area})
    design = build(job.section("design"), Design, inputs)
    steps = [step.declared(keys.CALIBRATING).values for step in job.sections("calibration")]
    for step in steps:
        inputs.use(step)

    shared, named = _methods(job, inputs, "analytic"), job.section("estimators")
    estimators = {}
    for name in named.values:
        section = named.section(name)
        estimator = build(without(section, "mse"), db.Estimator, inputs)
        estimators[name] = (estimator, _methods(section, inputs, shared))
    file = inputs.open(census, area)
    population = inputs.population(job.section("population"), area) if "population" in job else None
    with workers(job) as executor:
        result = db.study(
            inputs.read(file),
            area=area,
            design=design,
            estimators=estimators,
            population=population() if population else None,
            calibrate=steps,
            executor=executor,
            **job.pick(_OPTIONS),
        )
    return result, inputs


@contextmanager
def workers(job: Section) -> Iterator[Executor | None]:
    """A pool of the processes that `workers` asks for, or None for one."""
    count = job.get("workers", int, keys.JOB["workers"].default)
    check_count("workers", count, 1)
    if count == 1:
        yield None
        return
    # JAX's threads do not survive a fork.
    with ProcessPoolExecutor(count, mp_context=get_context("spawn")) as pool:
        yield pool


def _methods(section: Section, inputs: Inputs, default: Any) -> Any:
    """One error method, or a table of them by name."""
    value = section.get("mse", (str, dict), None)
    if not isinstance(value, dict) or "type" in value:
        return error_method(section, inputs, default)
    several = section.section("mse")
    return {name: error_method(several, inputs, key=name) for name in value}
