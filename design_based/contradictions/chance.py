"""Whether a difference is more than the draw of the PSUs can explain."""

import numpy as np

from design_based.inputs.table import Array


def margin(terms: Array, psu: Array, risk: float) -> float:
    """The error of `Σ terms` that is passed with probability `risk`, when PSUs are drawn at random.

    Strata and corrections are left out, so it errs on the large side. One PSU shows no error.
    """
    from scipy.special import stdtrit

    totals = np.bincount(psu, terms)[np.bincount(psu) > 0]
    if len(totals) < 2:
        return np.inf
    return float(stdtrit(len(totals) - 1, 1 - risk / 2) * np.sqrt(len(totals) * totals.var(ddof=1)))
