import numpy as np
import pytest
from numpy.testing import assert_allclose

from eblup.kernels.regression import invert

SOUND = np.array([[4e8, 1e4, 0], [1e4, 1, 1e-5], [0, 1e-5, 1e-8]])


def test_the_inverse_does_not_mind_the_units_of_the_columns():
    units = np.outer(*[np.sqrt(SOUND.diagonal())] * 2)
    assert_allclose(invert(SOUND[None])[0], np.linalg.inv(SOUND / units) / units)


@pytest.mark.parametrize(
    "other",
    [
        np.ones((3, 3)),
        np.ones((3, 3)) + 1e-15 * np.eye(3),
        np.diag([1, -1, -1]),
        np.diag([1, np.inf, 1]),
        np.full((3, 3), np.nan),
    ],
)
def test_a_matrix_that_is_not_positive_definite_fails_alone(other):
    found = invert(np.array([other, SOUND]))
    assert np.isnan(found[0]).all()
    assert_allclose(found[1], invert(SOUND[None])[0])
