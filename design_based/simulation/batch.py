"""A batch of a study's samples, on which its estimators share their work."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from design_based.inputs.table import Array
from design_based.totals import Result, Stack, Sum


class Batch(Stack):
    """Each estimator names sums of its own, but most hold the same numbers, and are added once."""

    def cells(self, cell: Array, size: int) -> Array:
        own = self._of_rows(cell)
        return self.once(("cells", id(own), size), lambda _: self.member * size + own)

    def by_psu(self, statistic: Sum) -> sparse.csr_array:
        return self.shared(("by_psu", *_contents(statistic)), partial(super().by_psu, statistic))

    def terms(self, statistic: Sum) -> tuple[Array, Array]:
        terms = self.weights if statistic.weighted else self.frequencies
        for factor in statistic.factors:
            terms = terms * self._of_rows(factor)
        return terms, self.cells(statistic.cell, statistic.size)

    def shared(self, key: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
        own = (id(self._of_rows(part)) if isinstance(part, np.ndarray) else part for part in key)
        return cast(Result, self.once(tuple(own), lambda _: compute()))

    def _compute(self, statistic: Sum) -> Array:
        totals = self.shared(
            ("totals", *_contents(statistic)), partial(super()._compute, statistic)
        )
        return totals.copy()  # a user's estimator may change its totals in place

    def _of_rows(self, values: Array) -> Array:
        """A column of the census on the batch's rows. Equal columns give the same object."""

        def find(_: Stack) -> tuple[Array, Array]:
            own = values[self.unit]
            alike = self.once((own.dtype, own[::997].tobytes()), lambda _: [])
            same = next((other for other in alike if np.array_equal(own, other)), None)
            if same is None:
                alike.append(same := own)
            return same, values  # kept, so that no other array can take its id

        return self.once(("rows", id(values)), find)[0]


def _contents(statistic: Sum) -> tuple[Any, ...]:
    return statistic.size, statistic.weighted, statistic.cell, *statistic.factors
