"""What is asked of an empirical best prediction, and of which units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from design_based.indicators import Indicator, Line
from design_based.inputs.labels import _text
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from eblup.models.empirical_best.units import Units

# An indicator's position, and a level's. The first level is that of the areas.
Key = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Question:
    """What is asked, and of which units, whatever the transform.

    The population's units are `predicted` in the marked areas. The sample's count for themselves
    in the areas marked `apart`: there the population does not hold them, or holds nothing else.
    `weights` are those that the fit gives to the units, and `design_weights` the direct estimate.
    `line` is the sampled units'. With a `median_share`, a bootstrap estimates it again.
    """

    indicators: Sequence[Indicator]
    levels: Sequence[Regions]
    line: Line
    median_share: float | None
    units: Units
    area: Array
    y: Array
    persons: Array
    weights: Array
    design_weights: Array
    n: Array
    predicted: Array
    apart: Array
    draws: int
    seed: int

    @property
    def additive(self) -> dict[int, Indicator]:
        return {i: one for i, one in enumerate(self.indicators) if one.additive}

    @property
    def simulated(self) -> dict[int, Indicator]:
        return {i: one for i, one in enumerate(self.indicators) if not one.additive}

    @cached_property
    def sizes(self) -> Array:
        """The persons of each area."""
        return self.units.census.persons * self.predicted + self.observed(1.0)

    @cached_property
    def ranks(self) -> list[Array]:
        """At each level, each label's turn for random draws, whatever its type or position."""
        texts = ([str(_text(label)) for label in level.labels] for level in self.levels)
        return [np.argsort(np.lexsort((own, list(map(len, own))))) for own in texts]

    def direct(self, key: Key, weights: Array) -> Array:
        """An indicator of the sampled units."""
        indicator, regions = self.indicators[key[0]], self.levels[key[1]]
        codes, count = regions.codes[self.area], len(regions.labels)
        return indicator.by_group(self.y, weights, codes, count, self.line)

    def observed(self, values: Array | float) -> Array:
        """What the sampled units that count for themselves add to each area's total."""
        return np.bincount(self.area, self.persons * values, len(self.apart)) * self.apart
