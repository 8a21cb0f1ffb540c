"""What calibration does to a Taylor variance, which becomes that of `w (u − x'B)`."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from design_based.inputs.table import Array
from design_based.totals import Stack, Sum, indicator, ratio


class Regression(NamedTuple):
    """The estimates' `slopes` −B, (samples, areas, q), on the PSUs' `totals` of x, (PSUs, q).

    `member` has the sample that each PSU belongs to.
    """

    slopes: Array
    totals: Array
    member: Array

    @classmethod
    def of(cls, slopes: Any, sums: list[Sum], stack: Stack) -> "Regression":
        """From the slopes on some sums, with B from the weights before calibration.

        Each step, from the last back, adds its own x. Unweighted sums do not feel calibration.
        """
        assert stack.calibration is not None
        later: list[tuple[Array, Array, Array]] = []  # each step's x, weights and slopes
        steps = zip(stack.calibration.steps, pairwise(stack.all_stages), strict=True)
        for step, (before, after) in reversed(list(steps)):
            x, undone = step.x, ratio(before, after, 0.0)
            cross = [stack.x_totals(stack.all_stages[-1] * undone * s.weighted, x, s) for s in sums]
            moments = (slopes @ np.vstack(cross)).reshape(stack.count, -1, x.shape[1])
            for other, weights, slope in later:
                moments += slope @ ((other.T * stack.by_pattern(weights * undone)[:, None]) @ x)
            gram = step.gram(stack.by_pattern(before))
            later.append((x, after, -moments @ np.linalg.pinv(gram, rtol=1e-13, hermitian=True)))
        return cls(
            np.concatenate([slope for _, _, slope in later], axis=2),
            np.hstack([stack.x_totals(weights, x) for x, weights, _ in later]),
            stack.members_of_psus,
        )

    @property
    def products(self) -> int:
        """How many it takes to form every PSU's residual for every area."""
        return int(self.slopes.shape[1] * self.totals.size)

    def joined(self, slopes: Any, by_psu: Any) -> tuple[Any, Any]:
        """Slopes and PSU totals with these after them, so that their product is the residuals."""
        count, areas, q = self.slopes.shape

        def in_blocks(rows: Array, members: Array) -> sparse.csr_array:
            """Each row in the columns of its own sample."""
            columns = (members[:, None] * q + np.arange(q)).ravel()
            parts = rows.flatten(), columns, np.arange(0, rows.size + 1, q)
            matrix = sparse.csr_array(parts, shape=(len(members), count * q))
            matrix.eliminate_zeros()
            return matrix

        own = in_blocks(self.slopes, np.arange(count).repeat(areas))
        totals = in_blocks(self.totals, self.member).T.tocsr()
        return sparse.hstack([slopes, own], format="csr"), sparse.vstack([by_psu, totals], "csr")

    def added(
        self, slopes: Any, by_psu: Any, stratum: Array, factor: Array, m: Array
    ) -> tuple[Array, Array]:
        """What it adds to a `sum_of_squares`, `B'var(x)B − 2 B'cov(x, t)`, and to its rounding."""
        x, b, strata = self.totals, self.slopes, indicator(stratum, len(m))
        centred = x - strata @ ((strata.T @ x) * ((m > 1) / m)[:, None])
        centred *= factor[stratum, None]
        cross = (slopes @ (by_psu @ centred)).reshape(b.shape)
        sizes = np.bincount(self.member, minlength=len(b))
        samples = np.split(self.member.argsort(kind="stable"), sizes.cumsum()[:-1])
        covariance = np.array([x.take(rows, 0).T @ centred.take(rows, 0) for rows in samples])
        rounding = 1e-14 * np.vecdot(b**2, self._by_sample(factor[stratum], x**2))
        return ((2 * cross + b @ covariance) * b).sum(axis=2).ravel(), rounding.ravel()

    def along(self, weights: Array) -> Array:
        """What it adds to each estimate's weighted sum over the PSUs."""
        return np.asarray(np.vecdot(self.slopes, self._by_sample(weights, self.totals))).ravel()

    def _by_sample(self, weights: Array, values: Array) -> Array:
        adding = indicator(self.member, len(self.slopes))
        adding.data = weights
        return np.asarray(adding.T @ values)[:, None]
