"""Standard normal draws that are balanced, and given a skewness."""

import numpy as np
from scipy.special import ndtri

from eblup.kernels.batching import Array

MOST_SKEW = 1.2  # beyond this, no expansion in it holds


def balanced(random: np.random.Generator, rows: int, count: int) -> Array:
    """Standard normal draws in mirrored pairs. A row has one from each slice of probability."""
    half = count // 2
    slices = random.permuted(np.broadcast_to(np.arange(half, dtype=float), (rows, half)), axis=1)
    signed = random.uniform(-1, 1, (rows, half))
    draws = np.copysign(ndtri((slices + 1 - np.abs(signed)) / max(count, 1)), signed)
    return np.hstack([draws, -draws, random.standard_normal((rows, count % 2))])


def skewed(z: Array, skewness: Array) -> Array:
    """Standard normal draws given a skewness, by Wilson and Hilferty's cube. Mean 0, variance 1."""
    a, scale = _cube(skewness)
    return (z * (1 + a * z * (1 + a * z / 3)) - a) / scale


def unskewed(values: Array, skewness: Array) -> Array:
    """The inverse of that."""
    a, scale = _cube(skewness)
    plain = values * scale + a
    root = np.cbrt(1 + 3 * a * plain)
    return 3 * plain / (1 + root * (1 + root))


def _cube(skewness: Array) -> tuple[Array, Array]:
    a = np.clip(skewness, -MOST_SKEW, MOST_SKEW) / 6
    return a, np.sqrt(1 + a**2 * (4 + 5 / 3 * a**2))
