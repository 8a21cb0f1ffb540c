"""The EBLUP and its residuals, in the notation of `covariance`. x, y and z are columns of cells."""

import numpy as np
from scipy.sparse.linalg import splu

from eblup.kernels.batching import Array
from eblup.kernels.regression import invert
from eblup.models.spatial.kernel.covariance import Covariance
from eblup.models.spatial.kernel.matrix import cross


def predict(v: Covariance, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """`β = QX'V⁻¹y`, its covariance `Q = (X'V⁻¹X)⁻¹`, and the EBLUP `Xβ + HV⁻¹(y − Xβ)`."""
    solve = splu(v.m.tocsc()).solve  # a bootstrap's refits then need no dense matrix
    vx = v.r_inverse.apply(v.centring @ x + solve(v.c @ (v.share * x).sum(axis=1))[:, None])
    q = invert(cross(x, vx)[None])[0]
    beta = q @ cross(vx, y)
    beta += q @ cross(vx, y - x @ beta)  # wins back what the normal equations lose to a tiny ψ
    residual = y - x @ beta
    of_area = v.sigma2_u * solve(v.r_inverse.apply(residual).sum(axis=1))[:, None]
    of_time = (v.t @ v.r_inverse).apply(residual - of_area)
    return beta[:, 0], q, (x @ beta + of_area + of_time)[:, :, 0]


def whitened(v: Covariance, z: Array) -> Array:
    """Columns of covariance V, made uncorrelated and of variance 1, yet kept close.

    `z − z̄` is whitened by R, and `√w z̄` by its own covariance, `I + σ²_u √w C⁻¹ √w`.
    """
    mean, root_w = (v.share * z).sum(axis=1), np.sqrt(v.w)[:, None]
    if v.layout.weights is None:
        between = mean / np.sqrt(1 + v.sigma2_u * v.w)[:, None]
    else:
        of_means = np.eye(len(mean)) + v.sigma2_u * root_w * v.invert(v.c) * root_w.T
        between = _inverse_root(of_means) @ (root_w * mean) / np.where(root_w, root_w, 1)
    return np.asarray(_inverse_root(v.r) * v.both_seen @ (z - mean[:, None] + between[:, None]))


def _inverse_root(covariance: Array) -> Array:
    """Standardise, then apply the symmetric inverse root of the correlations."""
    scale = np.sqrt(np.einsum("...ii->...i", covariance))[..., None, :]
    values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
    return np.asarray((vectors / np.sqrt(values)[..., None, :]) @ vectors.mT / scale)
