"""The `[levels]` and `[names]` of a job: what its areas add up to, and what they are called."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import pandas as pd

from design_based.errors import listing, suggestion
from design_based.inputs.labels import WHOLE, _text, locate
from design_based.inputs.table import column_names
from eblup.jobs import keys
from eblup.jobs.inputs import Inputs
from eblup.jobs.section import Section
from eblup.jobs.sources import Source, region_of_areas


@dataclass(frozen=True)
class Level:
    """Rows for each `place`, split by `groups`. Its files' names end in the `suffix`."""

    place: tuple[str, ...]
    groups: tuple[str, ...] = ()
    suffix: str = ""

    @property
    def columns(self) -> tuple[str, ...]:
        """What labels a row. The nation has nothing."""
        return (*self.place, *self.groups)


NATION = Level(())


class Levels:
    """Estimates are `fitted` to the smallest cells, and every other level is their sum.

    `all` starts with the areas, and then runs from the nation down.
    """

    def __init__(self, job: Section, source: Source, inputs: Inputs) -> None:
        self.given, self._source, self._inputs = "levels" in job, source, inputs
        self._section = section = job.section("levels", {}).declared(keys.LEVELS)
        by, regions = section.names("by"), section.names("regions")
        self.nation: str = section["nation"]
        self.place = tuple(name for name in column_names(source.area) if name not in by)
        if len({*by, *regions}) < len(by + regions) or self.place in [(r,) for r in regions]:
            raise section.error("name each column once, and not that of the areas.")
        inputs.use({"regions": regions, "by": by})
        places = {"": self.place}
        if self.given:
            places |= {".nation": ()} | {f".{_safe(name)}": (name,) for name in regions}
        if len(places) < self.given * (2 + len(regions)):
            raise section.error("regions need distinct names other than 'nation'. Use rename.")
        splits = [groups for count in range(len(by) + 1) for groups in combinations(by, count)]
        self.all = [
            Level(place, groups, suffix + ".by" * bool(groups) + _safe("_".join(("", *groups))))
            for groups in splits
            for suffix, place in places.items()
        ]
        self.fitted = next(level for level in self.all if level.columns == (*self.place, *by))
        self._names = job.section("names", {})
        for column in self._names.values:
            if isinstance(names := self._names.get(column, (str, dict)), str):
                inputs.use({"regions": names})

    @cached_property
    def _cells(self) -> pd.DataFrame:
        """A row for each fitted area, with its value of every level's columns."""
        areas, own = self._source.areas(), self.fitted.columns
        rows = areas.tolist() if len(own) > 1 else {own[0]: areas.to_numpy()}
        regions = {
            column: region_of_areas(self._source, column).to_numpy()
            for column in self._section.names("regions")
        }
        return pd.DataFrame(rows, areas, own).assign(**regions)

    def regions(self, level: Level, areas: pd.Index | None = None) -> pd.Series:
        """The row of a level that each fitted area belongs to, or each of some `areas`."""
        cells = self._cells
        for column in level.columns:
            if column not in cells:
                cells[column] = region_of_areas(self._source, column).to_numpy()
        if len(level.columns) > 1:
            labels = list(cells[list(level.columns)].itertuples(index=False, name=None))
        else:
            labels = cells[level.columns[0]] if level.columns else [WHOLE] * len(cells)
        regions = pd.Series(labels, cells.index).rename(None)
        return regions if areas is None else regions.iloc[locate(areas.unique(), regions.index)]

    @cached_property
    def names(self) -> dict[str, dict[str, str]]:
        """For each column that has them, the name of each code."""
        section, found = self._names, self._inputs.value_labels()
        for column, given in section.values.items():
            table = self._source.cells([column, *([given] if isinstance(given, str) else [])])
            if column not in table:
                raise section.error(
                    f"{column!r} is not a column that labels the areas, the regions or the groups."
                    f"{suggestion(column, self._cells.columns)}"
                )
            if isinstance(given, dict):
                found[column] = {code: section.section(column).get(code, str) for code in given}
                continue
            pairs = pd.DataFrame({"code": table.column(column), "name": table.column(given)})
            pairs = pairs.drop_duplicates().map(_text)
            if len(twice := pairs["code"][pairs["code"].duplicated()].unique()):
                raise section.error(
                    f"{given!r} gives more than one name to {column} {listing(twice)}. Spell each "
                    "name one way."
                )
            found[column] = dict(zip(pairs["code"], pairs["name"], strict=True))
        return found


def _safe(name: str) -> str:
    return "".join(letter if letter.isalnum() else "_" for letter in name)
