"""What `eblup run` tells its user."""

from pathlib import Path

import typer

from eblup.jobs.run import run_job


def run_and_report(path: Path) -> None:
    """Run a job, and say on standard error what was released and what to look at."""
    release = run_job(path)
    lines = [f"Warning: {note}" for note in release.notes]
    for name, result in release.results.items():
        lines += [f"Warning: {name}: {message}" for message in result.warnings]
    for name, result in release.results.items():
        classes = release.quality.classify(result.table, result.level)
        counts = (f"{(classes == c).sum():,} {c}" for c in ("release", "caution", "suppress"))
        lines.append(f"{name}: {', '.join(counts)}")
    lines.append(f"Released to {release.folder}. Read {release.folder / 'report.html'} first.")
    typer.echo("\n".join(lines), err=True)
