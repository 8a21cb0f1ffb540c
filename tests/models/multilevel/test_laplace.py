"""The posterior at one θ of a few synthetic counts, against dense integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

from eblup.models.multilevel.kernel.families import FAMILIES
from eblup.models.multilevel.kernel.laplace import Surface
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.problem import Nesting, Problem
from eblup.models.multilevel.kernel.quadrature import Rows

Z = np.linspace(-5, 5, 41)
LOG_WEIGHTS = stats.norm.logpdf(Z) - logsumexp(stats.norm.logpdf(Z))


def surface(y, x, codes):
    """With a flat prior on β. The last effect is the inner one, and its groups are of one size."""
    (cells, effects), p, ones = codes.shape, x.shape[1], np.ones(len(y))
    loadings, levels = np.ones(codes.shape), codes.max(axis=0) + 1
    nesting = Nesting(codes, levels, effects - 1, np.ones(cells), (None,) * effects, loadings)
    rows, counts = Rows(1.0 * y, ones, ones), np.full(cells, len(y) // cells)
    problem = Problem(FAMILIES["poisson"], nesting, rows, x, counts, np.zeros(p), np.zeros((p, p)))
    return Surface(problem, True, 9)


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
