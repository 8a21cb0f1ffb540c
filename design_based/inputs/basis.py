"""An orthonormal basis for the covariates, so that no fit depends on their units or origin."""

from dataclasses import dataclass

import numpy as np

from design_based.errors import InputError, listing
from design_based.inputs.table import Array

# A column is collinear when the earlier ones leave less than this share of its length. Year
# squared keeps about 1e-6 beside year; an exact combination keeps about 1e-16.
_COLLINEAR = 1e-10
# Blocks of this many numbers fit the cache, and are too small for BLAS to split among threads,
# which stall badly when another process is busy.
_BLOCK = 8000


def triangle(matrix: Array) -> Array:
    """The square R of a QR decomposition, so R'R = M'M without squaring the condition number."""
    columns = matrix.shape[1]
    step = max(_BLOCK // columns, 4 * columns)
    if len(matrix) > step:
        # A few blocks at a time go through LAPACK in one call, and are copied within the cache.
        whole = len(matrix) - len(matrix) % step
        spans = (matrix[i : min(i + 8 * step, whole)] for i in range(0, whole, 8 * step))
        blocks = (np.linalg.qr(span.reshape(-1, step, columns), mode="r") for span in spans)
        return triangle(np.vstack([*map(np.concatenate, blocks), matrix[whole:]]))
    if len(matrix) < columns:
        matrix = np.vstack([matrix, np.zeros((columns, columns))])
    place = np.arange(columns)
    return np.where(place[:, None] <= place, np.linalg.qr(matrix, mode="raw")[0].T[:columns], 0.0)


@dataclass(frozen=True, eq=False)
class Basis:
    """`X @ transform` has orthonormal columns. `logdet` is log|X'X|."""

    names: list[str]
    transform: Array
    logdet: float

    @classmethod
    def of(cls, matrix: Array, names: list[str], rows: str) -> "Basis":
        """The basis of a matrix, whose `rows` are described in the error if it is collinear."""
        r = triangle(matrix)
        length, pivot = np.sqrt((r * r).sum(axis=0)), np.abs(r.diagonal())
        for j in (pivot <= _COLLINEAR * length).nonzero()[0]:
            if length[j] == 0:
                raise InputError(
                    f"The term {names[j]!r} is zero in all {rows}, so its coefficient cannot be "
                    "estimated. Drop it, or merge that category with another."
                )
            share = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * length[:j] / length[j]
            others = [names[i] for i in np.flatnonzero(share > 1e-6)]
            raise InputError(
                f"The covariates are collinear in the {rows}: {names[j]!r} is a linear "
                f"combination of {listing(others, 8)}. Drop one of these terms."
            )
        # A positive diagonal makes the basis unique, so seeded draws in it ignore the row order.
        r = r * np.sign(r.diagonal())[:, None]
        return cls(names, np.linalg.inv(r), 2 * float(np.log(pivot).sum()))
