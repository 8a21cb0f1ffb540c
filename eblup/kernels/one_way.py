"""The likelihood of a model with one effect, which is that of both basic models.

An area's mean z̄ of z = [x y] has the variance `v/weight`, where `v = noise + weight · λ`. With W
the cross-products within areas,

    log|V| = Σ log v + constant,    Z'V⁻¹Z = W + Σ (weight/v) z̄ z̄'.

It runs on the arrays that it is given: JAX's in a fit, which differentiates it, and NumPy's where
only its values are needed and a compilation would cost more than it saves.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_CHUNK_AREAS = 8192
_MOST_PRODUCTS = 2**19


class Products(NamedTuple):
    """The lower triangle of each area's `z̄ z̄'`, (..., pairs, areas).

    A sum over areas, and each of its derivatives, is then one product of a vector and a matrix.
    """

    pairs: Any

    @classmethod
    def of(cls, z: Any) -> "Products":
        """From z̄ as (..., q, areas)."""
        rows, columns, _ = _triangle(z.shape[-2])
        return cls(z[..., rows, :] * z[..., columns, :])


def one_way(ratio: Any, weight: Any, noise: Any, z: Any, within: Any) -> tuple[Any, Any]:
    """log|V| and Z'V⁻¹Z at λ. An area with no sample has a weight of 0 and a noise of 1.

    z is (q, areas), or its `Products`. With those, NumPy's arrays may have axes before the areas.
    """
    if isinstance(z, jax.Array) and len(weight) > _CHUNK_AREAS:
        logs, cross = _in_blocks(ratio, weight, jnp.broadcast_to(noise, weight.shape), z)
        return logs, within + cross
    v = noise + weight * ratio
    return sum_of_logs(v), within + _cross_products(z, weight / v)


def sum_of_logs(values: Any) -> Any:
    """`Σ log`. JAX's logs are slow, so there one serves four values, which lie within 10^±75."""
    if isinstance(values, np.ndarray):
        return np.log(values).sum(axis=-1)
    a, b, c, d = jnp.pad(values, (0, -len(values) % 4), constant_values=1).reshape(4, -1)
    return jnp.log(a * b * (c * d)).sum()


def with_products(z: jax.Array) -> Any:
    """z (q, areas) as its `Products`, unless they would be too many."""
    return z if z.size * len(z) > _MOST_PRODUCTS else Products.of(z)


def along(function: Callable[[jax.Array], jax.Array], grid: jax.Array, z: Any) -> jax.Array:
    """A function on a grid: at once if z came as products, and else a point at a time."""
    return jax.vmap(function)(grid) if isinstance(z, Products) else jax.lax.map(function, grid)


def _cross_products(z: Any, weights: Any) -> Any:
    """`Σ w z̄ z̄'`."""
    if isinstance(z, Products):
        # XLA would copy the transpose at every step.
        sums = z.pairs @ weights if weights.ndim == 1 else weights @ z.pairs.mT
        return sums[..., _triangle(math.isqrt(2 * sums.shape[-1]))[2]]
    return (z * weights) @ z.T


def _in_blocks(ratio: Any, *by_area: jax.Array) -> tuple[Any, Any]:
    """`one_way` for many areas, of whose arrays each of JAX's derivatives would hold a copy."""

    def block(start: jax.Array) -> tuple[Any, Any]:
        parts = (jax.lax.dynamic_slice_in_dim(a, start, _CHUNK_AREAS, -1) for a in by_area)
        weight, noise, z = parts
        return one_way(ratio, weight, noise, z, 0.0)

    logs, cross = jax.lax.map(block, np.arange(0, len(by_area[0]), _CHUNK_AREAS))
    return logs.sum(), cross.sum(axis=0)


@cache
def _triangle(size: int) -> tuple[Any, Any, Any]:
    """The rows and columns of a lower triangle, and each entry's place in it or in its mirror."""
    rows, columns = np.tril_indices(size)
    place = np.zeros((size, size), dtype=int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place
