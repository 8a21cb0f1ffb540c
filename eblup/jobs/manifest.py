"""The record of a run: what went in, what came out, and with which software."""

import hashlib
import json
import platform
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import eblup
from design_based.estimates import Estimates
from eblup.jobs.section import Section

FORMAT = 1
_PACKAGES = (
    "formulaic", "jax", "jaxlib", "numpy", "openpyxl", "pandas", "pyarrow", "pyreadstat",
    "python-calamine", "rdata", "scipy", "statsmodels",
)  # fmt: skip


def fingerprints(paths: Iterable[Path], job: Path) -> dict[str, dict[str, Any]]:
    """The size and hash of each input, under its name as the job file would give it."""
    found = {}
    for path in paths:
        name = path.relative_to(job.parent) if path.is_relative_to(job.parent) else path
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        found[name.as_posix()] = {"sha256": digest, "bytes": path.stat().st_size}
    return found


def manifest_bytes(
    job: Section,
    seed: int,
    inputs: dict[str, dict[str, Any]],
    results: Mapping[str, Estimates],
    files: Mapping[str, bytes],
    warnings: list[str],
) -> bytes:
    """The manifest as JSON."""
    packages = {"eblup": eblup.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            packages[name] = version(name)
    described = ("estimator", "target", "level", "mse_method", "counts_bias", "warnings")
    record = {
        "format": FORMAT,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "seed": seed,
        "options": job.values,
        "inputs": inputs,
        "outputs": {
            name: {"sha256": hashlib.sha256(content).hexdigest(), "bytes": len(content)}
            for name, content in files.items()
        },
        "packages": packages,
        "estimates": {
            name: {field: getattr(result, field) for field in described}
            for name, result in results.items()
        },
        "warnings": warnings,
    }
    # TOML has infinities and dates, which strict JSON has not.
    plain = json.loads(json.dumps(record, default=str), parse_constant=str)
    return json.dumps(plain, indent=2, ensure_ascii=False).encode() + b"\n"
