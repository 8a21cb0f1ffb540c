"""The rules that integrate over the variances."""

import numpy as np
from numpy.testing import assert_allclose

from eblup.models.multilevel.kernel import search

COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]]) / 100


def log_density(point):
    return -point @ np.linalg.solve(COVARIANCE, point) / 2


def test_the_star_has_a_normals_moments_though_its_centre_is_off():
    peak = search.Peak(np.array([0.01, -0.02]), COVARIANCE, True, np.empty(0))
    nodes, weights = search.star(log_density, peak)
    assert_allclose(weights @ nodes, 0, atol=1e-3)
    assert_allclose((nodes.T * weights) @ nodes, COVARIANCE, rtol=0.03)


def test_a_few_nodes_keep_the_moments_of_many():
    random = np.random.default_rng(0)
    nodes, weights = random.gamma(3, size=(200, 3)), random.dirichlet(np.ones(200))
    few = search.thinned(nodes, weights)
    assert few.min() == 0
    assert np.count_nonzero(few) <= 16
    for values in (nodes, nodes**2, nodes**4, nodes[:, :1] * nodes):
        assert_allclose(few @ values, weights @ values, rtol=1e-8)
