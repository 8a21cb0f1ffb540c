"""The population's units, with all that sets their distribution and their poverty line."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design_based.indicators import Line, own_lines
from design_based.inputs.table import Array
from design_based.rows.held import HeldRows, Result
from eblup.models.core.census import Block, Census
from eblup.models.core.error_variance import VarianceModel
from eblup.models.empirical_best.psus import Psus


class Rows(NamedTuple):
    """A block with each row's `level`, its poverty `line` and the terms z of its error variance.

    `psu` is its place among all the population's PSUs, if they are labelled.
    """

    block: Block
    level: Array
    line: Line
    z: Array
    psu: Array | None


@dataclass(frozen=True, eq=False)
class Units:
    """`line` is the poverty line, or the name of its column.

    The units that share their effects make a level. The first levels are the areas, and hold the
    units that are not known to lie in a sampled PSU. The sampled PSUs follow.
    """

    census: Census
    line: float | str
    psus: Psus | None
    variance: VarianceModel | None

    @cached_property
    def home(self) -> Array:
        """The area of each level."""
        areas = np.arange(len(self.census.persons))
        return areas if self.psus is None else np.concatenate([areas, self.psus.home])

    def each(self, function: Callable[[Rows], Result]) -> Iterator[Result]:
        """A function of all the rows, a block at a time as `Census` gives them."""
        psus, variance, column = self.psus, self.variance, self.line
        levels = None if psus is None else psus.levels
        columns = [
            *(levels.effect.columns if levels else ()),
            *(variance.columns if variance else ()),
        ]
        columns += [column] if isinstance(column, str) else []

        def read(part: HeldRows) -> list[Array]:
            found = [levels.of(part)] if levels else []
            found += [own_lines(part.table, column)] if isinstance(column, str) else []
            return [*found, *(variance.z(part.table).T if variance else ())]

        def of_block(block: Block) -> Result:
            extra, level, psu = list(block.extra), block.area, None
            if psus is not None and psus.sampled is not None:
                psu = extra.pop(0)
                own = psus.sampled.take(psu)
                level = np.where(own < 0, level, own + len(self.census.persons))
            line = extra.pop(0) if isinstance(column, str) else column
            z = np.reshape(extra, (len(extra), len(level))).T
            return function(Rows(block, level, line, z, psu))

        return self.census.each(of_block, columns, read)
