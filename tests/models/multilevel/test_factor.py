"""Each way to factor the outer effects' precision, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from eblup.models.multilevel.kernel import factor
from eblup.models.multilevel.kernel.structures import Structure
from tests.models.multilevel.area_cases import borders

SIZE = 12**2 + 1


def precision(hub):
    """A map's, in two parts with an island. A `hub` borders on every area, which spoils a band."""
    pairs, links = borders(12).to_numpy(), np.zeros((SIZE, SIZE))
    links[pairs[:, 0], pairs[:, 1]] = 1
    links[0, 1:] += hub
    links += links.T
    return np.diag(links.sum(axis=1) + np.linspace(0.1, 2, SIZE)) - links


def factored(matrix, sums=None):
    constraints = None if sums is None else sparse.csr_array(sums)
    return Structure(lambda rho: sparse.csr_array(matrix), constraints).factor(0)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(("hub", "kind"), [(0, factor.Banded), (1, factor.Sparse)])
def test_a_factor_is_the_dense_one(hub, kind, constrained):
    matrix, sums = precision(hub), 1.0 * (np.arange(SIZE) % 12 < [[2], [12]])
    found = factored(matrix, sums if constrained else None)
    inverse, logdet = np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]
    if constrained:
        between = sums @ inverse @ sums.T
        inverse = inverse - inverse @ sums.T @ np.linalg.solve(between, sums @ inverse)
        logdet += np.linalg.slogdet(between)[1]
    root, places = found.draw(np.eye(SIZE)), np.nonzero(matrix)
    assert type(found) is kind
    assert found.logdet == pytest.approx(logdet)
    assert_allclose(found.solve(np.eye(SIZE)), inverse, atol=1e-12)
    assert_allclose(root @ root.T, inverse, atol=1e-12)
    assert_allclose(found.inverse, inverse[places], atol=1e-12)


def test_a_matrix_that_is_not_positive_has_no_determinant():
    assert np.isnan(factored(precision(0) - 2.5 * np.eye(SIZE)).logdet)
