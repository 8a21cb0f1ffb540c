"""What a multilevel model predicts: the rest of a finite population, or the rows of a table."""

from abc import ABC, abstractmethod

import numpy as np

from design_based.inputs.table import Array
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel.posterior import Conditional, balanced
from eblup.models.multilevel.kernel.prediction import POOLED, Bins, Predictor, Totals

_VALUES_AT_ONCE = 2**20


class Predicted(ABC):
    """Each row of the result is a `known` total and one that is `predicted`, over its `size`.

    `predicted` is the size that has to be predicted. `area` gives each sampled row its row of the
    result, and `means` are those rows' means of the formula's columns. If it is `counted`, a total
    is of actual outcomes, and else of their expected values.
    """

    size: Array
    known: Array
    predicted: Array
    area: Array
    means: Array
    counted: bool
    columns: dict[str, Array]
    flags: dict[str, Array]

    @abstractmethod
    def bins(self, data: Data, fit: Conditional) -> Bins:
        """What has to be predicted. Its `columns` hold the effects' levels, or new ones after them."""

    @abstractmethod
    def summaries(self, data: Data, fit: Conditional, random: np.random.Generator) -> dict[str, Array]:
        """What the diagnostics read besides the areas' residuals."""


