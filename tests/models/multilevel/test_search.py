"""The rules that integrate over the variances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from eblup.models.multilevel.kernel import search

COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]]) / 100


def log_density(point):
    return -point @ np.linalg.solve(COVARIANCE, point) / 2


@pytest.mark.parametrize("oblique", [False, True])
def test_the_star_has_a_normals_moments_though_its_centre_is_off(oblique):
    peak = search.Peak(np.array([0.01, -0.02]), COVARIANCE, True, np.empty(0))
    nodes, weights = search.star(log_density, peak, oblique, 1)
    assert_allclose(weights @ nodes, 0, atol=1e-3)
    assert_allclose((nodes.T * weights) @ nodes, COVARIANCE, rtol=0.03)


def test_the_star_gives_way_where_the_density_is_far_from_normal():
    peak = search.Peak(np.zeros(2), COVARIANCE, True, np.empty(0))
    assert search.star(lambda point: -np.log1p(-log_density(point)) / 2, peak, True, 1) is None


def test_the_lattice_finds_the_cliff_beside_a_flat_peak():
    def cliff(point):
        return 10 * point[0] - np.exp(40 * point[0]) / 4

    peak = search.Peak(np.zeros(1), np.array([[0.1**2]]), True, np.empty(0))
    (nodes, weights), grid = search.lattice(cliff, peak), np.linspace(-1, 0.3, 5000)
    exact = np.exp([cliff([at]) for at in grid])
    # What lies on the steep side counts most for an estimate, as a large variance does.
    found = weights @ np.exp(20 * nodes[:, 0])
    assert found == pytest.approx(exact @ np.exp(20 * grid) / exact.sum(), rel=0.02)


def test_a_few_nodes_keep_the_moments_of_many():
    random = np.random.default_rng(0)
    nodes, weights = random.gamma(3, size=(200, 3)), random.dirichlet(np.ones(200))
    few = search.thinned(nodes, weights)
    assert few.min() == 0
    assert np.count_nonzero(few) <= 35
    for values in (nodes, nodes**2, nodes**4, nodes[:, :1] * nodes, nodes[:, :1] * nodes**2):
        assert_allclose(few @ values, weights @ values, rtol=1e-8)
