"""Synthetic households with log-normal incomes, and plain formulas for their indicators."""

import numpy as np
import pandas as pd

import design_based as db

FORMULA, LINE = "income ~ x + C(kind)", 700.0


def households(areas=12, size=150, seed=0):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    return pd.DataFrame(
        {
            "area": area,
            "region": np.array(["east", "north", "west"])[area % 3],
            "x": rng.normal(0, 0.3, areas)[area] + rng.normal(size=len(area)),
            "kind": rng.choice(["owner", "tenant"], len(area)),
            "persons": rng.integers(1, 6, len(area)),
        }
    )


def with_incomes(census, seed=0, sigma_psu=0.0, slope=0.0, skewed=False):
    """A PSU is ten rows. The errors' log variance has a `slope` in x, and they may be `skewed`."""
    rng, area = np.random.default_rng([1, seed]), census["area"].to_numpy()
    effects = rng.normal(0, 0.25, area.max() + 1)[area]
    logs = 7 + 0.3 * census["x"] - 0.2 * (census["kind"] == "tenant") + effects
    errors = (2 - rng.gamma(2, size=len(area))) / 2**0.5 if skewed else rng.normal(size=len(area))
    logs += 0.5 * errors * np.exp(slope * census["x"] / 2)
    logs += rng.normal(0, sigma_psu, len(area))[census.index // 10]
    return census.assign(income=np.exp(logs))


CENSUS = with_incomes(households())
# The last area has no sample.
DRAWN = (CENSUS.index % 7 == 0) & (CENSUS["area"] < 11)
SAMPLE = CENSUS[DRAWN].assign(w=lambda rows: 3.0 + rows.index % 9)
SURVEY = db.Survey(SAMPLE, area="area", weights="w")
POPULATION = db.Population(CENSUS.drop(columns="income"), area="area")


def plain(indicator, y, line=LINE):
    """An indicator along the last axis, of units that count once each."""
    y, n = np.sort(y, axis=-1), np.shape(y)[-1]
    if indicator == "mean":
        return y.mean(axis=-1)
    if indicator in ("headcount", "gap", "severity"):
        power = ("headcount", "gap", "severity").index(indicator)
        return np.where(y < line, ((line - y) / line) ** power, 0).mean(axis=-1)
    if indicator == "gini":
        return 2 * (y @ np.arange(1, n + 1)) / (n * y.sum(axis=-1)) - (n + 1) / n
    if indicator == "quintile_share_ratio":
        share = np.clip(n / 5 - np.arange(n), 0, 1)
        return (y @ share[::-1]) / (y @ share)
    p = 0.5 if indicator == "median" else int(indicator[1:]) / 100
    return y[..., int(np.ceil(n * p - 1e-9)) - 1]
