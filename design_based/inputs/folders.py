"""Which files of a folder hold its table, and the columns that their places give."""

import json
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from design_based.errors import InputError, listing

# Each file, with the text of each partition column or None where it is missing.
Parts = dict[Path, dict[str, str | None]]

_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# How writers spell each type in a folder's name. Codes such as 01 and 1.10 fit none, and stay text.
_SPELLINGS = {
    "int64": r"0|-?[1-9][0-9]{0,17}",
    "double": r"-?(0|[1-9][0-9]{0,14})(\.0|\.[0-9]*[1-9])?(e[-+][0-9]+)?",
    "bool": r"[Tt]rue|[Ff]alse",
    "string": r"(?s).*",
}
_EXPORT = "Export the table's current rows as plain Parquet."
# The features of Delta Lake that change nothing for a reader, or that are checked where in use.
_DELTA_FEATURES = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint",
    "vacuumProtocolCheck", "variantType",
}  # fmt: skip


def table_files(path: Path) -> Parts:
    """The files at or under `path` that hold current rows, in the order of their paths."""
    if not path.is_dir():
        return {path: {}}
    real = path.resolve()
    for above in real.parents:  # the folder may be one partition of a table
        if (listed := _listed(above)) is not None:
            inside = (file for file in listed if file.is_relative_to(real))
            found = {path / file.relative_to(real): listed[file] for file in inside}
            if found or "=" in real.relative_to(above).parts[0]:
                break
    else:
        found = _files_under(path)
    return {file: _named_by_folders(file.relative_to(path)) | found[file] for file in sorted(found)}


def partition_values(parts: Parts) -> dict[Path, dict[str, Any]]:
    """The partition columns as Arrow scalars. They are numbers only if that loses no zeros."""

    @cache
    def kind(column: str) -> str:
        seen = {text for own in parts.values() if (text := own.get(column)) is not None}
        return next(k for k, form in _SPELLINGS.items() if all(re.fullmatch(form, t) for t in seen))

    def value(column: str, text: str | None) -> Any:
        return pa.scalar(text, pa.string()).cast(pa.type_for_alias(kind(column)))

    return {file: {k: value(k, text) for k, text in own.items()} for file, own in parts.items()}


def _named_by_folders(file: Path) -> dict[str, str | None]:
    pairs = (map(unquote, part.split("=", 1)) for part in file.parts[:-1] if "=" in part)
    return {column: None if text == _MISSING_PARTITION else text for column, text in pairs}


def _files_under(folder: Path) -> Parts:
    """Names that start with . or _ are a writer's own notes, unless they are of a partition."""
    if (listed := _listed(folder)) is not None:
        return listed
    found: Parts = {}
    for entry in folder.iterdir():
        if entry.name[0] not in "._" or (entry.is_dir() and "=" in entry.name):
            found |= _files_under(entry) if entry.is_dir() else {entry: {}}
    return found


def _listed(folder: Path) -> Parts | None:
    """The current files of a table that keeps its earlier versions, or None for a plain folder."""
    if (folder / "_delta_log").is_dir():
        try:
            return _delta_files(folder)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"The Delta Lake log of {folder} is damaged. Copy it again.") from None
    iceberg = (folder / "data").is_dir() and any(folder.glob("metadata/*.metadata.json"))
    if iceberg or (folder / ".hoodie").is_dir():
        raise InputError(
            f"{folder} is an Apache {'Iceberg' if iceberg else 'Hudi'} table, whose files also "
            f"hold rows that were replaced or deleted. {_EXPORT}"
        )
    return None


def _delta_files(folder: Path) -> Parts:
    """Replay a Delta Lake log, as its protocol says under "Action Reconciliation"."""
    live: dict[tuple[str, str], Any] = {}
    latest: dict[str, Any] = {}
    for action in _delta_actions(folder):
        latest |= action
        for name in action.keys() & {"add", "remove"}:
            file = action[name]
            deleted = file.get("deletionVector") or {}
            key = unquote(file["path"]), f"{deleted.get('pathOrInlineDv')}@{deleted.get('offset')}"
            live[key] = file if name == "add" else None
    current = {path: file for (path, _), file in live.items() if file is not None}
    settings = dict(latest.get("metaData", {}).get("configuration") or {})
    unknown = set(latest.get("protocol", {}).get("readerFeatures") or ()) - _DELTA_FEATURES
    obstacles = {
        "deletion vectors": any(file.get("deletionVector") for file in current.values()),
        "column mapping": settings.get("delta.columnMapping.mode", "none") != "none",
        "files in other folders": any(re.match(r"\w+:/|\.\./|/", path) for path in current),
        "checkpoints in sidecar files": "sidecar" in latest,
        f"the features {listing(sorted(unknown))}": unknown,
    }
    if used := [name for name, present in obstacles.items() if present]:
        raise InputError(
            f"{folder} is a Delta Lake table with {' and '.join(used)}, which cannot be read "
            f"here. {_EXPORT}"
        )
    return {
        folder / path: {
            k: text or None for k, text in dict(file.get("partitionValues") or {}).items()
        }
        for path, file in current.items()
    }


def _delta_actions(folder: Path) -> Iterator[dict[str, Any]]:
    """The actions of the last whole checkpoint, and then those of the commits after it."""
    commits: dict[int, Path] = {}
    checkpoints: dict[tuple[int, int], list[Path]] = {}  # by version and number of parts
    for file in (folder / "_delta_log").iterdir():
        if found := re.fullmatch(r"(\d+)\.json", file.name):
            commits[int(found[1])] = file
        elif found := re.fullmatch(r"(\d+)\.checkpoint(?:\.\d+\.(\d+))?\.parquet", file.name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(file)
    whole = {
        version: files for (version, parts), files in checkpoints.items() if len(files) == parts
    }
    start = max(whole, default=-1)
    versions = range(start + 1, max([0, start, *commits]) + 1)
    if lost := [version for version in versions if version not in commits]:
        raise InputError(
            f"The Delta Lake log of {folder} lacks version {lost[0]}, so its current files are "
            "not known. Copy the folder whole, or export the table as plain Parquet."
        )
    for file in whole.get(start, ()):
        with pq.ParquetFile(file) as checkpoint:
            rows = checkpoint.read(["add", "metaData", "protocol", "sidecar"]).to_pylist()
        yield from ({name: value for name, value in row.items() if value} for row in rows)
    for version in versions:
        yield from map(json.loads, filter(bytes.strip, commits[version].read_bytes().splitlines()))
