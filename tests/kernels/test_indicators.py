import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from eblup.kernels.transforms import BoxCox, Identity, Log

LINE = 600.0
# The last two put much of the distribution at the least income.
CASES = [
    (Identity(), 800.0, 300.0),
    (Log(0.0), 6.8, 0.6),
    (Log(250.0), 6.0, 1.5),
    (BoxCox(0.0, 900.0, 0.0), 0.1, 1.2),
    (BoxCox(100.0, 900.0, 0.03), -0.2, 0.9),
    (BoxCox(0.0, 900.0, 0.4), 0.1, 0.7),
    (BoxCox(50.0, 900.0, 0.7), -1.6, 0.5),
    (BoxCox(0.0, 900.0, 2.0), -0.3, 0.4),
]


def of_unit(y, power):
    return y if power is None else (y < LINE) * np.maximum(1 - y / LINE, 0) ** power


@pytest.mark.parametrize(("transform", "m", "s"), CASES, ids=str)
@pytest.mark.parametrize("power", [None, 0, 1, 2])
def test_moments_match_adaptive_integration_and_a_large_simulation(transform, m, s, power):
    mean, variance = (v[0] for v in transform.moments(np.array([m]), np.array([s]), LINE, power))
    kinks = [float(transform.forward(np.array(LINE)))]
    kinks += [-1 / transform.power] if getattr(transform, "power", 0) else []

    def moment(k):
        def integrand(z):
            return of_unit(transform.inverse(m + s * z), power) ** k * np.exp(-z * z / 2)

        points = (np.array(kinks) - m) / s
        area = quad(integrand, -14, 14, points=points[abs(points) < 14], epsabs=0, epsrel=1e-10)
        return area[0] / np.sqrt(2 * np.pi)

    assert_allclose([mean, variance + mean**2], [moment(1), moment(2)], rtol=1e-7)
    drawn = of_unit(transform.inverse(np.random.default_rng(1).normal(m, s, 400_000)), power)
    assert abs(drawn.mean() - mean) < 4 * np.sqrt(variance / len(drawn))


@pytest.mark.parametrize("transform", [case[0] for case in CASES], ids=str)
def test_the_inverse_and_the_jacobian(transform):
    y = np.array([30.0, 700.0, 9000.0])
    assert_allclose(transform.inverse(transform.forward(y)), y)
    slopes = (transform.forward(y + 1e-3) - transform.forward(y - 1e-3)) / 2e-3
    assert_allclose(transform.log_jacobian(y), np.log(slopes).sum(), atol=1e-6)


@pytest.mark.parametrize("transform", [Log(-700.0), BoxCox(-700.0, 900.0, 0.5)], ids=str)
def test_nobody_is_below_a_line_that_is_below_every_income(transform):
    for power in range(3):
        assert transform.shortfall(np.array([-1.0, 7.0]), np.ones(2), LINE, power).tolist() == [
            0,
            0,
        ]
