"""The MSE of a spatial model by resampling its own effects and residuals."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import splu

from design_based.errors import InputError
from design_based.inputs.table import Array
from eblup.models.core.fitted import Draws, Simulation

if TYPE_CHECKING:
    from eblup.models.spatial.fitted import FittedSpatial


def resampling(fitted: "FittedSpatial", member: int, seed: int) -> Simulation:
    """The shocks `(I − ρW)û` and the residuals, drawn with replacement (Molina et al. 2009)."""
    shocks, errors = pools(fitted, member)
    streams = np.random.default_rng(seed).spawn(2)

    def draw(span: range) -> Draws:
        shape = len(span), len(fitted.x)
        drawn = streams[0].choice(shocks, shape), streams[1].choice(errors, shape)
        return fitted.refitted(member, *drawn)

    return replace(fitted.simulation(member, seed), draw=draw)


def pools(fitted: "FittedSpatial", member: int) -> tuple[Array, Array]:
    """The sampled areas' shocks and errors, each with mean 0 and variance 1.

    They are `σ²_u (I − ρW')⁻¹ Py` and `ΨPy`, and Py has covariance P.
    """
    v, used, psi = fitted.covariance(member), fitted.in_fit[member], fitted.psi[member]
    v_inverse = (v.r_inverse @ v.k).apply(np.eye(len(used))[:, None])[:, 0]
    vx = v_inverse @ fitted.x
    p = v_inverse - vx @ fitted.q[member] @ vx.T
    r = p @ np.where(used, fitted.y[member] - fitted.x @ fitted.beta[member], 0.0)
    spread = splu(fitted.layout.filter(fitted.theta[member, 1]).T.tocsc()).solve
    noisy = used & (psi > 0)
    return (
        _standardised(spread(r)[used], spread(spread(p).T)[used][:, used]),
        _standardised((psi * r)[noisy], (psi[:, None] * p * psi)[noisy][:, noisy]),
    )


def _standardised(values: Array, covariance: Array) -> Array:
    variances, vectors = np.linalg.eigh(covariance)
    kept = variances > 1e-12 * variances[-1]
    white = vectors[:, kept] @ (values @ vectors[:, kept] / np.sqrt(variances[kept]))
    if not white.std() > 0:
        raise InputError("The residuals are all alike, so use ParametricBootstrap.")
    return np.asarray((white - white.mean()) / white.std())
