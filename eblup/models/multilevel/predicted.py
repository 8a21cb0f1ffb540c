"""What a multilevel model predicts: the rest of a finite population, or the rows of a table."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from design_based.inputs.table import Array
from eblup.models.core.explained import Explained
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel.normals import balanced
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.prediction import POOLED, Bins, Predictor, Totals
from eblup.models.multilevel.kernel.projection import Projection
from eblup.models.multilevel.observed import Observed

_VALUES_AT_ONCE = 2**16


class Predicted(ABC):
    """Each row of the result is a `known` total and one that is predicted, over its `size`.

    `predicted` is the size that has to be predicted, and `area` gives each sampled row its row of
    the result. If it is `counted`, a total is of actual outcomes, and else of their means.
    """

    size: Array
    known: Array
    predicted: Array
    area: Array
    counted: bool
    columns: dict[str, Array]
    flags: dict[str, Array]

    @abstractmethod
    def bins(self, data: Data, fit: Conditional) -> Bins:
        """What has to be predicted. Its `columns` hold the effects' levels, old or new."""

    @abstractmethod
    def observed(self, data: Data, fit: Conditional) -> Observed:
        """The sample as one observation for each sampled row of the result."""

    @abstractmethod
    def summaries(
        self, data: Data, fit: Conditional, random: np.random.Generator
    ) -> dict[str, Array]:
        """What the diagnostics read besides the residuals of those observations."""

    def explained(self, data: Data, fit: Conditional) -> Explained | None:
        """What `Fitted.explained` gives."""
        return None


class Target:
    """The predicted totals, as a function of β and of the effects that they have."""

    def __init__(self, data: Data, predicted: Predicted, conditional: Conditional) -> None:
        bins, self.counted = predicted.bins(data, conditional), predicted.counted
        self.levels, self.inner = [effect.levels for effect in data.effects], data.inner
        self.ids = [np.unique(ids[ids != POOLED]) for ids in bins.columns.T]
        starts = np.cumsum([0, *map(len, self.ids)])
        rows = (
            start + np.searchsorted(ids, own)
            for start, ids, own in zip(starts, self.ids, bins.columns.T, strict=False)
        )
        columns = np.where(bins.columns == POOLED, POOLED, np.column_stack(list(rows)))
        self.predictor = Predictor(data.family, bins._replace(columns=columns), len(predicted.size))
        self._nesting = conditional.nesting

    @cached_property
    def projection(self) -> Projection:
        levels = np.concatenate([*self.ids, [POOLED]])[self.predictor.bins.columns]
        return Projection(self.predictor, levels, self._nesting)

    def projects(self, conditional: Conditional) -> bool:
        """Whether quadrature can take the place of draws."""
        return conditional.information.factor.exact and self.projection.applies

    def draw(
        self, conditional: Conditional, random: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """β and the effects, from their posterior or, without a sample, from their prior."""
        seen = [ids[ids < levels] for ids, levels in zip(self.ids, self.levels, strict=True)]
        beta, outer, inner = conditional.draw(random, count, seen[self.inner])
        parts = []
        for k, (ids, own) in enumerate(zip(self.ids, seen, strict=True)):
            parts.append(inner if k == self.inner else outer[conditional.nesting.starts[k] + own])
            parts.append(conditional.theta[k] * balanced(random, len(ids) - len(own), count))
        return beta, np.vstack(parts)

    def expected(self, theta: Array, beta: Array, effects: Array) -> Iterator[Totals]:
        """`Predictor.expected`, for so few draws at a time that they stay in the cache."""
        step = max(_VALUES_AT_ONCE // len(self.predictor.size), 16)
        for span in (slice(i, i + step) for i in range(0, beta.shape[1], step)):
            yield self.predictor.expected(theta, beta[:, span], effects[:, span])

    def drawn(self, random: np.random.Generator, expected: Totals) -> Array:
        """The totals themselves."""
        return self.predictor.drawn(random, expected) if self.counted else expected.first

    def mean(self, conditional: Conditional, random: np.random.Generator, count: int) -> Array:
        """The expected totals: by quadrature, or else from so many draws.

        For a linear link one mirrored pair of draws is exact.
        """
        if self.predictor.family.link.linear:
            count = 2
        elif self.projects(conditional):
            found = self.projection.at(conditional)
            if np.isfinite(found.totals.first).all():
                return found.totals.first @ found.weights
        parts = self.expected(conditional.theta, *self.draw(conditional, random, count))
        return np.sum([part.first.sum(axis=1) for part in parts], axis=0) / count
