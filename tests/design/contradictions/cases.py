"""A synthetic census of 20 areas, and a way to hear what a fit warns of."""

import numpy as np
import pandas as pd

import design_based as db
from tests.synthetic import fit_quietly

_rng = np.random.default_rng(0)
_area = np.repeat(np.arange(20), 300)
CENSUS = pd.DataFrame(
    {"area": _area, "x": _rng.normal(5, 1, 6000) + _rng.normal(0, 0.5, 20)[_area]}
)
CENSUS["urban"] = 1 * (_rng.random(6000) < 0.3)
CENSUS["centred"], CENSUS["idle"] = _rng.normal(size=(2, 6000))
CENSUS["skewed"] = _rng.lognormal(0, 1.2, 6000)
CENSUS["g"] = _rng.choice(list("abc"), 6000)
CENSUS["y"] = CENSUS.eval("x + urban + centred + skewed / 4") + _rng.normal(0, 0.5, 20)[_area]
CENSUS["y"] += _rng.normal(size=6000)
CENSUS["income"] = np.exp(6 + CENSUS["y"] / 4)
SAMPLE = CENSUS[::5].assign(w=5.0)
FORMULA = "y ~ x + urban + centred + skewed"


def survey(rows=SAMPLE, **options):
    return db.Survey(rows, **{"area": "area", "weights": "w"} | options)


def population(**columns):
    return db.Population(CENSUS.assign(**columns), area="area")


POPULATION = population()


def heard(estimator, sample=None, known=POPULATION, **options):
    """The fit's warnings, as one text."""
    return " ".join(
        fit_quietly(estimator, sample or survey(), known, **{"mse": None} | options).warnings
    )
