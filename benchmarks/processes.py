"""Run one contender in a fresh process and collect what it measured.

The timer of its language is given `FILE TASK OPTIONS RESULTS INPUT...`: the contender's file of
tasks, the function to call, `name=value` pairs joined by commas, a folder for the results, and a
folder of tables for each call. It writes `<call>.csv` for each call, then `seconds`, `version`
and, where the system tells it, `peak_kib`.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.contenders import Contender, Runtime
from benchmarks.spec import Options, Row

ROOT = Path(__file__).resolve().parent.parent
Interpreters = Mapping[Runtime, str]

_COLD = "benchmarks.tasks.cold"
_LONGEST_SECONDS = 900


class ContenderError(Exception):
    """A contender's process failed."""


@dataclass(frozen=True)
class Timing:
    """The time and the resulting table of each call, in order, and the size of one's inputs."""

    seconds: list[float]
    tables: list[pd.DataFrame]
    version: str
    peak_bytes: int | None
    input_bytes: int

    @property
    def warm(self) -> float:
        """The median of the calls after the first, or the first if it was the only one."""
        return statistics.median(self.seconds[1:] or self.seconds)


def why_missing(contender: Contender, interpreters: Interpreters) -> str | None:
    """The reason the contender cannot be run, or None if it can."""
    program, package = interpreters[contender.runtime], contender.package
    if shutil.which(program) is None:
        return f"{program} was not found"
    if contender.runtime == "R":
        probe = ["-e", f"quit(status = !nzchar(system.file(package = '{package}')))"]
    else:
        probe = ["-c", f"from importlib.util import find_spec; assert find_spec('{package}')"]
    if subprocess.run([program, *probe], capture_output=True).returncode == 0:
        return None
    return "not installed" + ("; see --peer-python" if contender.runtime == "peer-python" else "")


def run(
    contender: Contender,
    row: Row,
    *,
    calls: int,
    options: Options,
    interpreters: Interpreters,
    scratch: Path,
    cache: Path | None = None,
    one_thread: bool = False,
) -> Timing:
    """Time `calls` calls of the row's task. `scratch` holds the row's data between contenders.

    Compiled code goes to `cache`, or else to a new folder.
    """
    in_r, program = contender.runtime == "R", interpreters[contender.runtime]
    suffix = "csv" if in_r or row.cold else "parquet"
    inputs = [
        _write_tables(row, call if row.fresh else 0, suffix, scratch) for call in range(calls)
    ]
    results = Path(tempfile.mkdtemp(dir=scratch))
    if row.cold:
        name = f"{row.task}_{contender.tasks}"
        script = [f"benchmarks/tasks/cold/{name}.R"] if in_r else ["-m", f"{_COLD}.{name}"]
        command = [sys.executable, "-m", f"{_COLD}.timer", results, *inputs, "--", program, *script]
    else:
        timer = ["benchmarks/tasks/timer.R"] if in_r else ["-m", "benchmarks.tasks.timer"]
        settings = ",".join(f"{name}={value}" for name, value in options.items())
        command = [program, *timer, contender.tasks, row.task, settings, results, *inputs]
    process = subprocess.run(
        command,
        cwd=ROOT,
        env=_environment(contender, cache or results / "cache")
        | ({"OPENBLAS_NUM_THREADS": "1"} if one_thread else {}),
        capture_output=True,
        text=True,
        timeout=_LONGEST_SECONDS,
    )
    if process.returncode != 0:
        raise ContenderError(f"exit status {process.returncode}\n{process.stderr[-2000:]}")
    files = [path for call in range(calls) if (path := results / f"{call}.csv").exists()]
    tables = [pd.read_csv(path, index_col="area") for path in files]
    if any(table["estimate"].isna().mean() > 0.5 for table in tables):
        raise ContenderError("most areas got no estimate")
    peak, version = results / "peak_kib", results / "version"
    return Timing(
        seconds=[float(line) for line in (results / "seconds").read_text().split()],
        tables=tables if row.peers else [],
        version=version.read_text().strip() if version.exists() else "",
        peak_bytes=1024 * int(peak.read_text()) if peak.exists() else None,
        input_bytes=int((scratch / "input_bytes").read_text()),
    )


def _environment(contender: Contender, cache: Path) -> dict[str, str]:
    """Start caches on disk empty, or the first call would depend on earlier runs.

    Turning them off would be unfair: svy-sae reads its cache in warm calls too.
    """
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    for name in ("JAX_COMPILATION_CACHE_DIR", "EBLUP_NO_CACHE", "EBLUP_CACHE_HOME"):
        environment.pop(name, None)
    if contender.runtime == "peer-python":
        environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    return environment


def _write_tables(row: Row, call: int, suffix: str, scratch: Path) -> Path:
    folder = scratch / f"{suffix}-{call}"
    if not folder.exists():
        tables, size = row.data(call), 0
        folder.mkdir()
        for name, table in tables.items():
            path = folder / f"{name}.{suffix}"
            if isinstance(table, pd.DataFrame):
                (table.to_csv if suffix == "csv" else table.to_parquet)(path, index=False)
                size += table.memory_usage(index=False, deep=True).sum()
            else:
                _write_pieces(table, path)
        (scratch / "input_bytes").write_text(str(size))
    return folder


def _write_pieces(pieces: Iterator[pd.DataFrame], path: Path) -> None:
    tables = (pa.Table.from_pandas(piece, preserve_index=False) for piece in pieces)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
