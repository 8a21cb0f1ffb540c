import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eblup.kernels.compiling import compiled
from eblup.kernels.elimination import gls_terms


def dense(cross, padding):
    logdet = jnp.linalg.slogdet(cross[:-1, :-1])[1]
    return logdet, jnp.exp(jnp.linalg.slogdet(cross)[1] - logdet)


@pytest.mark.parametrize("columns", [8, 17])
def test_the_terms_and_two_derivatives_equal_those_of_determinants(columns):
    z, psi = np.random.default_rng(0).normal(size=(40, columns)), np.geomspace(1e-3, 10, 40)

    def series(terms, at):
        def of(t):
            return jnp.stack(terms((z.T / (t + psi)) @ z, np.zeros(columns)))

        return of(at), jax.jacrev(of)(at), jax.jacfwd(jax.jacfwd(of))(at)

    ours, expected = compiled(lambda at: (series(gls_terms, at), series(dense, at)))(0.01)
    assert_allclose(ours, expected, rtol=1e-9)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    assert np.isnan(compiled(gls_terms)(np.diag([1.0, -1, -1, 1]), np.zeros(4))).all()
