"""The derivatives that JAX supplies, against finite differences and the trace formulas."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eblup.kernels import posterior, scoring
from eblup.models.fay_herriot import kernel as fay_herriot
from eblup.models.nested_error import kernel as nested_error
from tests import dense
from tests.problems import area_table, design_matrix, unit_statistics, units


def area_problem():
    table = area_table(unsampled=())
    x, y, psi = design_matrix(table, "x"), table["y"].to_numpy(), table["v"].to_numpy()
    data = fay_herriot.Areas(np.vstack([x.T, y]), psi, np.ones(24), np.zeros(5), 0, 0, 3.0)
    return fay_herriot.terms, data, dense.fay_herriot(x, y, psi), np.array([0.8])


def unit_problem():
    sample, _ = units()
    x, (y, area, k) = design_matrix(sample, "x"), (sample[c].to_numpy() for c in ("y", "area", "k"))
    _, weight, means, within = (array[0] for array in unit_statistics(x, y[None], area, 14, k))
    data = nested_error.Areas(means.T, weight, within, np.zeros(5), len(y), 0)
    model = dense.nested_error(x, y, area, 14, k)
    return nested_error.terms, data, model, np.array([0.8, 1.7])


def test_the_posteriors_sweep_gives_the_restricted_likelihood_of_the_terms():
    terms, data, _, _ = area_problem()
    z, ones, ratios = data[0].T[None], np.ones((1, 24)), np.array([0.1, 0.8, 5])
    within, known = np.zeros((1, z.shape[2], z.shape[2])), np.array([np.inf])
    model = posterior.Hierarchy(z, data[1][None], ones > 0, ones, z, ones, ones, within, known)
    with jax.enable_x64(True):
        expected = [-np.sum(terms(np.array([ratio]), data)) / 2 for ratio in ratios]
    assert_allclose(posterior.condition(model, ratios[None]).log_likelihood[0], expected, 1e-12)


@pytest.mark.parametrize("problem", [area_problem, unit_problem])
def test_score_and_information(problem):
    terms, data, model, theta = problem()
    with jax.enable_x64(True):
        point = jax.jit(scoring._differentiate, static_argnums=0)(terms, data, theta)
    gradient, hessian = np.asarray(point.gradient), np.asarray(point.hessian)
    for restricted in (False, True):
        counted, steps = np.array([1, restricted, 1]), 1e-5 * np.eye(len(theta))

        def differences(function, restricted=restricted, steps=steps):
            pairs = [
                function(theta + h, restricted) - function(theta - h, restricted) for h in steps
            ]
            return np.array(pairs) / 2e-5

        assert_allclose(-counted @ gradient / 2, model.score(theta, restricted), rtol=1e-9)
        assert_allclose(-counted @ gradient / 2, differences(model.llf), rtol=1e-6)
        assert_allclose(-np.tensordot(counted, hessian, 1) / 2, differences(model.score), rtol=1e-6)
        expected = -(hessian[0] + restricted * hessian[1]) / 2
        assert_allclose(expected, model.information(theta, restricted), rtol=1e-9)
