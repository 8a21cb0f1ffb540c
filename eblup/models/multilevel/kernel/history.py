"""The modes that were found so far, from which the next search starts."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from eblup.kernels.batching import Array

Found = TypeVar("Found")

_NEAREST = 12
_RIDGE = 1e-3


@dataclass(eq=False)
class History(Generic[Found]):
    """Values of θ with the vectors that solve them. So many of the latest are `kept` whole."""

    kept: int
    _thetas: list[Array] = field(default_factory=list)
    _solutions: list[Array] = field(default_factory=list)
    _latest: dict[bytes, Found] = field(default_factory=dict)

    def add(self, theta: Array, solution: Array, found: Found) -> None:
        self._thetas.append(theta)
        self._solutions.append(solution)
        self._latest.pop(theta.tobytes(), None)
        self._latest[theta.tobytes()] = found
        if len(self._latest) > self.kept:
            del self._latest[next(iter(self._latest))]

    def known(self, theta: Array) -> Found | None:
        return self._latest.get(theta.tobytes())

    def guess(self, theta: Array) -> Array | None:
        """From a quadratic through the nearest solutions, shrunk where they say little."""
        if not self._thetas:
            return None
        thetas = np.array(self._thetas[::-1])
        near = np.argsort(((thetas - theta) ** 2).sum(axis=1), kind="stable")[:_NEAREST]
        solutions = [self._solutions[-1 - i] for i in near]
        gaps = np.vstack([thetas[near[1:]], theta]) - thetas[near[0]]
        products = gaps @ gaps.T
        if not products[-1, -1] > 0 or len(near) == 1:
            return solutions[0]
        # Far solutions count for less, since the quadratic holds less well there.
        kernel, lengths = products + products**2, products.diagonal()
        doubt = _RIDGE * lengths[-1] + 30 * lengths[:-1] ** 3
        shares = np.linalg.solve(kernel[:-1, :-1] + np.diag(doubt), kernel[-1, :-1])
        return np.append(1 - shares.sum(), shares) @ solutions

    def copy(self, whole: bool) -> "History[Found]":
        """One that grows apart from this. Unless it is `whole`, it has only the vectors."""
        latest = self._latest.copy() if whole else {}
        return History(self.kept, self._thetas.copy(), self._solutions.copy(), latest)
