"""Compare this package with R sae, survey, lme4 and emdi on synthetic data.

It prints the largest relative difference in each quantity, or for a simulated one the difference
that is largest against its Monte Carlo error. The exit status is 1 if any is past its limit.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.against_r import in_r
from benchmarks.against_r.cases import CASES, Case
from benchmarks.against_r.differences import Difference, differences
from benchmarks.against_r.ours import Found


def main(arguments: Sequence[str] | None = None) -> int:
    functions = list(dict.fromkeys(case.function for case in CASES))
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against_r", description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", choices=functions, default=functions, metavar="NAME")
    choice.add_argument("--store", action="store_true", help="keep R's small cases for the tests")
    parser.add_argument("--rscript", default="Rscript", help="the program that runs R")
    parser.add_argument("--emdi", type=Path, metavar="FOLDER", help="the folder of emdi's source")
    options = parser.parse_args(arguments)
    if options.emdi and not (options.emdi / "R" / "ebp.R").exists():
        parser.error("--emdi must name the folder that holds emdi's DESCRIPTION and R/.")

    versions = in_r.versions(options.rscript)
    if versions and options.emdi:
        versions["emdi"] = in_r.source_version(options.emdi)
    wanted = [case for case in CASES if case.function in options.only]
    cases = [case for case in wanted if case.package in versions]
    for package in sorted({case.package for case in wanted} - set(versions)):
        why = "name its source with --emdi" if package == "emdi" else "it is not installed"
        print(f"Skipped {package}: {why if versions else 'R was not found'}.")
    if options.store and cases != wanted:
        parser.error("--store needs R with sae, survey and lme4, and --emdi.")
    if not cases:
        print("Nothing was compared.")
        return 0

    print(", ".join(f"{name} {version}" for name, version in versions.items()), flush=True)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(in_r.run, cases, options.rscript, options.emdi)
        ours = {case: case.run() for case in cases}
        theirs = running.result()
    if options.store:
        in_r.store({case.name: theirs[case.name] for case in cases if case.small}, versions)
    return int(not report(ours, theirs))


def report(ours: dict[Case, list[Found]], theirs: dict[str, in_r.Results]) -> bool:
    """Print the table and each failure, and say whether all agreed."""
    rows: dict[tuple[str, str], list[Difference]] = defaultdict(list)
    failures = []
    for case, found in ours.items():
        for difference in differences(case, found, theirs[case.name]):
            rows[case.function, difference.quantity].append(difference)
            if difference.share > 1:
                failures.append(f"FAILED {case.name}: {difference.quantity} {_shown(difference)}")
    print(f"{'Function':12}{'Quantity':26}{'Cases':>5}  Relative difference")
    for (function, quantity), row in rows.items():
        worst = max(row, key=lambda difference: difference.share)
        print(f"{function:12}{quantity:26}{len(row):5}  {_shown(worst)}")
    print("\n".join(failures) or f"All {len(ours)} cases agree.")
    return not failures


def _shown(difference: Difference) -> str:
    _, size, limit, error = difference
    if error is None:
        return f"{size:.1e} (limit {limit:.0e})"
    return f"{size:+.2%} with Monte Carlo error {error:.2%} (limit {limit:.2%})"


if __name__ == "__main__":
    sys.exit(main())
