"""Time eblup beside its peers, and print the result as Markdown.

The peers are R's sae, survey, fastsae, lme4 and glmmTMB, and Python's svy-sae, samplics and
NumPyro. One that is not installed is skipped. The exit status is 1 if a contender fails or
disagrees with eblup; a missed target is reported in the table only.
"""

import argparse
import os
import shutil
import sys
import time

from benchmarks import page, report
from benchmarks.measure import Bench
from benchmarks.processes import ROOT, Interpreters
from benchmarks.rows import ROWS
from benchmarks.scale import ALONE, GROWTH

WORK = {**ROWS, **ALONE, **GROWTH}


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
        "--write", action="store_true", help="replace the rows that were run in docs/speed.md"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in WORK]:
        parser.error(f"no row named {', '.join(unknown)}; choose from {', '.join(WORK)}")
    interpreters: Interpreters = {
        "python": sys.executable,
        "peer-python": _locate(arguments.peer_python),
        "R": _locate(arguments.rscript),
    }
    bench, rows, outcomes, start = Bench(interpreters), {}, [], time.monotonic()
    for name in arguments.rows or WORK:
        print(f"[{time.monotonic() - start:.0f} s] {name}: {WORK[name].title}", file=sys.stderr)
        measured = bench.measure(WORK[name])
        rows[name] = report.lines(name, WORK[name], measured)
        print(*rows[name], sep="\n", file=sys.stderr)
        outcomes += measured
    setting = report.setting(outcomes)
    print(page.markdown(WORK, rows, setting))
    if arguments.write:
        path = ROOT / "docs" / "speed.md"
        path.write_text(page.updated(path.read_text("utf-8"), WORK, rows, setting), "utf-8")
    return int(not all(outcome.sound for outcome in outcomes))


def _locate(program: str) -> str:
    # Links are kept: a virtual environment's Python is one, and its target lacks the packages.
    found = shutil.which(program)
    return os.path.abspath(found) if found else program


if __name__ == "__main__":
    sys.exit(main())
