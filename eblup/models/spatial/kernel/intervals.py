"""Intervals that allow for the error of θ, from the terms of the MSE alone.

Given all the other rows, a row is a Fay-Herriot problem of its own. Its value has some variance A,
which its direct estimate brings down to `g1 + g2 = A B`, where `B = ψ/(A + ψ)`. The interval mixes
that problem's posteriors over A. For some offset c, `A + c` has the scaled inverse χ² distribution
that Jeffreys' prior gives when all ψ are equal, with the spread that the `doubt` implies.

θ̂ also moves what the other rows predict for this one. That is the `borrowed_g3`, and as in the MSE
it counts twice: for that error itself, and because the estimate of A is too low by as much.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from eblup.kernels.batching import Array
from eblup.kernels.mixture import Mixture

_SHARES, _WEIGHTS = (array[:, None] for array in roots_sh_legendre(16))
_ROWS_AT_ONCE = 4096


class Rows(NamedTuple):
    """Each direct estimate less the EBLUP; ψ, infinite without a sample; and terms of `mse`."""

    residual: Array
    psi: Array
    g1: Array
    g2: Array
    g3: Array
    bias: Array
    doubt: Array


def about_estimates(rows: Rows, degrees: int, level: float) -> Array:
    """The limits less the estimates, (2, rows). `degrees` is the rows less the coefficients.

    They are NaN where the normal interval is as good: if every g1 + g2 is known to within 10%, and
    for a row that all but keeps its direct estimate.
    """
    found, leading = np.full((2, len(rows.psi)), np.nan), rows.g1 + rows.g2
    if (rows.doubt > (leading / 10) ** 2).any():
        usable = np.flatnonzero((rows.doubt > 0) & (leading < (1 - 1e-6) * rows.psi))
        for some in np.split(usable, range(_ROWS_AT_ONCE, len(usable), _ROWS_AT_ONCE)):
            mixture = _posterior(Rows(*(array[some] for array in rows)), degrees)
            found[:, some] = np.concatenate(mixture.interval(level))
    return found


def borrowed_g3(rows: Rows) -> Array:
    """g3 less the part that the mixture has, which is due to the weight of the row's own sample."""
    return np.maximum(rows.g3 - rows.doubt / (rows.psi - rows.g1 - rows.g2), 0)


def _posterior(rows: Rows, degrees: int) -> Mixture:
    borrowed, spread = 1 - (rows.g1 + rows.g2) / rows.psi, np.sqrt(2 / degrees)
    added = np.maximum(rows.bias, 0) + 2 * borrowed_g3(rows)
    mode = (rows.g1 + rows.g2) / borrowed + added / borrowed**2
    least = rows.g2 / (1 - rows.g2 / rows.psi)  # what the error of β leaves without any effects
    size = np.sqrt(rows.doubt) / borrowed**2 / spread
    # The nodes are in t, the log of A + c over its mode, which is `size`.
    low = np.log(np.maximum(1 - (mode - least) / size, np.exp(-4 * spread)))
    t = low + (6 * spread - low) * _SHARES
    weights = _WEIGHTS * np.exp(-degrees / 2 * (t + np.expm1(-t)))
    variance = mode + size * np.expm1(t)
    shares = 1 / (1 + variance / rows.psi)
    centre = np.nan_to_num(rows.residual) * (1 - shares / borrowed)
    parts = weights / weights.sum(axis=0), centre, np.sqrt(variance * shares)
    return Mixture(*(part[None] for part in parts))
