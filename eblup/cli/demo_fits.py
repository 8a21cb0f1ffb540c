"""The demonstration's synthetic population, its samples, and the estimators' fits to them."""

from collections.abc import Callable
from dataclasses import fields
from functools import cache

import numpy as np
import pandas as pd

import design_based as db
import eblup
from design_based.inputs.table import Array

Results = dict[str, db.Estimates]

_PSUS_DRAWN = {"rural": 2, "urban": 4}
_DWELLINGS_DRAWN = 20
# The strata are urban or rural and lie within regions, and a model should hold what made them.
_FORMULA = "unemployed ~ claimant + C(age_sex) + urban"
_CELLS = ["area", "region", "urban", "psu", "age_sex", "claimant"]
ESTIMATORS: dict[str, Callable[[], db.Estimator]] = {
    "Expansion": lambda: db.Expansion("unemployed"),
    "Direct": lambda: db.Direct("unemployed"),
    "PostStratified": lambda: db.PostStratified("unemployed", groups="age_sex"),
    "Synthetic": lambda: db.Synthetic("unemployed", groups="age_sex"),
    "Composite": lambda: db.Composite(ESTIMATORS["PostStratified"](), ESTIMATORS["Synthetic"]()),
    "FayHerriot": lambda: eblup.FayHerriot("unemployed ~ claimant", "amrl_yl"),
    "NestedError": lambda: eblup.NestedError(_FORMULA),
    "Multilevel": lambda: eblup.Multilevel(f"{_FORMULA} + (1 | region)", "binomial", draws=2000),
}


class Setting:
    """Some `persons`, and as many samples of them as are asked for.

    A sample takes simple random PSUs in strata, then dwellings in PSUs, with everyone in them.
    """

    def __init__(self, persons: pd.DataFrame, seed: int) -> None:
        self.persons, self.truth = persons, persons.groupby("area")["unemployed"].mean()
        cells = persons.groupby(_CELLS, observed=True).size().reset_index(name="N")
        self._population = db.Population(cells, area="area", size="N")
        dwellings = persons[["stratum", "urban", "psu", "dwelling"]].drop_duplicates("dwelling")
        psus = dwellings.drop_duplicates("psu")
        drawn = np.where(psus["urban"], _PSUS_DRAWN["urban"], _PSUS_DRAWN["rural"])
        self._stages = (
            (psus["stratum"].to_numpy(), drawn),
            (dwellings["psu"].to_numpy(), _DWELLINGS_DRAWN),
        )
        self._members = [pd.factorize(persons[column])[0] for column in ("psu", "dwelling")]
        self._random, self._samples = np.random.default_rng(seed + 1), list[pd.DataFrame]()

    def sample(self, number: int) -> pd.DataFrame:
        """Counted from 0. It is the same in every process."""
        psu, dwelling = self._members
        while len(self._samples) <= number:
            first, second = (_stage_weights(of, n, self._random) for of, n in self._stages)
            weight = first[psu] * second[dwelling]
            self._samples.append(self.persons[weight > 0].assign(weight=weight[weight > 0]))
        return self._samples[number]

    def fit(self, number: int, names: list[str]) -> Results:
        """Some of the estimators, on one of the samples."""
        design = {"area": "area", "weights": "weight", "strata": "stratum", "psu": "psu"}
        survey = db.Survey(self.sample(number), **design)
        return {name: ESTIMATORS[name]().fit(survey, self._population) for name in names}


@cache
def setting() -> Setting:
    """The demonstration's own."""
    return Setting(eblup.datasets.labour_force(seed=0), seed=0)


def tables(number: int, multilevel: bool) -> Results:
    """The results of `Multilevel`, or else of all the others.

    They come without their models, whose diagnostics would be computed in order to be sent.
    """
    names = [name for name in ESTIMATORS if (name == "Multilevel") == multilevel]
    public = [field.name for field in fields(db.Estimates) if not field.name.startswith("_")]
    return {
        name: db.Estimates(**{field: getattr(result, field) for field in public})
        for name, result in setting().fit(number, names).items()
    }


def _stage_weights(parent: Array, drawn: Array | int, rng: np.random.Generator) -> Array:
    """N/n for `drawn` random members of each parent, and 0 for the others."""
    order, size = np.argsort(parent + rng.random(len(parent))), np.bincount(parent)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - (size.cumsum() - size)[parent[order]]
    return np.where(rank < drawn, np.maximum(size[parent] / drawn, 1), 0)
