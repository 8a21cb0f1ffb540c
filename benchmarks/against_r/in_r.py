"""Run the cases in one R process, and keep its results."""

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.against_r.cases import Case

STORED = Path(__file__).parents[2] / "tests" / "against_r.json"
# For each quantity, its values in each batch.
Results = dict[str, list[list[float]]]

_VERSIONS = """
cat("R", format(getRversion()), "\\n")
for (p in c("sae", "survey", "lme4"))
  if (nzchar(system.file(package = p))) cat(p, format(packageVersion(p)), "\\n")
"""


def versions(rscript: str) -> dict[str, str]:
    """The versions of R and of those of its packages that are installed."""
    if shutil.which(rscript) is None:
        return {}
    lines = subprocess.run([rscript, "-"], input=_VERSIONS, capture_output=True, text=True).stdout
    return dict(line.split() for line in lines.splitlines())


def source_version(folder: Path) -> str:
    """The version of a package that is not installed."""
    return re.findall(r"(?m)^Version: *(\S+)", (folder / "DESCRIPTION").read_text("utf-8"))[0]


def run(cases: Sequence[Case], rscript: str, emdi: Path | None = None) -> dict[str, Results]:
    """R's results, by the name of the case. `emdi` is the folder of that package's source."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, script = Path(scratch), [Path(__file__).with_name("peers.R").read_text("utf-8")]
        script += [f"emdi <- sourced({_literal(emdi.resolve().as_posix())})"] if emdi else []
        for i, case in enumerate(cases):
            if not (folder / case.source).exists():
                (folder / case.source).mkdir()
                for name, table in case.tables().items():
                    table.to_csv(folder / case.source / f"{name}.csv", index=False)
            options = "".join(f", {k} = {_literal(v)}" for k, v in case.options.items())
            call = f'run("{i}", "{case.source}", {case.batches}, {case.function}{options})'
            script += [f'message("{case.name}")', call]
        (folder / "all.R").write_text("\n".join(script) + "\n", "utf-8")
        process = subprocess.run([rscript, "all.R"], cwd=folder, capture_output=True, text=True)
        if process.returncode:
            raise RuntimeError(f"R failed:\n{process.stderr[-2000:]}")
        return {case.name: _read(folder / str(i)) for i, case in enumerate(cases)}


def store(results: dict[str, Results], found_with: dict[str, str]) -> None:
    """Write the results, a case to a line."""
    entries = {"versions": found_with, **results}.items()
    lines = (f"{json.dumps(k)}: {json.dumps(v, separators=(',', ':'))}" for k, v in entries)
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def _literal(value: object) -> str:
    return str(value).upper() if isinstance(value, bool) else json.dumps(value)


def _read(path: Path) -> Results:
    results: Results = {}
    for line in path.read_text("utf-8").splitlines():
        name, values = line.split("\t")
        numbers = [float("nan" if value == "NA" else value) for value in values.split()]
        results.setdefault(name, []).append(numbers)
    return results
