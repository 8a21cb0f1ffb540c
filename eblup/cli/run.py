"""What `eblup run` and `eblup init` tell their user."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from design_based.errors import InputError
from design_based.running import progress
from eblup.files.release import PUBLISH
from eblup.files.writing import check_destination, write_atomically
from eblup.jobs.first import first_job
from eblup.jobs.run import announced, run_job


def say(line: str) -> None:
    """Print a line at once, on standard error."""
    typer.echo(line, err=True)


def run_and_report(path: Path) -> None:
    """Run a job, and say on standard error what was released and what to look at."""
    with _progress_shown():
        release = run_job(path, say)
    for message in release.warnings:
        say(announced(message))
    for name, result in release.results.items():
        classes = release.quality.classify(result.table, result.level)
        counts = (f"{(classes == c).sum():,} {c}" for c in ("release", "caution", "suppress"))
        say(f"{name}: {', '.join(counts)}")
    folder = release.folder
    say(f"Released to {folder}. Read {folder / 'report.html'} first.")
    if (folder / PUBLISH).is_dir():
        say(f"Only {folder / PUBLISH} is meant to leave the office.")


def init_and_report(
    path: Path,
    tables: dict[str, dict[str, Any]],
    boundaries: Path | None,
    area: str | None,
    outcome: str | None,
) -> None:
    """Write a first job, and say what was guessed."""
    check_destination(path)
    if path.exists():
        raise InputError(f"{path} is there already, and was left as it is. Name another with -o.")
    text, guesses = first_job(path, tables, boundaries, area, outcome)
    write_atomically(text.encode(), path)
    for guess in guesses:
        say(guess)
    say(f"Wrote {path}. Read it, correct what was guessed, and then run: eblup check {path}")


@contextmanager
def _progress_shown() -> Iterator[None]:
    handler, level = logging.StreamHandler(), progress.level
    handler.setFormatter(logging.Formatter("      %(message)s"))
    progress.addHandler(handler)
    progress.setLevel(logging.INFO)
    try:
        yield
    finally:
        progress.removeHandler(handler)
        progress.setLevel(level)
