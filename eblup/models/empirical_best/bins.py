"""The population's units merged into bins of nearly the same prediction."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from design_based.inputs.streamed import condensed
from design_based.inputs.table import Array
from eblup.models.core.census import Census, linear, merged

# A bin spans this many σ_e. Standing in for its units by a normal distribution with their mean
# and variance then moves a probability by about 1e-4 at most (its third-order Taylor term).
_WIDTH = 0.25
# Whole household sizes up to this one fall in classes of their own.
_CLASSES = 64


@dataclass(frozen=True, eq=False)
class Bins:
    """The units of each area, merged where their `x'β` nearly agree, in the order of `sort_key`.

    A bin has `count` units, of h persons each; `weight` is `Σ h` and `squares` is `Σ h²`. Its
    `x'β` have the mean `location` and the variance `spread`. In coordinates in which the error of
    β̂ is standard normal, its x have the mean `x` and variances that add up to `scatter`.
    """

    area: Array
    count: Array
    weight: Array
    squares: Array
    location: Array
    spread: Array
    x: Array
    scatter: Array

    @classmethod
    def of(
        cls, census: Census, beta: Array, root: Array, sigma_e: float, areas: Array, by_size: bool
    ) -> "Bins":
        """The bins of the marked `areas`. If `by_size`, a bin's households are of one size."""
        width = _WIDTH * sigma_e

        def frames() -> Iterator[pd.DataFrame]:
            for block in census.blocks():
                ones = np.ones(len(block.area))
                persons = ones if block.persons is None else block.persons
                weight, position = block.weighted(ones), linear(block.x, beta) / width
                step, x = np.floor(position), np.einsum("np,pq->qn", block.x, root)
                kind = _size_class(persons) if by_size else 0 * ones
                within = position - step
                sums = [1 / persons, ones, persons, within, within**2, (x**2).sum(axis=0), *x]
                yield pd.DataFrame(
                    np.array([block.area, kind, step, *(weight * s for s in sums)]).T
                )

        found = condensed(frames(), lambda frame: merged(frame, 3)).to_numpy()
        found = found[areas[found[:, 0].astype(np.intp)]]
        area, _, step, count, weight, squares = found[:, :6].T
        means = found[:, 6:] / weight[:, None]
        (within, second, length), x = means[:, :3].T, means[:, 3:]
        return cls(
            area.astype(np.intp),
            count,
            weight,
            squares,
            (step + within) * width,
            np.maximum(second - within**2, 0) * width**2,
            x,
            np.maximum(length - (x**2).sum(axis=1), 0),
        )


def sort_key(area: Array, persons: Array, location: Array) -> Array:
    """By area, household size and `x'β`: complex numbers sort by their real part first."""
    return area * 2.0**17 + _size_class(persons) + 1j * location


def _size_class(persons: Array) -> Array:
    return np.rint(_CLASSES * np.log(persons))
