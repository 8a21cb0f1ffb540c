"""The area statistics to which a sample of units is reduced, and exact draws of them."""

from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.kernels.regression import fitted

# A direction of X whose within-area share of the sum of squares is below this is area-level.
_AREA_LEVEL = 1e-11


class Statistics(NamedTuple):
    """All that the model needs of B samples, with z = [x y] and error scale k.

    `n` and `weight` (A = Σ 1/k²) are (B, areas). `means` (B, areas, q) and the within-area
    cross-products `within` (B, q, q) are weighted by 1/k².
    """

    n: Array
    weight: Array
    means: Array
    within: Array


class Within(NamedTuple):
    """The regression within areas: the root of W_xx, its rank, what is left of y and its df.

    The root is the symmetric one, which unlike the eigenvectors does not jump with rounding.
    """

    root: Array
    rank: Array
    squares: Array
    df: Array


def residual_means(means: Array, beta: Array) -> Array:
    """`ȳ − x̄'β` for each area."""
    return means[:, :, -1] - fitted(means[:, :, :-1], beta)


def within_regression(statistics: Statistics) -> Within:
    """Regress y on X within areas, where area-level covariates have nothing to add."""
    n, weight, means, within = statistics
    total = np.einsum("bii->b", within[:, :-1, :-1]) + np.einsum(
        "ba,bai,bai->b", weight, means[:, :, :-1], means[:, :, :-1]
    )
    values, vectors = np.linalg.eigh(np.nan_to_num(within[:, :-1, :-1]))
    varies = values > _AREA_LEVEL * total[:, None] / values.shape[1]
    scale = np.sqrt(np.where(varies, values, 1.0))
    explained = varies * np.einsum("bij,bi->bj", vectors, within[:, :-1, -1]) / scale
    rank = varies.sum(axis=1)
    squares = within[:, -1, -1] - (explained**2).sum(axis=1)
    df = n.sum(axis=1) - (n > 0).sum(axis=1) - rank
    return Within((vectors * (varies * scale)[:, None, :]) @ vectors.mT, rank, squares, df)


def draw_statistics(
    design: Statistics, theta: Array, count: int, streams: list[np.random.Generator]
) -> tuple[Array, Statistics]:
    """Area effects and statistics for `count` outcomes on the covariates of one sample, at β = 0.

    An area's mean error is `N(0, σ²_e/A)`. Independently of it, the within-area cross-product of X
    and e is `N(0, σ²_e W_xx)`, and the rest of the within sum of squares is `σ²_e χ²` on
    `n − m − rank(W_xx)` degrees of freedom. Prediction errors do not depend on β.
    """
    sd_u, sd_e = np.sqrt(theta)
    n, weight, means, within = (np.repeat(array, count, axis=0) for array in design)
    root, rank, _, df = within_regression(design)

    effects = sd_u * streams[0].standard_normal(n.shape)
    noise = sd_e * streams[1].standard_normal(n.shape) / np.sqrt(np.where(n > 0, weight, 1.0))
    means[:, :, -1] = (n > 0) * (effects + noise)

    along_x = sd_e * streams[2].standard_normal((count, root.shape[1]))
    varying = np.linalg.eigh(root[0]).eigenvectors[:, root.shape[1] - rank[0] :]
    explained = ((along_x @ varying) ** 2).sum(axis=1)
    within[:, -1, :-1] = within[:, :-1, -1] = along_x @ root[0]
    within[:, -1, -1] = explained + sd_e**2 * streams[3].chisquare(df[0], count)
    return effects, Statistics(n, weight, means, within)
