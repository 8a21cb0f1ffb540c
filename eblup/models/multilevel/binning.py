"""Units merged into bins of nearly one prediction, and the sample taken out of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from design_based.inputs.table import Array
from design_based.totals import ratio
from eblup.models.core.census import added_up
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel.prediction import Bins

# A bin spans this much of η, and of its standard error. A normal distribution with the mean and
# variance of its units' η stands in for them.
_WIDTH = 0.75


class Binning(NamedTuple):
    """Bins for an estimate of β whose covariance has this `root`.

    A frame's first `keys` columns are the area, the step of η, that of its standard error, and the
    effects' ids. The sums of the size, its squares, η², the units and x follow.
    """

    data: Data
    beta: Array
    root: Array
    keys: int

    def frame(
        self, area: Array, ids: list[Array], x: Array, units: Array, size: Array, squares: Array
    ) -> pd.DataFrame:
        """The bins of some units. Under a linear link only the mean x matters, so η has one step.

        The `size` is that of the `units` times their loading, and x is not divided by it.
        """
        step = kind = second = np.zeros(len(area))
        if not self.data.family.link.linear:
            eta, moves = x @ self.beta, self.root.T @ x.T
            error = np.einsum("pn,pn->n", moves, moves)
            step, kind = np.floor(eta / _WIDTH), np.floor(np.sqrt(error) / _WIDTH)
            second = size * (eta**2 + error)
        sums = x.T if (units == 1).all() else x.T * units
        return added_up([area, step, kind, *ids], [size, squares, second, units, *sums])

    def less(self, whole: pd.DataFrame, seen: pd.DataFrame, predicted: Array) -> Bins:
        """The population's bins without the sample's, to hold so many `predicted` units by area.

        `squares` is per unit of size.
        """
        keys, (every, taken) = self.keys, (frame.to_numpy().T for frame in (whole, seen))
        sums = np.block([[every[keys:], 0 * taken[keys:]], [0 * every[keys:], taken[keys:]]])
        both = added_up(list(np.hstack([every[:keys], taken[:keys]])), sums).to_numpy()
        both = both[both[:, keys] > 0]
        area, ids = both[:, 0].astype(np.intp), both[:, 3:keys].astype(np.intp)
        every, taken = np.split(both[:, keys:], 2, axis=1)
        left = every - taken
        size = np.where(left[:, 0] > 1e-9 * every[:, 0], left[:, 0], 0.0)
        # Where the sample's units are not quite the population's, what is left may have no meaning.
        place = ratio(left[:, 4:] @ self.beta, size) / _WIDTH - both[:, 1]
        sound = np.abs(place - 0.5) < 0.5 + 1e-6
        if self.data.family.link.linear:
            sound = (size > 0) & (left[:, [1, 3]] > 0).all(axis=1)
        means = np.where(sound[:, None], left, every)
        second, x = means[:, 2] / means[:, 0], means[:, 4:] / means[:, :1]
        spread = np.maximum(second - (x @ self.beta) ** 2 - ((x @ self.root) ** 2).sum(axis=1), 0)
        size = np.where(np.bincount(area, size)[area] > 0, size, every[:, 0])
        # In such an area too many or too few are left.
        size *= predicted[area] / np.bincount(area, size * means[:, 3] / means[:, 0])[area]
        # A sample's cells of counts are not the census's, so their squares cannot be taken off.
        alike = every if self.data.family.counts else means
        return Bins(area, size, alike[:, 1] / alike[:, 0], x, spread, ids, 0.0 * ids)
