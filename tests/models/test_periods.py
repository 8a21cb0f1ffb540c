import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import design_based as db
from eblup.models.core.periods import error_correlations


def test_error_correlations_follow_the_lags_and_are_0_beyond():
    places = np.array([3, 0, 1])
    expected = [[1, 0, 0.3], [0, 1, 0.5], [0.3, 0.5, 1]]
    assert_array_equal(error_correlations([0.5, 0.3], places), expected)
    assert_array_equal(error_correlations((0.5, 0.3, 0, 0.9), places), expected)
    for nothing in (None, [], [0]):
        assert_array_equal(error_correlations(nothing, places), np.eye(3))


@pytest.mark.parametrize("given", [[0.7], [0.9, 0.1], [-0.6, -0.6], [0.9, -0.9, 0.9]])
def test_an_impossible_set_is_refused_with_a_factor_that_mends_it(given):
    with pytest.raises(db.InputError, match="impossible over these 5 periods") as refusal:
        error_correlations(given, np.arange(5))
    factor = float(re.search(r"all by ([\d.]+)", str(refusal.value))[1])
    least = np.linalg.eigvalsh(error_correlations(factor * np.array(given), np.arange(5)))[0]
    assert 0 < least < 0.1


@pytest.mark.parametrize(
    "given", [0.5, "rho", ["0.5"], [1, 0.5], [55], [np.nan], [None], [[0.5]], [0, [1]], {1: 0.5}]
)
def test_what_is_no_list_of_correlations_is_refused(given):
    with pytest.raises(db.InputError, match="at lags 1, 2 and so on"):
        error_correlations(given, np.arange(3))
