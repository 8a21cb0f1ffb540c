"""The tables as Markdown, and their places in the speed page and the README."""

import re
from collections.abc import Iterable, Mapping, Sequence

from benchmarks.report import COLUMNS, Cells, table_of
from benchmarks.spec import Work

START, END = "<!-- measured: start -->", "<!-- measured: end -->"
HEADLINES = ("fh-3000", "ner", "eb-ten", "multilevel-bayes", "jackknife")

Rows = Mapping[str, list[Cells]]


def markdown(
    work: Mapping[str, Work], rows: Rows, setting: Mapping[str, str], more: Sequence[str] = ()
) -> str:
    """A table for each kind of row, with any `more` columns, then versions and hardware."""
    parts = []
    for title, columns in COLUMNS.items():
        names = [name for name in work if name in rows and table_of(work[name]) == title]
        if lines := [cells for name in names for cells in rows[name]]:
            parts += [f"## {title}", "", table([*columns, *more], lines), ""]
    facts = [f"- {name}: {value}" for name, value in setting.items()]
    return "\n".join([*parts, "## Versions and hardware", "", *facts])


def table(columns: Sequence[str], rows: Iterable[Cells]) -> str:
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def read(page: str) -> tuple[Rows, dict[str, str]]:
    """The rows and the setting that a page has between its markers."""
    text, rows = page.split(START)[1].split(END)[0], dict[str, list[Cells]]()
    for block in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        columns, _, *lines = ([c.strip() for c in s.split("|")[1:-1]] for s in block.splitlines())
        for line in lines:
            own = rows.setdefault(line[0].split("`")[1], []) if line[0] else [*rows.values()][-1]
            own.append(dict(zip(columns, line, strict=True)))
    return rows, dict(re.findall(r"^- (\w+): (.*)", text, re.MULTILINE))


def updated(page: str, work: Mapping[str, Work], rows: Rows, setting: Mapping[str, str]) -> str:
    """The page with these rows between its markers, beside the other rows that were there."""
    kept, facts = read(page)
    return _between(page, markdown(work, {**kept, **rows}, {**facts, **setting}))


def with_headlines(readme: str, page: str) -> str:
    """The README with the page's first and warm calls of a few rows, beside their first peer."""
    rows, lines = read(page)[0], []
    for name in (name for name in HEADLINES if name in rows):
        (ours, peer, *_), (first,) = rows[name], rows.get(f"first-{name}", [{}])
        lines.append(
            {
                "Work": ours["Work"].split("` ", 1)[1],
                "Peer": f"{peer['Package']}: {peer['Warm'] or peer['First']}",
                "First call": first.get("Empty", ours["First"]),
                "First call, code kept": first.get("Kept", ""),
                "Warm": ours["Warm"],
                "Warm, times faster": peer["Ratio"],
            }
        )
    return _between(readme, table(list(lines[0]), lines)) if lines else readme


def _between(page: str, text: str) -> str:
    return f"{page.split(START)[0]}{START}\n\n{text}\n\n{END}{page.split(END)[1]}"
