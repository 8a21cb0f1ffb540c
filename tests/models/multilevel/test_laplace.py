"""The posterior at one θ of a few synthetic counts, against dense integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.special import logsumexp, softmax

from eblup.models.multilevel.kernel.families import FAMILIES
from eblup.models.multilevel.kernel.laplace import Surface
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.problem import Nesting, Problem
from eblup.models.multilevel.kernel.quadrature import Rows
from eblup.models.multilevel.kernel.structures import on_map

Z = np.linspace(-5, 5, 41)
LOG_WEIGHTS = stats.norm.logpdf(Z) - logsumexp(stats.norm.logpdf(Z))


def surface(y, x, codes, size=1.0, weights=1.0, outer=None, family="poisson"):
    """With a flat prior on β. The last effect is the inner one, and the cells are of one size."""
    (cells, effects), p, ones = codes.shape, x.shape[1], np.ones(len(y))
    levels, structures = codes.max(axis=0) + 1, (outer, None)[-effects:]
    weights = weights * np.ones(levels[-1])
    nesting = Nesting(codes, levels, effects - 1, weights, structures, np.ones(codes.shape))
    rows, counts = Rows(1.0 * y, size * ones, ones), np.full(cells, len(y) // cells)
    problem = Problem(FAMILIES[family], nesting, rows, x, counts, np.zeros(p), np.zeros((p, p)))
    return Surface(problem, True, 15)


def test_the_slope_of_a_rare_category_has_its_mean_and_skewness():
    random, rare, size = np.random.RandomState(1), np.tile([0, 1], 20), np.tile([10, 0.15], 20)
    y = random.poisson(size * np.exp(random.normal(size=20).repeat(2)))
    own = surface(y, np.column_stack([np.ones(40), rare]), np.arange(20)[:, None], size)
    fit = Conditional(own, own.at(np.ones(1), 1e-4), beta_known=False)
    drawn = fit.draw(np.random.default_rng(0), 20_000, np.arange(20))[0][1]

    # Given an area's total, its rare count is binomial, whatever the effect. The level is flat.
    slope = np.linspace(-5, 3, 401)
    odds = 0.015 * np.exp(slope)
    chance = softmax(y[1::2].sum() * np.log(odds) - y.sum() * np.log1p(odds))
    exact = stats.rv_discrete(values=(slope, chance))
    assert drawn.mean() == pytest.approx(exact.mean(), abs=0.03 * exact.std())
    assert stats.skew(drawn) == pytest.approx(exact.stats(moments="s"), abs=0.15)


def test_the_mean_of_a_crossed_effect_follows_the_slope_of_the_determinant():
    random, (group, level) = np.random.RandomState(2), np.divmod(np.arange(120), 6)
    size = np.where(level < 3, 4, 0.15)
    y = random.poisson(size * np.exp(random.normal(size=20)[group] + random.normal(size=6)[level]))
    own = surface(y, np.ones((120, 1)), np.column_stack([level, group]), size)
    mode = own.at(np.array([1, 0.7]), 1e-6)

    def logdet(latent):
        found = own.point(mode.point.theta, latent, mode.point.integrals.mode).information
        return found.factor.logdet + np.log(found.schur[0, 0])

    pull = [(logdet(mode.latent - h) - logdet(mode.latent + h)) / 0.04 for h in np.eye(7) / 100]
    shift = Conditional(own, mode, beta_known=False).mean - mode.latent
    assert_allclose(shift, mode.point.information.solve(np.array(pull)), atol=0.01)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_variances_score_allows_for_weights_and_for_a_map_in_parts(weighted):
    random, codes = np.random.default_rng(0), np.arange(60).repeat(2).reshape(60, 2)
    links = sparse.kron(sparse.eye_array(20), np.ones((3, 3)) - np.eye(3), format="csr")
    weights, y = random.gamma(2, 0.3, 60) ** weighted, random.normal(size=60)
    own = surface(y, np.ones((60, 1)), codes, 1, weights, on_map(links), "normal")
    theta = np.array([0.7, 0.5, 0.4])
    score = Conditional(own, own.at(theta, 0), beta_known=False).about_variances()[0]
    up, down = ([own.at(theta * f**e, 0).value for e in np.eye(3)[:2]] for f in (1.001, 1 / 1.001))
    assert_allclose(score, np.subtract(up, down) / (4 * np.log(1.001)), atol=1e-3)


def test_an_effects_mean_allows_for_the_error_of_the_slopes():
    random = np.random.RandomState(0)
    x = random.normal(size=(8, 6))
    y = random.poisson(np.exp(0.5 * x + np.linspace(-2, 1, 8)[:, None]))
    own = surface(y.ravel(), np.column_stack([np.ones(48), x.ravel()]), np.arange(8)[:, None])
    fit = Conditional(own, own.at(np.ones(1), 1e-4), beta_known=False)
    beta, _, effects = fit.draw(np.random.default_rng(0), 20_000, np.arange(8))

    level, slope = np.meshgrid(np.linspace(-3, 2, 41), np.linspace(-0.5, 1.5, 41))
    level, slope = level.ravel(), slope.ravel()
    eta = level[:, None, None, None] + slope[:, None, None, None] * x[..., None] + Z
    heights = (y[..., None] * eta - np.exp(eta)).sum(axis=2) + LOG_WEIGHTS
    chance = softmax(logsumexp(heights, axis=2).sum(axis=1))
    exact = chance @ (level[:, None] + softmax(heights, axis=2) @ Z)
    assert_allclose((beta[0] + effects).mean(axis=1), exact, atol=0.012)


@pytest.mark.parametrize("sigma", [0.6, 1.0])
def test_the_marginal_likelihood_of_a_rare_outcome_is_the_dense_integral(sigma):
    y = np.random.RandomState(0).poisson(0.7, (20, 3))
    own = surface(y.ravel(), np.ones((60, 1)), np.column_stack([np.arange(60) // 3, np.arange(60)]))
    found = own.at(np.array([sigma, 0.3]), 1e-4).value + np.log(2 * np.pi) / 2

    level = np.linspace(-2, 1, 31)
    eta = level[:, None, None] + sigma * Z[:, None] + 0.3 * Z
    psus = logsumexp(y[..., None, None, None] * eta - np.exp(eta) + LOG_WEIGHTS, axis=-1)
    areas = logsumexp(psus.sum(axis=1) + LOG_WEIGHTS, axis=-1)
    assert found == pytest.approx(logsumexp(areas.sum(axis=0)) + np.log(0.1), abs=0.05)
