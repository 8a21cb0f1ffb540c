"""What all the entries of `[estimates]` share: a name, a way of showing them, and `each`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from design_based.errors import InputError, check_choice
from design_based.estimates import Estimates
from eblup.jobs.levels import NATION, Level
from eblup.jobs.section import Section
from eblup.report.topic import Style

Results = dict[Level, Estimates]


class Entry(ABC):
    """Running it fills in its `results` for each level, and `notes` that belong to none of them.

    A job without `[levels]` has a `national` result all the same, for its pages to open with.
    `direct` is what the fitted areas are checked against.
    """

    def __init__(self, name: str, section: Section) -> None:
        if not re.fullmatch(r"[^\W_][\w-]{0,79}", name):
            raise section.error("the name becomes a file's, so use letters, digits, - and _ only.")
        self.name, self.section = name, section
        try:
            check_choice("format", section["format"], ("number", "percent"))
        except InputError as error:
            raise section.error(error) from None
        if not -15 <= (section["decimals"] or 0) <= 15:
            raise section.error(f"decimals must lie from -15 to 15, not {section['decimals']}.")
        self.style = Style(
            section["title"] or name,
            section["unit"] or "",
            section["format"] == "percent",
            section["decimals"],
        )
        self.results: Results = {}
        self.national: Estimates | None = None
        self.direct: Estimates | None = None
        self.notes: list[str] = []

    @property
    def shown(self) -> Results:
        """The results, with any national one that only heads the pages."""
        return self.results | ({} if self.national is None else {NATION: self.national})

    @abstractmethod
    def run(self) -> None:
        """Compute the results."""


def entries(named: Section) -> Iterator[tuple[str, Section]]:
    """Each estimate's name and table. An entry with `each` stands for several."""
    for name in named.values:
        section = named.section(name)
        each = section.get("each", (list, dict), None)
        if each is None:
            yield name, section
            continue
        own = section.section("each").values if isinstance(each, dict) else {}
        if not each or not all(isinstance(item, str) for item in each):
            raise section.error(f"each must list one or more names, not {each!r}.")
        shared = {key: value for key, value in section.values.items() if key != "each"}
        if not own and _filled(shared, "") == shared:
            raise section.error('write {each} where the items go, as in indicator = "{each}".')
        for item in each:
            extra = section.section("each").section(item).values if own else {}
            values = _filled(_merged(shared, extra), item)
            yield f"{name}_{item}", Section(values, f"{section.name}.each.{item}", section.path)


def _merged(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    tables = [k for k in own if isinstance(own[k], dict) and isinstance(shared.get(k), dict)]
    return shared | own | {key: _merged(shared[key], own[key]) for key in tables}


def _filled(value: Any, item: str) -> Any:
    if isinstance(value, dict):
        return {key: _filled(inner, item) for key, inner in value.items()}
    if isinstance(value, list):
        return [_filled(inner, item) for inner in value]
    return value.replace("{each}", item) if isinstance(value, str) else value
