"""The manual's page of all the keys of a job, made from the code.

Write it with `python -m eblup.jobs.reference > docs/reference/job-keys.md`.
"""

import inspect
import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import design_based as db
from design_based.variance.method import ErrorMethod
from eblup.jobs import keys
from eblup.jobs.objects import options, types
from eblup.jobs.section import REQUIRED, Key
from eblup.jobs.wording import in_job_terms

_OPENING = """\
# The keys of a job

This page lists every key of a [job file](../production.md) with its default. It is written by
`python -m eblup.jobs.reference > docs/reference/job-keys.md`, so edit the code and not the page.
A key whose default is "none" may be left out. An unknown key is an error.
"""
_FILES = """\
## The file of a table

`[sample]`, `[population]` and `[areas]` each take these keys, besides their own.
"""
_TYPES = """\
## Estimator types

`type` in `[estimates.NAME]` is one of these, and its options stand beside it. An option that is an
estimator is a table with its own `type`. One that is a table of data is `{ file = "borders.csv" }`.
An option `seed` defaults to the job's. Where an option has the name of one of the keys above, as
`unit` has in `AcrossTime`, it is the estimator's.
"""
_METHODS = """\
## Error methods

`mse` is the name of one of these, or a table with its `type` and options.
"""


def toml(value: Any) -> str:
    """A plain value as a job file has it."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{toml(key)} = {toml(inner)}" for key, inner in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else repr(value)


def page() -> str:
    """The whole page."""
    parts = [_OPENING, "## At the top\n", _keys(keys.JOB), _FILES, _keys(keys.TABLE_FILE)]
    for name, (meaning, own) in keys.TABLES.items():
        heading = "estimates.NAME" if name == "estimates" else name
        own = {k: key for k, key in (own or {}).items() if key is not keys.TABLE_FILE.get(k)}
        parts += [f"## `[{heading}]`\n", _prose(meaning) + "\n", *([_keys(own)] if own else [])]
    rate = {name: key for name, key in keys.RATE.items() if name not in keys.PRESENTATION}
    shared = ", ".join(f"`{name}`" for name in keys.PRESENTATION)
    parts += ["### `benchmark`\n", _keys(keys.BENCHMARK)]
    parts += ["### A rate of other estimates\n", f"It also takes {shared}.\n", _keys(rate)]
    parts += [_TYPES, *_classes(db.Estimator), _METHODS, *_classes(ErrorMethod)]
    return "\n".join(parts)


def _keys(own: Mapping[str, Key]) -> str:
    return _table(
        (name, "the job's" if key.shared else _default(key.default), _prose(key.help))
        for name, key in own.items()
    )


def _classes(kind: type) -> Iterator[str]:
    for name, chosen in types(kind).items():
        yield f"### `{name}`\n"
        yield _line((inspect.getdoc(chosen) or "").partition("\n\n")[0]) + "\n"
        meanings = _parameters(chosen)
        if own := options(chosen):
            yield _table((k, _default(p.default), meanings.get(k, "")) for k, p in own.items())


def _parameters(chosen: type) -> dict[str, str]:
    """What the docstrings of a class and of its bases say of each option."""
    found: dict[str, str] = {}
    for base in reversed(chosen.__mro__):
        section = (inspect.getdoc(base) or "").partition("Parameters\n----------\n")[2]
        section = re.split(r"\n\n\w+\n-+\n", section)[0]
        for names, meaning in re.findall(r"^(\w[\w, ]*)\n((?: +.*\n?)+)", section, re.MULTILINE):
            first, *others = names.split(", ")
            found[first] = in_job_terms(_line(meaning))
            refers = found[first].startswith("As for")
            found |= dict.fromkeys(others, found[first] if refers else f"See `{first}`.")
    return found


def _default(value: Any) -> str:
    if value is REQUIRED or value is inspect.Parameter.empty:
        return "required"
    if value is None or value in ((), {}):
        return "none"
    plain = isinstance(value, str | int | float | list | tuple)
    return f"`{toml(value)}`" if plain else f"`{type(value).__name__}`"


def _table(rows: Iterable[tuple[str, str, str]]) -> str:
    cells = ((f"`{name}`", default, meaning.replace("|", r"\|")) for name, default, meaning in rows)
    lines = ["| Key | Default | Meaning |", "|---|---|---|"]
    return "\n".join([*lines, *(f"| {' | '.join(row)} |" for row in cells), ""])


def _prose(sentence: str) -> str:
    """A sentence of help, with its pieces of TOML set as code."""
    value = r'\{ [^{}]* \}|"[^"]*"'
    code = rf'(?:[\w.]+(?:"[^"]*")? = )?(?:{value})|\[\[?[\w.]+\]\]?|\{{each\}}'
    return re.sub(code, lambda found: f"`{found[0]}`", sentence)


def _line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    sys.stdout.buffer.write(page().encode())
