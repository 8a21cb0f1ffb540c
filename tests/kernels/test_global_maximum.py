"""Hard likelihoods, many with several maxima, against a fine grid."""

import numpy as np
import pytest

from eblup.models.fay_herriot import kernel as fay_herriot
from eblup.models.nested_error import kernel as nested_error
from tests.problems import unit_statistics


def hard_areas(rng, count, p):
    """8 to 20 areas, with ψ over up to five orders of magnitude and an outlier in a third."""
    x = np.column_stack([np.ones(20), rng.normal(size=(20, p - 1))])
    psi = 10 ** (rng.uniform(0, 5, (count, 1)) * rng.uniform(-0.5, 0.5, (count, 20)))
    sigma2 = 10 ** rng.uniform(-3, 2, (count, 1)) * (rng.random((count, 1)) > 0.1)
    y = np.sqrt(sigma2 + psi) * rng.normal(size=(count, 20))
    y[:, 0] *= np.where(rng.random(count) < 1 / 3, rng.uniform(3, 30, count), 1)
    y[np.arange(20) >= rng.integers(8, 21, (count, 1))] = np.nan
    return x, y + x @ rng.normal(size=p), psi


def deviance_terms(x, y, v):
    """log|V|, log|X'V⁻¹X| and y'Py for each row v of diagonal covariances."""
    cross = ((1 / v) @ (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)).reshape(
        len(v), x.shape[1], -1
    )
    beta = np.linalg.solve(cross, ((y / v) @ x)[:, :, None])[:, :, 0]
    squares = ((y - beta @ x.T) ** 2 / v).sum(axis=1)
    return np.log(v).sum(axis=1), np.linalg.slogdet(cross)[1], squares


def shortfall(deviance):
    """How far the first value lies above the lowest of the rest, and whether those dip twice."""
    grid = np.concatenate([[np.inf], deviance[1:], [np.inf]])
    dips = (grid[1:-1] < grid[:-2] - 1e-9) & (grid[1:-1] < grid[2:] - 1e-9)
    return deviance[0] - grid.min(), dips.sum() > 1


def area_outcomes(rng, count, p, restricted):
    x, y, psi = hard_areas(rng, count, p)
    found = fay_herriot.fit(x, y, psi, "reml" if restricted else "ml").components
    grid = np.append(0, np.geomspace(1e-6, 1e7, 1000))
    for i, used in enumerate(~np.isnan(y)):
        v = np.append(found.theta[i], grid)[:, None] + psi[i, used]
        logdet, penalty, squares = deviance_terms(x[used], y[i, used], v)
        yield found.converged[i], *shortfall(logdet + restricted * penalty + squares)


def unit_outcomes(rng, count, p, restricted):
    """4 to 12 areas of 1 to 60 units, with error scales and variance ratios from 0 to a million."""
    n = np.append([3, 4], np.exp(rng.uniform(0, 2, rng.integers(2, 11)) ** 2).astype(int))
    area = np.repeat(np.arange(len(n)), n)
    k = 10 ** (rng.choice([0, 1, 3]) * rng.uniform(-0.5, 0.5, len(area)))
    x = rng.normal(size=(len(n), p))[area] + rng.normal(size=(len(area), p)) * (np.arange(p) != 2)
    x[:, 0] = 1
    x = np.linalg.qr(x / k[:, None])[0] * k[:, None]
    ratio = 10 ** rng.uniform(-4, 6, (count, 1)) * (rng.random((count, 1)) > 0.2)
    effects = np.sqrt(ratio) * rng.normal(size=(count, len(n)))
    effects[:, -1] += (rng.random(count) < 1 / 3) * rng.uniform(2, 10, count)
    y = effects[:, area] + k * rng.normal(size=(count, len(area)))
    y -= (y / k**2) @ x @ x.T
    statistics = unit_statistics(x, y, area, len(n), k)
    found = nested_error.fit(statistics, "reml" if restricted else "ml").components

    # V is diagonal in the eigenvectors of ZZ', once the rows are divided by k.
    vectors, roots, _ = np.linalg.svd(np.eye(len(n))[area] / k[:, None])
    values = np.pad(roots**2, (0, len(area) - len(n)))
    x, y = vectors.T @ (x / k[:, None]), (y / k) @ vectors
    grid, df = np.append(0, np.geomspace(1e-7, 1e9, 500)), len(area) - restricted * p
    for i, (sigma2_u, sigma2_e) in enumerate(found.theta):
        v = 1 + np.append(sigma2_u / sigma2_e, grid)[:, None] * values
        logdet, penalty, squares = deviance_terms(x, y[i], v)
        scale = np.append(sigma2_e, squares[1:] / df)
        deviance = logdet + restricted * penalty + df * np.log(scale) + squares / scale
        yield found.converged[i], *shortfall(deviance)


@pytest.mark.parametrize("restricted", [False, True], ids=["ml", "reml"])
@pytest.mark.parametrize(
    ("outcomes", "designs", "count"), [(area_outcomes, 20, 50), (unit_outcomes, 20, 16)]
)
def test_every_fit_reaches_the_global_maximum(outcomes, designs, count, restricted):
    rng = np.random.default_rng(0)
    rows = [row for i in range(designs) for row in outcomes(rng, count, 1 + i % 3, restricted)]
    converged, above_grid, several_maxima = np.array(rows).T
    assert converged.all()
    assert above_grid.max() < 1e-8
    assert several_maxima.any()
