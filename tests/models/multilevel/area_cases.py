"""Synthetic maps and panels. `python -m tests.models.multilevel.area_cases` prints one for R."""

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit

import eblup

LAGS = [0.55, 0.3, 0.1]


def panel(seed=2, areas=30, periods=5, rho=0.5, trend=0.0):
    """`truth` has an area effect and an AR(1) path. The errors of y are correlated by `LAGS`."""
    # RandomState's stream is frozen, so numbers kept from R stay valid.
    random, shape = np.random.RandomState(seed), (areas, periods)

    def series(by_lag):
        return random.normal(size=shape) @ np.linalg.cholesky(toeplitz(by_lag)).T

    x, psi = random.normal(size=shape).round(3), random.uniform(0.2, 1, shape).round(3)
    truth = 5 + x + random.normal(size=(areas, 1)) + 1.2 * series(rho ** np.arange(periods))
    truth += trend * random.normal(size=periods).cumsum()
    y = truth + np.sqrt(psi) * series([1, *LAGS, *[0] * periods][:periods])
    area, time = np.indices(shape)
    columns = {"area": area, "time": time + 1, "x": x, "y": y.round(4), "psi": psi, "truth": truth}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def borders(side):
    """A square of areas, cut in two after its second column, and then one island."""
    grid = np.arange(side**2).reshape(side, side)
    pairs = np.c_[np.r_[grid[:-1].flat, grid[:, :-1].flat], np.r_[grid[1:].flat, grid[:, 1:].flat]]
    pairs = pairs[(pairs[:, 0] % side < 2) == (pairs[:, 1] % side < 2)]
    return pd.DataFrame(pairs, columns=["area", "neighbour"])


def map_covariance(side):
    """That of the scaled intrinsic effect on `borders`, by dense pseudo-inverses."""
    pairs, count = borders(side), side**2 + 1
    links, covariance = np.zeros((count, count)), np.eye(count)
    links[pairs["area"], pairs["neighbour"]] = links[pairs["neighbour"], pairs["area"]] = 1
    left = np.arange(side**2) % side < 2
    for part in (np.flatnonzero(left), np.flatnonzero(~left)):
        own = np.ix_(part, part)
        inverse = np.linalg.pinv(np.diag(links[own].sum(axis=1)) - links[own], hermitian=True)
        covariance[own] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return covariance


def mapped(seed=0, side=6, phi=0.7, level=-2.0):
    """Areas with a BYM2 effect: normal estimates `y`, and `ill` of `n`. The third has no sample."""
    random, count = np.random.RandomState(seed), side**2 + 1
    covariance = 0.5 * (phi * map_covariance(side) + (1 - phi) * np.eye(count))
    x, n = random.normal(size=count).round(3), random.randint(10, 80, count)
    eta = level + 0.4 * x + np.linalg.cholesky(covariance) @ random.normal(size=count)
    table = pd.DataFrame({"area": range(count), "x": x, "n": n, "psi": 5 / n, "eta": eta})
    table["y"] = eta + np.sqrt(5 / n) * random.normal(size=count)
    table["ill"] = 1.0 * random.binomial(n, expit(eta))
    table.loc[2, ["y", "ill"]] = np.nan
    return table


AGAINST_NUTS = {
    "binomial": ("binomial", {"seed": 1}),
    "binomial, 3%": ("binomial", {"seed": 2, "level": -3.7}),
    "Poisson": ("poisson", {"seed": 3}),
}


def against_nuts(name):
    family, arguments = AGAINST_NUTS[name]
    model = eblup.AreaMultilevel("ill ~ x", family, neighbours=borders(6))
    return model.fit_areas(mapped(**arguments), area="area", exposure="n")


if __name__ == "__main__":
    print(panel().to_csv(index=False), end="")
