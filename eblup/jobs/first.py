"""A first job for `eblup init`: guessed from the user's files, with the other keys as comments."""

import os
import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from design_based.errors import InputError, listing, suggestion
from design_based.inputs.columns import quoted
from eblup.files.boundaries import read_boundaries
from eblup.files.header import same_name
from eblup.files.opening import open_table
from eblup.files.table_file import Kind
from eblup.jobs import keys
from eblup.jobs.reference import toml
from eblup.jobs.section import REQUIRED, Key

# What such columns are commonly called.
_ROLES = {
    "area": r"(area|county|district|municipality|commune|domain|province)(.?(code|id))?",
    "weights": r"w|wt|wgt|.*weight.*|(p|hh|final|samp).?(wt|wgt|w)|v005|hv005",
    "strata": r"strat(um|a)(.?id)?|v022|hv022",
    "psu": r"(psu|cluster|ea)(.?id)?|v021|hv021",
    "size": r"n|size|count|persons|people|pop|population|units|households",
}
_MOST_COVARIATES, _MOST_LEVELS = 5, 20
_RARE = (
    "sheet",
    "encoding",
    "decimal",
    "value_labels",
    "columns",
    "error_correlation",
    "aggregate",
)


def first_job(
    path: Path,
    files: Mapping[str, dict[str, Any]],
    boundaries: Path | None,
    area: str | None,
    outcome: str | None,
) -> tuple[str, list[str]]:
    """The text of a job for the `files` of a sample and any population, and what was guessed."""
    tables: dict[str, dict[str, Any]] = {}
    frames, labelled = {}, set()
    for name, given in files.items():
        options = {key: value for key, value in given.items() if value and key != "file"}
        file = open_table(given["file"], area if name == "sample" else None, **options)
        frames[name] = file.read(dict.fromkeys(file.names, Kind.ANY))
        tables[name] = {"file": _relative(given["file"], path)} | options
        labelled |= set(file.labels)
    sample, population = frames["sample"], frames.get("population")
    for name in filter(None, (area, outcome)):
        if name not in sample:
            raise InputError(
                f"The sample has no column {name!r}.{suggestion(name, sample.columns)}"
            )
    area = area or _named("area", sample)
    if area is None:
        raise InputError(
            f"Cannot tell which of {listing(sample.columns, 12)} labels the areas. Give --area."
        )
    design = {role: _named(role, sample) for role in ("weights", "strata", "psu")}
    shared: list[str] = []
    if population is not None:
        tables["population"] |= _population(population, sample, area)
        shared = [name for name in sample if any(same_name(name, other) for other in population)]
    clusters = [n for n in shared if n not in (outcome, *design.values())]
    clusters = [name for name in clusters if _labels_clusters(sample, name, area)]
    design["psu"] = design["psu"] or min(clusters, key=lambda n: sample[n].nunique(), default=None)
    tables["sample"] |= {"area": area} | {role: name for role, name in design.items() if name}
    roles = [area, *filter(None, design.values()), *clusters]
    outcome = outcome or _outcome(
        sample.drop(columns=[*roles, *shared, *labelled], errors="ignore")
    )
    covariates = [name for name in shared if name not in (*roles, outcome)]
    estimate = _estimate(sample, outcome, covariates if population is not None else None, labelled)
    tables |= {"quality": {"min_n": 10}}
    if boundaries is not None:
        read_boundaries(boundaries)
        tables["map"] = {"file": _relative(boundaries, path)}

    parts = [
        "# Written by eblup init. Take the # from a key to use it.",
        *(_comment(f"The {n}'s columns: {listing(f.columns, 60)}.") for n, f in frames.items()),
        _lines(keys.JOB, {}, True),
    ]
    for name, (meaning, own) in keys.TABLES.items():
        values = estimate if name == "estimates" else tables.get(name, {})
        if name != "areas":
            title = re.sub(r"[^\w-]", "_", outcome).strip("_-") or "outcome"
            heading = f"[estimates.{title}]" if name == "estimates" else f"[{name}]"
            parts.append(f"\n{_comment(meaning)}\n{'' if values else '# '}{heading}")
            parts += (
                [_lines(own, values, name not in ("estimates", "sample", "population"))]
                if own
                else []
            )
    guesses = [
        f"[{name}] {', '.join(f'{k} = {toml(v)}' for k, v in values.items() if k != 'file')}"
        for name, values in (*((n, tables[n]) for n in frames), ("estimates", estimate))
        if set(values) != {"file"}
    ]
    if not design["weights"]:
        guesses.append("No column of weights was found. If the survey has one, name it.")
    if not design["psu"]:
        guesses.append("No column of PSUs was found. If the sample is clustered, name it as psu.")
    return "\n".join(parts) + "\n", guesses


def _named(role: str, columns: Iterable[Any]) -> str | None:
    return next((name for name in columns if re.fullmatch(_ROLES[role], name, re.I)), None)


def _labels_clusters(sample: pd.DataFrame, name: str, area: str) -> bool:
    """Whether a column of codes splits the areas into groups of several units, as schools do."""
    column = sample[name].dropna()
    if name == area or (column.dtype.kind == "f" and (column % 1).any()):
        return False
    areas = sample.groupby(name, observed=True)[area].nunique()
    return sample[area].nunique() < len(areas) <= len(column) / 2 and bool((areas == 1).all())


def _population(table: pd.DataFrame, sample: pd.DataFrame, area: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if not any(same_name(area, name) for name in table) and (theirs := _named("area", table)):
        found["rename"] = {theirs: area}
    if size := _size(table, sample):
        found["size"] = size
        # Rows of means have fractions, and one row for an area can hold nothing but means.
        numbers = table.select_dtypes("float").filter(list(sample.columns))
        first = next(iter(found.get("rename", [n for n in table if same_name(area, n)])), None)
        if first and table[first].duplicated().any() and not (numbers % 1).any(axis=None):
            found["identical"] = True
    return found


def _size(table: pd.DataFrame, sample: pd.DataFrame) -> str | None:
    """The column of sizes: by its name, or the only counts in a table too short to be a census."""
    own = table.select_dtypes("number").drop(columns=sample.columns, errors="ignore")
    counts = [n for n in own if not (own[n] % 1).any() and len(table) < len(sample) < own[n].sum()]
    return _named("size", own) or (str(counts[0]) if len(counts) == 1 else None)


def _outcome(candidates: pd.DataFrame) -> str:
    numbers = candidates.select_dtypes("number")
    names = [
        n for n in numbers if not re.search(r"(?i)(^|_|\b)id$", n) and numbers[n].nunique() > 1
    ]
    if not names:
        raise InputError("Cannot tell which column of the sample to estimate. Give --outcome.")
    return str(next((n for n in names if numbers[n].dropna().isin([0, 1]).all()), names[0]))


def _estimate(
    sample: pd.DataFrame, outcome: str, covariates: list[str] | None, labelled: set[str]
) -> dict[str, Any]:
    is_share = sample[outcome].dropna().isin([0, 1]).all()
    shown = {"format": "percent"} if is_share else {}
    if covariates is None:
        return {"type": "Direct", "y": outcome} | shown
    terms = []
    for name in (name for name in covariates if sample[name].notna().all()):
        levels, numeric = sample[name].nunique(), sample[name].dtype.kind in "fi"
        if numeric and name not in labelled and levels > 1:
            terms.append(quoted(name))
        elif 1 < levels <= _MOST_LEVELS:
            terms.append(f"C({quoted(name)})")
    formula = f"{quoted(outcome)} ~ {' + '.join(terms[:_MOST_COVARIATES]) or '1'}"
    family = "binomial" if is_share else "normal"
    return {"type": "Multilevel", "formula": formula, "family": family} | shown


def _lines(own: Mapping[str, Key], values: Mapping[str, Any], everything: bool) -> str:
    """The keys that have values, and then the others as comments."""
    lines = []
    for name in dict.fromkeys([*values, *own]):
        key = own.get(name)
        if name in values:
            lines += [*([_comment(key.help)] if key else []), f"{name} = {toml(values[name])}"]
        elif key and (everything or name not in _RARE):
            unset = key.default is None or key.default is REQUIRED
            lines += [_comment(key.help), f"# {name} = {'...' if unset else toml(key.default)}"]
    return "\n".join(lines)


def _comment(sentence: str) -> str:
    return textwrap.fill(sentence, 100, initial_indent="## ", subsequent_indent="## ")


def _relative(file: Path, job: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), job.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()
