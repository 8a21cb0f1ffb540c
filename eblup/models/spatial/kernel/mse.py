"""The EBLUP's `mse = g1 + g2 + 2 g3 + bias`, in the notation of `covariance`.

With H_i for ∂H/∂θ_i, `P = V⁻¹ − V⁻¹XQX'V⁻¹` and `F = E − EXQX'V⁻¹`, the terms are the diagonals of

    g1 = EH = LT + σ²_u E H_σ L'   g2 = EXQX'E'
    g3 = Σ J_ij F H_i P H_j F'     where J⁻¹_ij = ½ tr(P H_i P H_j)
    bias = −Σ b_i E H_i E'         where b_i = −½ Σ J_ij tr(QX'V⁻¹ H_j V⁻¹X) for ML, 0 for REML

Singh, Shukla and Kundu (2005), who have no time effects, take `short_g3 = Σ J_ij E H_i V⁻¹ H_j E'`
for g3, and add `curvature = −½ Σ J_ij E H_ij E'`.

The `doubt` is the variance that θ̂ gives to g1 + g2, whose slopes are `F H_i F'`. It is at least
what the variance of independent effects would give, with H_i = I. Weak effects are often fitted
with a correlation near ±1, and J there overlooks that they may well be independent. The `slopes`
are those of g1 + g2 in directions of θ whose errors are independent, and of variance 1.

With no variance left, a row with a tiny ψ pins the regression and adds 1/ψ to b. So b is held to
`√(p n/(2 (n − p)))` standard errors for n rows, which equal variances never reach. Where that
binds, F replaces E in the bias, since g2 then depends on θ as much as g1 does.
"""

import numpy as np

from eblup.kernels.batching import Array
from eblup.models.spatial.kernel.covariance import Covariance
from eblup.models.spatial.kernel.layout import MOST_CORRELATION
from eblup.models.spatial.kernel.matrix import Matrix, cross


def terms(v: Covariance, x: Array, q: Array, method: str) -> Array:
    """The seven terms in that order and then the slopes, each (areas, periods, periods).

    A name such as `fh` lists the `F H_i`.
    """
    v_inverse, e, kh = v.r_inverse @ v.k, v.l @ v.k, _slopes(v)
    vh, eh = [v.r_inverse @ m for m in kh], [v.l @ m for m in kh]
    vx, ex, hvx = v_inverse.apply(x), e.apply(x), [m.T.apply(x) for m in vh]
    p = v_inverse.less(vx @ q, vx)
    ph = [m.less(vx @ q, z) for m, z in zip(vh, hvx, strict=True)]
    fh = [m.less(ex @ q, z) for m, z in zip(eh, hvx, strict=True)]
    information = np.zeros((len(ph), len(ph)))
    for a, b in zip(*np.tril_indices(len(ph)), strict=True):
        information[a, b] = information[b, a] = _trace(ph[a], ph[b]) / 2
    root = _root_of_inverse(information)
    j = root @ root.T
    lost = np.array([np.trace(q @ cross(vx, z)) for z in hvx]) / 2 * (method == "ml")
    f = e.less(ex @ q, vx)
    fhf, ehe = np.stack([_long_and_short(m, f.T) for m in fh], axis=1)
    bias, rows = np.tensordot(j @ lost, ehe, 1), np.einsum("att->", v.both_seen, dtype=int)
    excess = lost[-1] * np.sqrt(j[-1, -1] * 2 * (rows - len(q)) / (len(q) * rows))
    if v.theta[-2] == 0 and excess > 1:
        bias = np.tensordot(j @ lost, fhf, 1) / excess
    independent = 2 * _within(f, f.T) ** 2 / _trace(p, p.T)
    slopes = np.tensordot(root.T, fhf, 1)
    doubt = np.maximum((slopes**2).sum(axis=0), independent)

    g3, short_g3, curvature = np.zeros((3, *v.r.shape))
    for i, fhp in enumerate(m @ p for m in fh):
        for weight, other in zip(j[i], fh, strict=True):
            long, short = weight * _long_and_short(fhp, other.T)
            g3, short_g3 = g3 + long, short_g3 + short
    if v.layout.times is None and len(j) == 2:
        curvature = -j[0, 1] * ehe[1] / v.sigma2_u - j[1, 1] * _bend(v, *eh) / 2
    g1 = (v.l @ v.t).within_areas() + v.sigma2_u * (eh[0] @ v.l.T).within_areas()
    g2 = ex @ q @ ex.mT
    g3 = np.where(np.eye(g3.shape[1]), np.maximum(g3, 0), g3)
    return np.stack([g1, g2, g3, bias, short_g3, curvature, doubt, *slopes])


def doubt_of_changes(mse: Array, slopes: Array) -> Array:
    """The relative variance that θ̂ gives to the MSE of the change between two periods."""
    doubt, change = (_of_changes(slopes) ** 2).sum(axis=0), _of_changes(mse)
    return np.asarray(doubt / np.where(change > 0, change, np.inf) ** 2)


def _of_changes(blocks: Array) -> Array:
    own = np.einsum("...tt->...t", blocks)
    return np.asarray(own[..., None] + own[..., None, :] - 2 * blocks)


def _slopes(v: Covariance) -> list[Matrix]:
    """`K H_i`. A correlation counts as known if it is on its bound, or its variance is 0.

    `H_σ = Z C⁻¹ Z'` and `H_ρ = −σ²_u Z C⁻¹ C_ρ C⁻¹ Z'`, where `K Z C⁻¹ = Z M⁻¹` saves a product.
    """
    theta, lags = v.theta, v.layout.lags[None]
    free = v.layout.estimated[1::2] & (theta[::2] > 0) & (np.abs(theta[1::2]) < MOST_CORRELATION)
    kh = [v.between(v.m_inverse)]
    if free[0]:
        kh.append(v.between(v.m_inverse @ (v.c_rho @ v.invert(v.c)), -v.sigma2_u))
    if v.layout.times is not None:
        kh.append(v.k @ Matrix(theta[3] ** lags))
        if free[1]:
            kh.append(v.k @ Matrix(theta[2] * lags * theta[3] ** np.maximum(lags - 1, 0)))
    return kh


def _bend(v: Covariance, eh_sigma: Matrix, eh_rho: Matrix) -> Array:
    """The diagonal of `E H_ρρ E' = −2 E H_ρ C_ρ M⁻¹ − σ²_u E H_σ C_ρρ M⁻¹`, with one period."""
    first = _within(eh_rho, v.between(v.c_rho @ v.m_inverse))
    second = _within(eh_sigma, v.between(v.c_rho_rho @ v.m_inverse))
    return -2 * first - v.sigma2_u * second


def _within(a: Matrix, b: Matrix) -> Array:
    return a.times(b, only_diagonal=True).within_areas()


def _long_and_short(a: Matrix, b: Matrix) -> Array:
    """`_within`, and the same with E and V⁻¹ for F and P, which only add terms of low rank."""
    product = a.times(b, only_diagonal=True)
    return np.stack([m.within_areas() for m in (product, Matrix(product.blocks, product.links))])


def _trace(a: Matrix, b: Matrix) -> float:
    return float(a.times(b, only_diagonal=True).diagonal().sum())


def _root_of_inverse(information: Array) -> Array:
    """A direction of θ that the data cannot show is one that does not move the EBLUP either."""
    root = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(information / np.outer(root, root))
    shown = values > 1e-9 * values[-1]
    return np.asarray(vectors[:, shown] / np.sqrt(values[shown]) / root[:, None])
