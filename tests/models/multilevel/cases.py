"""Synthetic clustered samples. `python -m tests.models.multilevel.cases` prints one for R."""

import numpy as np
import pandas as pd
from scipy.special import expit

import design_based as db
import eblup


def clustered(seed=0, areas=20, psus=8, size=12, drawn=4, take=6, sd_u=0.6, sd_v=0.5, level=-1.0):
    """A census with every kind of outcome, and its two-stage sample. The last area has none."""
    # RandomState's stream is frozen, so numbers kept from R stay valid.
    random, row = np.random.RandomState(seed), np.arange(areas * psus * size)
    area, psu = row // (psus * size), row // size
    census = pd.DataFrame({"area": area, "psu": psu, "age": random.randint(6, size=len(row))})
    census["x"] = (random.normal(size=len(row)) + 0.5 * random.normal(size=areas)[area]).round(3)
    census["sex"], census["t"] = (
        random.choice(["f", "m"], len(row)),
        random.randint(2, 12, len(row)),
    )
    effects = sd_u * random.normal(size=areas)[area] + sd_v * random.normal(size=areas * psus)[psu]
    eta = level + 0.6 * census["x"] - 0.3 * (census["sex"] == "m") + effects
    crossed, p = eta + np.linspace(-0.6, 0.6, 6)[census["age"]], expit(eta)
    census = census.assign(
        y=(10 + crossed + random.normal(size=len(row))).round(4),
        ill=random.binomial(1, p),
        sick=random.binomial(1, expit(crossed)),
        visits=random.poisson(np.exp(eta) * census["t"]),
        claims=random.poisson(np.exp(eta) * census["t"] * random.gamma(2, 0.5, len(row))),
        passed=random.binomial(census["t"], random.beta(5 * p, 5 * (1 - p))),
    )
    chosen = (psu % psus < drawn) & (row % size < take) & (area < areas - 1)
    return census[chosen].assign(w=psus * size / drawn / take), census


SAMPLE, CENSUS = clustered()


def fit(formula, family="normal", sample=SAMPLE, population=CENSUS, fitting=None, **options):
    if not isinstance(population, db.Population):
        population = db.Population(population, area="area")
    survey = db.Survey(sample, area="area", psu="psu", weights="w")
    own = {"mse": None} if options.get("method", "bayes") != "bayes" else {}
    return eblup.Multilevel(formula, family, **options).fit(
        survey, population, **own | (fitting or {})
    )


if __name__ == "__main__":
    print(SAMPLE.to_csv(index=False), end="")
