"""Seeded data for the tests of the mixed models, and ways to fit it."""

import numpy as np
import pandas as pd

import design_based as db
import eblup
from eblup.kernels.unit_statistics import Statistics


def area_table(seed=0, areas=24, unsampled=(3, 17), sd_u=1.5):
    rng = np.random.default_rng(seed)
    x, v = rng.uniform(1, 5, areas), rng.uniform(0.3, 3, areas)
    group = np.arange(areas) % 3
    y = 10 + 2 * x + group + sd_u * rng.normal(size=areas) + np.sqrt(v) * rng.normal(size=areas)
    y[list(unsampled)] = np.nan
    columns = {"y": y, "v": v, "x": x, "g": np.array(list("abc"))[group]}
    return pd.DataFrame({"area": range(areas), **columns, "N": rng.integers(50, 500, areas)})


def units(seed=0, n=(0, 1, 2, 3, 5, 8, 12, 4, 6, 2, 7, 0, 9, 5), sd_u=1.5):
    """A sample and its census. Area 4 is fully enumerated, and `level` is an area's own."""
    rng = np.random.default_rng(seed)
    n = np.array(n)
    size = n + rng.integers(3, 25, len(n)) * (np.arange(len(n)) != 4)
    area = np.repeat(np.arange(len(n)), size)
    census = pd.DataFrame({"area": area, "level": rng.uniform(1, 3, len(n))[area]})
    census["x"] = rng.uniform(1, 5, len(area)) + rng.uniform(0, 2, len(n))[area]
    census["g"] = rng.choice(list("abc"), len(area))
    census["k"] = rng.uniform(0.5, 2, len(area))
    noise = sd_u * rng.normal(size=len(n))[area] + census["k"] * rng.normal(size=len(area))
    census["y"] = 10 + 2 * census["x"] - census["level"] + (census["g"] == "b") + noise
    census["sampled"] = census.groupby("area").cumcount() < n[area]
    sample = census[census["sampled"]].reset_index(drop=True)
    sample["w"] = (size / np.maximum(n, 1))[sample["area"]] * rng.uniform(0.8, 1.2, len(sample))
    return sample, census.drop(columns="y")


def area_means(census):
    means = census.groupby("area").mean(numeric_only=True)
    return means.assign(N=census.groupby("area").size()).reset_index()


def design_matrix(frame, *numeric):
    """The columns of `~ <numeric> + g`."""
    columns = [np.ones(len(frame)), *(frame[name] for name in numeric)]
    return np.column_stack([*columns, frame["g"] == "b", frame["g"] == "c"]).astype(float)


def fit_areas(table, formula="y ~ x + g", method="reml", **options):
    return eblup.FayHerriot(formula, method).fit_areas(table, area="area", variance="v", **options)


def fit_units(sample, population, formula="y ~ x + g", method="reml", scale=None, **options):
    if not isinstance(population, db.Population):
        population = db.Population(population, area="area")
    model = eblup.NestedError(formula, method, error_scale=scale)
    return model.fit(db.Survey(sample, area="area"), population, **options)


def assert_same(result, expected, factor=1.0, rtol=1e-8):
    """The same estimates and MSEs, but for a change of units."""
    for column, power in (("estimate", 1), ("mse", 2)):
        wanted = expected.table[column] * factor**power
        np.testing.assert_allclose(result.table[column], wanted, rtol=rtol, equal_nan=False)


def unit_statistics(x, y, area, areas, k):
    """The kernel's statistics for outcomes y of shape (samples, units)."""
    z = np.concatenate([np.broadcast_to(x, (len(y), *x.shape)), y[:, :, None]], axis=2)
    member = np.eye(areas)[area].T
    n, weight = member.sum(axis=1), member @ k**-2.0
    means = (member / k**2) @ z / np.where(n > 0, weight, 1)[:, None]
    centred = (z - means[:, area]) / k[:, None]
    tiled = (np.tile(values, (len(y), 1)) for values in (n, weight))
    return Statistics(*tiled, means, centred.mT @ centred)
