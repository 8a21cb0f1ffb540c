"""Time eblup beside its peers, and print the result as Markdown.

The peers are R's sae, emdi, survey, fastsae, lme4 and glmmTMB, and Python's svy-sae, samplics and
NumPyro. One that is not installed is skipped. The exit status is 1 if a contender fails or
disagrees with eblup; a missed target is reported in the printed table only.
"""

import argparse
import compileall
import json
import os
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks import page, report
from benchmarks.measure import Bench
from benchmarks.processes import ROOT, Interpreters
from benchmarks.rows import FIRST, ROWS
from benchmarks.scale import ALONE, GROWTH

WORK = {**FIRST, **ROWS, **ALONE, **GROWTH}
# A run that is cut short should have what most users ask about, so the longest rows go last.
_SOON = [*FIRST, "fh-50", "multilevel-reml", "multilevel-ml", "multilevel-nuts", "bym2"]
_LAST = ["multilevel-persons", "multilevel-units", "multilevel-memory", "bym2-memory", "bym2-areas"]
ORDER = [*dict.fromkeys([*_SOON, *page.HEADLINES, *(n for n in WORK if n not in _LAST), *_LAST])]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(WORK)} (default: all)")
    parser.add_argument(
        "--peer-python",
        default=sys.executable,
        metavar="PATH",
        help="the Python that has svy-sae and samplics (default: this one)",
    )
    parser.add_argument("--rscript", default="Rscript", metavar="PATH", help="the Rscript to use")
    parser.add_argument(
        "--write", action="store_true", help="replace the rows in docs/speed.md and README.md"
    )
    parser.add_argument(
        "--resume",
        type=Path,
        metavar="FILE",
        help="save each row there as it ends, and take from there those that ended well before",
    )
    parser.add_argument("--minutes", type=float, help="start no row after so many minutes")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in WORK]:
        parser.error(f"no row named {', '.join(unknown)}; choose from {', '.join(WORK)}")
    interpreters: Interpreters = {
        "python": sys.executable,
        "peer-python": _locate(arguments.peer_python),
        "R": _locate(arguments.rscript),
    }
    # As an installer would, or every process might compile the Python source anew.
    for package in ("eblup", "design_based"):
        compileall.compile_dir(ROOT / package, quiet=1)
    names, file = arguments.rows or ORDER, arguments.resume
    saved = json.loads(file.read_text("utf-8")) if file and file.exists() else {}
    bench, start = Bench(interpreters), time.monotonic()
    for name in (name for name in names if not saved.get(name, {}).get("sound")):
        if arguments.minutes is not None and time.monotonic() - start >= 60 * arguments.minutes:
            print(f"{name}: not run, for lack of time", file=sys.stderr)
            continue
        print(f"[{time.monotonic() - start:.0f} s] {name}: {WORK[name].title}", file=sys.stderr)
        measured = bench.measure(WORK[name])
        cells, sound = report.cells(name, WORK[name], measured), all(o.sound for o in measured)
        saved[name] = {"cells": cells, "setting": report.setting(measured), "sound": sound}
        columns = [*report.COLUMNS[report.table_of(WORK[name])], *report.VERDICT]
        print(page.table(columns, cells), file=sys.stderr)
        if file:
            file.with_suffix(".part").write_text(json.dumps(saved), "utf-8")
            file.with_suffix(".part").replace(file)
    done = {name: saved[name] for name in names if name in saved}
    _publish(done, arguments.write)
    return int(not all(row["sound"] for row in done.values()))


def _publish(done: dict[str, Any], write: bool) -> None:
    rows = {name: row["cells"] for name, row in done.items()}
    setting = {name: fact for row in done.values() for name, fact in row["setting"].items()}
    print(page.markdown(WORK, rows, setting, report.VERDICT))
    if write:
        speed, readme = ROOT / "docs" / "speed.md", ROOT / "README.md"
        speed.write_text(
            new := page.updated(speed.read_text("utf-8"), WORK, rows, setting), "utf-8"
        )
        readme.write_text(page.with_headlines(readme.read_text("utf-8"), new), "utf-8")


def _locate(program: str) -> str:
    # Links are kept: a virtual environment's Python is one, and its target lacks the packages.
    found = shutil.which(program)
    return os.path.abspath(found) if found else program


if __name__ == "__main__":
    sys.exit(main())
