"""The population's units merged into bins of nearly the same prediction."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from design_based.indicators import Line
from design_based.inputs.streamed import condensed
from design_based.inputs.table import Array
from eblup.models.core.census import added_up, linear, merged, summed
from eblup.models.empirical_best.fits import IncomeFit
from eblup.models.empirical_best.units import Rows, Units

# A bin spans this many σ_e. Standing in for its units by a normal distribution with their mean
# and variance then moves a probability by about 1e-4 at most (its third-order Taylor term).
_WIDTH = 0.25
# The sampled PSUs are many, and each is a small part of its area, so their bins are wider.
_IN_A_PSU = 4
# Whole household sizes up to this one fall in classes of their own.
_CLASSES = 64
# A class of log k² and of the line's logarithm. Both leave errors of the second order.
_OF_VARIANCE, _OF_LINE = 0.25, 0.04


@dataclass(frozen=True, eq=False)
class Bins:
    """The units of each level, merged where their `x'β` nearly agree, in the order of `sort_key`.

    A bin has `count` units, of h persons each; `weight` is `Σ h` and `squares` is `Σ h²`. Its
    `x'β` have the mean `location` and the variance `spread`. In coordinates in which the error of
    β̂ is standard normal, its x have the mean `x` and variances that add up to `scatter`. Its units
    have nearly the same error variance and poverty line, and `z` and `line` are their means.
    """

    area: Array
    level: Array
    count: Array
    weight: Array
    squares: Array
    location: Array
    spread: Array
    x: Array
    scatter: Array
    z: Array
    line: Line

    @classmethod
    def of(
        cls, units: Units, fit: IncomeFit, areas: Array, by_size: bool, others: "Unsampled | None"
    ) -> "Bins":
        """The bins of the marked `areas`. If `by_size`, a bin's households are of one size.

        The same pass over the census counts the `others`.
        """
        root, has_lines = fit.to_user @ fit.root, isinstance(units.line, str)
        keys = 3 + (fit.variance is not None) + has_lines

        def widths(level: Array, classes: Array) -> Array | float:
            width = _WIDTH * fit.deviations[2]
            if units.psus is not None:
                width = np.where(level < len(areas), width, _IN_A_PSU * width)
            if fit.variance is not None:
                width = width * np.exp(classes[0] * _OF_VARIANCE / 2).clip(min=0.25)
            return width

        def binned(rows: Rows) -> tuple[pd.DataFrame, Any]:
            block, level, line, z, _ = rows
            ones = np.ones(len(level))
            persons = ones if block.persons is None else block.persons
            logs = [np.log(fit.relative(z)) / _OF_VARIANCE] if fit.variance else []
            classes = np.rint(logs + ([np.log(line) / _OF_LINE] if has_lines else []))
            weight = block.weighted(ones)
            position = linear(block.x, fit.beta) / widths(level, classes)
            step, x = np.floor(position), np.einsum("np,pq->qn", block.x, root)
            kind = _size_class(persons) if by_size else 0 * ones
            within = position - step
            sums = [1 / persons, ones, persons, within, within**2, (x**2).sum(axis=0), *x, *z.T]
            sums += [line] * has_lines  # type: ignore[list-item]
            frame = added_up([level, kind, step, *classes], (weight * s for s in sums))
            return frame, others and others.of(rows)

        def frames() -> Iterator[pd.DataFrame]:
            for frame, counted in units.each(binned):
                if others is not None:
                    others.add(*counted)
                yield frame

        found = condensed(frames(), lambda frame: merged(frame, keys)).to_numpy()
        found = found[areas[units.home[found[:, 0].astype(np.intp)]]]
        level, step = found[:, 0].astype(np.intp), found[:, 2]
        width = widths(level, found[:, 3:keys].T)
        count, weight, squares = found[:, keys : keys + 3].T
        means = found[:, keys + 3 :] / weight[:, None]
        moments, x, z, lines = np.split(means, [3, 3 + len(root), means.shape[1] - has_lines], 1)
        within, second, length = moments.T
        return cls(
            units.home[level],
            level,
            count,
            weight,
            squares,
            (step + within) * width,
            np.maximum(second - within**2, 0) * width**2,
            x,
            np.maximum(length - (x**2).sum(axis=1), 0),
            z,
            lines[:, 0] if isinstance(units.line, str) else units.line,
        )


class Unsampled:
    """The persons of each labelled PSU that has no sample, with the moments of their t and line."""

    def __init__(self, count: int, fit: IncomeFit) -> None:
        self._sums, self._fit = np.zeros((5, count)), fit

    def of(self, rows: Rows) -> tuple[Array, Array]:
        """The PSUs of a block, and what it adds to their sums."""
        assert rows.psu is not None
        block = rows.block
        persons = block.weighted(1.0 * (rows.level == block.area))
        m = linear(block.x, self._fit.beta)
        values = 1.0, m, m**2, self._fit.relative(rows.z), rows.line
        return summed(rows.psu, *(persons * own for own in values))

    def add(self, psus: Array, sums: Array) -> None:
        """Take in what `of` found."""
        self._sums[:, psus] += sums

    def moments(self) -> tuple[Array, Array, Array, Array]:
        """The persons, the mean `x'β`, the deviation of t given the effects, and the line."""
        persons = self._sums[0]
        m, second, relative, line = self._sums[1:] / np.where(persons > 0, persons, np.nan)
        variance = np.maximum(second - m**2, 0) + self._fit.deviations[2] ** 2 * relative
        return persons, m, np.sqrt(variance), line


def sort_key(level: Array, persons: Array, location: Array) -> Array:
    """By level, household size and `x'β`: complex numbers sort by their real part first."""
    return level * 2.0**17 + _size_class(persons) + 1j * location


def _size_class(persons: Array) -> Array:
    return np.rint(_CLASSES * np.log(persons))
