"""Synthetic clustered samples. `python -m tests.models.multilevel.cases` prints one for R."""

import warnings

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
        spent=(np.exp(eta + 5) * random.gamma(3, 1 / 3, len(row))).round(3),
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


# The outcome, its family, the columns of its effects, and the arguments of `clustered`.
TWO = ["area", "psu"]
AGAINST_NUTS = {
    "0/1, areas only": ("ill", "binomial", ["area"], {"psus": 60, "sd_v": 0}),
    "3%, areas only": (
        "ill",
        "binomial",
        ["area"],
        {"psus": 150, "take": 12, "sd_v": 0, "level": -3.8},
    ),
    "3%, with PSUs": ("ill", "binomial", TWO, {"psus": 120, "drawn": 6, "take": 10, "level": -3.9}),
    "clusters of 2": (
        "ill",
        "binomial",
        TWO,
        {"psus": 150, "size": 4, "drawn": 12, "take": 2, "sd_v": 1.5},
    ),
    "clusters of 4": (
        "ill",
        "binomial",
        TWO,
        {"psus": 150, "size": 4, "drawn": 6, "take": 4, "sd_v": 2.5},
    ),
    "few large PSUs": (
        "ill",
        "binomial",
        TWO,
        {"psus": 6, "size": 100, "drawn": 2, "take": 10, "sd_v": 0.8},
    ),
    "crossed": ("sick", "binomial", [*TWO, "age"], {"psus": 50}),
    "Poisson": ("count", "poisson", TWO, {"psus": 50}),
    "negative binomial": ("count", "negative_binomial", TWO, {"psus": 50}),
}


def against_nuts(name, fitted=True, **options):
    outcome, family, columns, arguments = AGAINST_NUTS[name]
    tables = [t.assign(count=t["claims"] // 3) for t in clustered(1, **arguments)]
    formula = f"{outcome} ~ x + sex" + " + (1 | age)" * ("age" in columns)
    return fit(formula, family, *tables, clusters="psu" in columns, **options) if fitted else tables


def gaps(table, nuts):
    """In posterior standard deviations."""
    columns = ["estimate", "se", "lower", "upper"]
    return (table[columns] - nuts[columns].to_numpy()).div(nuts["se"].to_numpy(), axis=0)


def hard_problem(seed):
    """A family, a sample and its census."""
    random = np.random.default_rng(seed)
    families = ["binomial"] * 4 + ["poisson", "negative_binomial", "beta_binomial", "normal"]
    family, areas = families[seed % 8], random.choice([3, 4, 6, 12])
    take, drawn = random.choice([2, 3, 8]), random.choice([1, 2, 4], p=[0.15, 0.35, 0.5])
    row = np.arange(areas * 60)
    census = pd.DataFrame({"area": row // 60, "psu": row // 10, "x": random.normal(size=len(row))})
    sd_u, sd_v = random.choice([0, 0, 0.5, 2], 2)
    eta = (
        random.choice([-5, -3, 0])
        + random.choice([0, 1, 8 if family.startswith("b") else 2]) * census["x"]
    )
    eta += (
        sd_u * random.normal(size=areas)[row // 60]
        + sd_v * random.normal(size=areas * 6)[row // 10]
    )
    census["t"] = 6 if family == "beta_binomial" else 1
    if family == "normal":
        census["y"] = eta + random.normal(size=len(row))
    elif family in ("binomial", "beta_binomial"):
        census["y"] = random.binomial(census["t"], expit(eta))
    else:
        census["y"] = random.poisson(np.exp(eta))
    return family, census[(row // 10 % 6 < drawn) & (row % 10 < take)].assign(w=1.0), census


def outcome_of(family, sample, census, method):
    options = {"exposure": "t"} if family == "beta_binomial" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", db.EstimationWarning)
        try:
            result = fit("y ~ x", family, sample, census, method=method, draws=1000, **options)
        except (
            db.InputError,
            eblup.ConvergenceError,
            ArithmeticError,
            ValueError,
            Warning,
        ) as error:
            return f"{type(error).__name__}: {str(error)[:70]}"
    values = result.table[["estimate", "lower", "upper", "se"][: 4 if method == "bayes" else 1]]
    if not np.isfinite(values).all(axis=None) or not np.isfinite(result.params).all():
        return "not finite"
    low, high = (
        -np.inf if family == "normal" else 0,
        1 if family in ("binomial", "beta_binomial") else np.inf,
    )
    return "sound" if ((values >= low) & (values <= high)).all(axis=None) else "impossible"


if __name__ == "__main__":
    print(SAMPLE.to_csv(index=False), end="")
