"""The spatial and spatio-temporal EBLUP and its MSE, for one problem.

`likelihood` has the notation. Here H is the covariance of a cell's area and time effects
together, S is V⁻¹ with zeros for the cells that have no sample, and `E = I − HS`. The EBLUP is
`Xβ + HS(y − Xβ)`. ψ is infinite for a row that has no sample.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from eblup.kernels.batching import Array
from eblup.kernels.regression import invert, quadratic_forms
from eblup.models.spatial.kernel.layout import MOST_CORRELATION, Layout, floored
from eblup.models.spatial.kernel.matrix import PanelMatrix


class Prediction(NamedTuple):
    """β, its covariance Q, the EBLUP of each row, and the full log-likelihood."""

    beta: Array
    beta_covariance: Array
    estimate: Array
    llf: float


class Covariance:
    """The model's matrices at one θ. The dense ones are made when they are first needed."""

    def __init__(self, layout: Layout, x: Array, psi: Array, theta: Array) -> None:
        self.layout, self.theta, self.x = layout, theta, layout.cells(x)
        psi = layout.cells(floored(psi), np.inf)
        self.seen, identity = np.isfinite(psi), np.eye(layout.shape[1])
        both = self.seen[:, :, None] & self.seen[:, None]
        self.in_time = 0 * identity if layout.times is None else theta[2] * theta[3] ** layout.lags
        self.r = self.in_time * both + np.where(self.seen, psi, 1.0)[:, :, None] * identity
        self.r_inverse = np.linalg.inv(self.r) * both
        self.w = self.r_inverse.sum(axis=(1, 2))
        # An area's mean over time has these weights, and `centring` takes that mean out.
        self.share = self.r_inverse.sum(axis=2) / np.where(self.w > 0, self.w, 1.0)[:, None]
        self.centring = identity - self.share[:, None]
        # What the time effects' own prediction leaves of a residual.
        self.leaves = identity - self.in_time @ self.r_inverse
        a = layout.filter(theta[1])
        self.c = sparse.csr_array(a.T @ a)
        self.m = sparse.csc_array(self.c + sparse.diags_array(theta[0] * self.w))

    def predict(self, y: Array) -> Prediction:
        """The fit at this θ, from sparse matrices alone."""
        x, y = self.x, np.where(self.seen, self.layout.cells(y), 0.0)[:, :, None]
        solved = self.solve(x)
        covariance, beta = invert(_cross(x, solved)[None])[0], np.zeros(x.shape[2])
        for _ in range(2):  # the second round wins back what the normal equations lose
            beta = beta + covariance @ _cross(solved, y - x @ beta[:, None])[:, 0]
        residual = (y - x @ beta[:, None]) * self.seen[:, :, None]
        effect = self.theta[0] * self._factor.solve(self.w[:, None] * self.means(residual))[:, None]
        effect = effect + self.in_time @ self.r_inverse @ (residual - effect)
        deviance = (
            np.linalg.slogdet(self.r)[1].sum()
            + np.log(np.abs(self._factor.U.diagonal())).sum()
            - self.layout.logdet(float(self.theta[1]))
            + (residual * self.solve(residual)).sum()
            + self.seen.sum() * np.log(2 * np.pi)
        )
        estimate = self.layout.rows(x @ beta + effect[:, :, 0])
        return Prediction(beta, covariance, estimate, -deviance / 2)

    def means(self, columns: Array) -> Array:
        """z̄, (areas, q), from (areas, periods, q)."""
        return np.asarray(np.einsum("at,atq->aq", self.share, columns))

    def solve(self, columns: Array) -> Array:
        """S times columns of cells."""
        between = self.w[:, None] * self._factor.solve(self.c @ self.means(columns))
        return np.asarray(self._within @ columns + self.share[:, :, None] * between[:, None])

    @cached_property
    def s(self) -> PanelMatrix:
        """S."""
        return PanelMatrix.of(self._within, self.share, (self._kept.T * self.w).T, self.share)

    @cached_property
    def e(self) -> PanelMatrix:
        """E."""
        left = self.leaves.sum(axis=2)
        return PanelMatrix.of(self.leaves @ self.centring, left, self._kept, self.share)

    @cached_property
    def m_inverse(self) -> Array:
        """M⁻¹, or its diagonal if the areas are independent. σ²_u M⁻¹ is var(u | y)."""
        return self._inverse(self.m)

    @cached_property
    def c_inverse(self) -> Array:
        """C⁻¹, or its diagonal."""
        return self._inverse(self.c)

    def own_weights(self) -> Array:
        """The diagonal of HS: the weight of each cell's own direct estimate, for a known β."""
        through_area = self.leaves.sum(axis=2) * self.r_inverse.sum(axis=2)
        through_time = np.einsum("st,ats->as", self.in_time, self.r_inverse)
        return np.asarray(self._posterior_variance * through_area + through_time)

    def effect_variances(self) -> Array:
        """The diagonal of H."""
        own = self.c_inverse if self.c_inverse.ndim == 1 else self.c_inverse.diagonal()
        return np.asarray(self.theta[0] * own[:, None] + self.in_time.diagonal())

    def whitened(self, columns: Array) -> Array:
        """Columns of cells of covariance V, made uncorrelated and of variance 1, yet kept close."""
        means, seen = self.means(columns), self.w > 0
        root = _inverse_root(self.r) * self.seen[:, :, None] * self.seen[:, None]
        between, noise = np.zeros_like(means), 1 / self.w[seen]
        if self.c_inverse.ndim == 1:
            between[seen] = means[seen] / np.sqrt(self.theta[0] + noise)[:, None]
        else:
            v = self.theta[0] * self.c_inverse[seen][:, seen] + np.diag(noise)
            between[seen] = _inverse_root(v) @ means[seen]
        along = root.sum(axis=2) / np.sqrt(np.where(seen, self.w, 1.0))[:, None]
        return np.asarray(root @ (columns - means[:, None]) + along[:, :, None] * between[:, None])

    def mse_terms(self, beta_covariance: Array, restricted: bool) -> dict[str, Array]:
        """The parts of `mse = g1 + g2 + 2 g3 + bias`, by row.

        With H_i for ∂H/∂θ_i, J for the inverse of the restricted information and
        `F = E − EXQX'S`, they are the diagonals of `g1 = EH`, `g2 = EXQX'E'`,
        `g3 = Σ J_ij F H_i P H_j F'` and `bias = −Σ b_i E H_i E'`, for the bias b of θ under ML.

        Singh, Shukla and Kundu (2005) have `short_g3`, with E and S for F and P, and add
        `curvature = −½ Σ J_ij E H_ij E'`, which is given for a model without time effects.
        """
        q, e, solved = beta_covariance, self.e, self.solve(self.x)
        moved, products, pulls = zip(*self._slopes(solved), strict=True)
        drift, twice = [q @ _cross(solved, m) for m in moved], [self.solve(m) for m in moved]
        information = np.empty((len(moved),) * 2)
        for i, j in combinations_with_replacement(range(len(moved)), 2):
            information[i, j] = information[j, i] = (
                products[i].product_diagonal(products[j]).sum() / 2
                - np.trace(q @ _cross(moved[i], twice[j]))
                + np.trace(drift[i] @ drift[j]) / 2
            )
        spread = _pseudo_inverse(information)
        bias = (restricted - 1) * spread @ np.trace(drift, axis1=1, axis2=2) / 2

        d, g1 = e.apply(self.x), np.einsum("ast,ts->as", self.leaves, self.in_time)
        g1 = g1 + self._posterior_variance * self.leaves.sum(axis=2) ** 2
        short, through_beta, curvature = np.zeros((3, *g1.shape))
        gradient = np.array([pull.product_diagonal(e.T) for pull in pulls])
        shifts = [e.apply(m) - d @ turned for m, turned in zip(moved, drift, strict=True)]
        for i, pull in enumerate(pulls):
            weighted = pull @ self.s
            for j in range(i + 1):
                short += (2 - (i == j)) * spread[i, j] * weighted.product_diagonal(pulls[j].T)
            for j, times in enumerate(spread[i]):
                inner = d @ q @ _cross(moved[i], twice[j]) - 2 * pull.apply(twice[j])
                through_beta += times * (inner @ q * d - shifts[i] @ q * shifts[j]).sum(axis=2)
        if self.layout.times is None and len(moved) == 2:
            curvature -= spread[0, 1] * gradient[1] / self.theta[0]
            curvature -= spread[1, 1] * self._bend(pulls[1]) / 2
        terms = {"g1": g1, "g2": quadratic_forms(d, q), "g3": np.maximum(short + through_beta, 0)}
        terms |= {"bias": -np.tensordot(bias, gradient, 1)}
        terms |= {"short_g3": short, "curvature": curvature}
        return {name: self.layout.rows(term) for name, term in terms.items()}

    def _slopes(self, solved: Array) -> Iterator[tuple[Array, PanelMatrix, PanelMatrix]]:
        """`H_i SX`, `S H_i` and `E H_i`, for each parameter that counts as estimated.

        A correlation counts as known if it is on its bound, or its variance is 0.
        """
        theta, lags, ones = self.theta, self.layout.lags, np.ones(self.layout.shape)
        blank, sides = np.zeros_like(self.r), (self.r_inverse.sum(axis=2), self.leaves.sum(axis=2))
        free = self.layout.estimated[1::2] & (theta[::2] > 0)
        free &= np.abs(theta[1::2]) < MOST_CORRELATION

        # S and E both take the area effects' C⁻¹ to M⁻¹, which saves their products with it.
        moved = PanelMatrix.of(blank, ones, self.c_inverse, ones).apply(solved)
        cores = [(moved, self.m_inverse)]
        if free[0]:
            turn = -theta[0] * self._c_slope @ self.c_inverse
            cores.append(
                ((turn.T @ moved[:, 0])[:, None] * ones[:, :, None], self.m_inverse @ turn)
            )
        for moved, core in cores:
            by_s, by_e = (PanelMatrix.of(blank, side, core, ones) for side in sides)
            yield moved, by_s, by_e
        if self.layout.times is not None:
            in_time = theta[3] ** lags, theta[2] * lags * theta[3] ** np.maximum(lags - 1, 0)
            for h in (PanelMatrix(blank + block) for block in in_time[: 1 + free[1]]):
                yield h.apply(solved), self.s @ h, self.e @ h

    def _bend(self, pull: PanelMatrix) -> Array:
        """The diagonal of `E H_ρρ E'`, from `E H_ρ`, with one period.

        `H_ρρ = −2 H_ρ C_ρ C⁻¹ − σ²_u C⁻¹ C_ρρ C⁻¹`, and `C⁻¹E' = M⁻¹`.
        """
        ((left, core, right),), inverse = pull.links, self.m_inverse
        first = np.einsum("ab,ba->a", left * core * right.T, self._c_slope @ inverse)
        second = np.einsum("ba,ba->a", inverse, self.layout.polynomial[1] @ inverse)
        return np.asarray(-2 * (first + self.theta[0] * second)[:, None])

    @property
    def _posterior_variance(self) -> Array:
        own = self.m_inverse if self.m_inverse.ndim == 1 else self.m_inverse.diagonal()
        return np.asarray(self.theta[0] * own[:, None])

    @property
    def _c_slope(self) -> sparse.csr_array:
        first, second = self.layout.polynomial
        return first + 2 * self.theta[1] * second

    @cached_property
    def _within(self) -> Array:
        return np.asarray(self.centring.mT @ self.r_inverse @ self.centring)

    @cached_property
    def _factor(self) -> sparse.linalg.SuperLU:
        return splu(self.m, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @cached_property
    def _kept(self) -> Array:
        """M⁻¹C, which is E for the areas' means."""
        return np.asarray((self.c @ self.m_inverse).T)

    def _inverse(self, matrix: sparse.sparray) -> Array:
        if self.layout.weights is None:
            return np.asarray(1 / matrix.diagonal())
        factor = lapack.dpotrf(matrix.toarray(order="F"), overwrite_a=True)[0]
        half = lapack.dpotri(factor, overwrite_c=True)[0]
        half[np.abs(half) < 1e-60] = 0  # products of far-off areas would be slow subnormal numbers
        half[np.diag_indices_from(half)] /= 2
        return np.ascontiguousarray(half + half.T)


def _cross(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("atp,atq->pq", left, right))


def _inverse_root(covariance: Array) -> Array:
    """Standardise, then apply the symmetric inverse root of the correlations."""
    scale = np.sqrt(np.einsum("...ii->...i", covariance))[..., None, :]
    values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
    return np.asarray((vectors / np.sqrt(values)[..., None, :]) @ vectors.mT / scale)


def _pseudo_inverse(information: Array) -> Array:
    """A direction of θ that the data cannot show is one that does not move the EBLUP either."""
    diagonal = np.diag(information)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scale = scale[:, None] * scale
    return np.asarray(np.linalg.pinv(information * scale, 1e-9, hermitian=True) * scale)
