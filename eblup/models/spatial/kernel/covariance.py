"""The covariance of the spatial and spatio-temporal models at one θ.

`likelihood` has the notation. The time effects have covariance T, so `R = T + Ψ`, and all effects
together have `H = T + σ²_u Z C⁻¹ Z'`. A cell with no sample has ψ = ∞, and zeros in R⁻¹ and V⁻¹.

    K = I − σ²_u Z M⁻¹ Z'R⁻¹    what predicting the area effects leaves of a residual
    L = I − TR⁻¹                what predicting the time effects leaves of that
    V⁻¹ = R⁻¹K                  E = I − HV⁻¹ = LK

K is computed as `Kz = (z − z̄) + Z M⁻¹C z̄`, which loses no digits for a tiny ψ.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from eblup.kernels.batching import Array
from eblup.models.spatial.kernel.layout import Layout, floored
from eblup.models.spatial.kernel.matrix import Matrix


class Covariance:
    """The matrices of areas × areas are made on demand, since a prediction needs none."""

    def __init__(self, layout: Layout, psi: Array, theta: Array) -> None:
        self.layout, self.theta, self.sigma2_u = layout, theta, theta[0]
        psi, identity = layout.cells(floored(psi), np.inf), np.eye(layout.shape[1])
        seen = np.isfinite(psi)
        self.both_seen = seen[:, :, None] & seen[:, None]
        t = 0 * identity if layout.times is None else theta[2] * theta[3] ** layout.lags
        self.r = t * self.both_seen + layout.error_covariances(np.where(seen, psi, 1.0), seen)
        r_inverse = np.linalg.inv(self.r) * self.both_seen
        self.t, self.r_inverse = Matrix(t[None]), Matrix(r_inverse)
        self.l = Matrix(identity - t @ r_inverse)
        self.w = r_inverse.sum(axis=(1, 2))
        # An area's mean z̄ gives each period this share, and `centring` takes z to z − z̄.
        self.share = r_inverse.sum(axis=2)[:, :, None] / np.where(self.w, self.w, 1)[:, None, None]
        self.centring = identity - self.share.mT
        (linear, square), rho = layout.polynomial, theta[1]
        self.c = sparse.eye_array(len(psi)) + rho * linear + rho**2 * square
        self.c_rho, self.c_rho_rho = linear + 2 * rho * square, 2 * square
        self.m = self.c + sparse.diags_array(theta[0] * self.w)

    def between(self, core: Array, right: Array | float = 1.0) -> Matrix:
        """`Z core Z'`, with its columns multiplied by `right`."""
        ones = np.ones_like(self.share)
        if sparse.issparse(core):  # independent areas have no links
            return Matrix(core.diagonal()[:, None, None] * ones * (ones * right).mT)
        return Matrix(0 * self.r, ((ones, core, ones * right),))

    @cached_property
    def k(self) -> Matrix:
        means = self.between((self.c @ self.m_inverse).T, self.share)
        return Matrix(self.centring + means.blocks, means.links)

    @cached_property
    def m_inverse(self) -> Array:
        return self.invert(self.m)

    def invert(self, matrix: sparse.sparray) -> Array:
        """M⁻¹ or C⁻¹. From one triangle, LAPACK takes under half the time of a general inverse."""
        if self.layout.weights is None:
            return sparse.diags_array(1 / matrix.diagonal())
        factor = lapack.dpotrf(matrix.toarray(order="F"), overwrite_a=True)[0]
        half = lapack.dpotri(factor, overwrite_c=True)[0]
        half[np.diag_indices_from(half)] /= 2
        return np.add(half, half.T, order="C")
