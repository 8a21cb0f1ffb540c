"""The solution of estimating equations that come from no likelihood, for a batch of problems."""

from collections.abc import Callable

import numpy as np

from eblup.kernels.batching import Array

# From the parameters (problems, k) of some problems, and those problems' positions, to better
# parameters and their standard errors.
Step = Callable[[Array, Array], tuple[Array, Array]]

_MOST_STEPS = 500


@np.errstate(all="ignore")  # a problem that breaks down gives NaN
def settle(step: Step, start: Array, variances: int, tolerance: float) -> Array:
    """Repeat a step until it moves nothing by more than `tolerance` standard errors.

    The last columns are `variances`, which stay positive. A problem that fails gives NaN. Each step
    is scaled by Aitken's factor, which damps an iteration that swings and hurries one that crawls.
    """
    found, at, active = np.full(start.shape, np.nan), start, np.arange(len(start))
    factor, before = np.ones((len(start), 1)), None
    is_variance = np.arange(start.shape[1]) >= start.shape[1] - variances
    for _ in range(_MOST_STEPS):
        proposed, se = step(at, active)
        move = (proposed - at) / se
        size = np.abs(move).max(axis=1)
        found[active[size <= tolerance]] = proposed[size <= tolerance]
        if before is not None:
            change = before - move
            factor = factor * (np.vecdot(before, change) / np.vecdot(change, change))[:, None]
            factor = np.where(factor > 0, factor.clip(0.05, 3), 1.0)
        least = np.where(is_variance, np.minimum(at, proposed) / 2, -np.inf)
        at = np.maximum(at + factor * (proposed - at), least)
        going = np.isfinite(size) & (size > tolerance)
        at, active, factor, before = at[going], active[going], factor[going], move[going]
        if not len(active):
            break
    return found
