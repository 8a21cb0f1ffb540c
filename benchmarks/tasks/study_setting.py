"""The study that is timed: samples of about 2,600 persons from the synthetic labour force."""

from collections.abc import Mapping

import pandas as pd

import design_based as db
from eblup import NestedError

# The results of this many samples are compared with those of a loop over `.fit`.
CHECKED = 20

DESIGN = db.MultiStage("psu", 4, rate=0.02, strata="stratum", ssu="dwelling")
_Y, _GROUPS, _OLD = "unemployed", "age_sex", "old_census"
_FORMULA = "unemployed ~ claimant + C(age_sex)"
ESTIMATORS = {
    "expansion": db.Expansion(_Y),
    "direct": db.Direct(_Y),
    "GREG": db.Greg(_FORMULA),
    "post-stratified": db.PostStratified(_Y, _GROUPS),
    "post-stratified ratio": db.PostStratified(_Y, _GROUPS, _OLD),
    "synthetic": db.Synthetic(_Y, _GROUPS),
    "synthetic ratio": db.Synthetic(_Y, _GROUPS, _OLD),
    "sample-dependent": db.SampleDependent(_Y, _GROUPS),
    "sample-dependent ratio": db.SampleDependent(_Y, _GROUPS, _OLD),
    "sample-dependent, squared": db.SampleDependent(_Y, _GROUPS, power=2),
    "modified regression": db.ModifiedRegression(_Y, _GROUPS),
    "modified regression, undamped": db.ModifiedRegression(_Y, _GROUPS, damped=False),
    "Srinath-Hidiroglou": db.SrinathHidiroglou(_Y, _GROUPS),
    "Srinath-Hidiroglou ratio": db.SrinathHidiroglou(_Y, _GROUPS, _OLD),
    "composite": db.Composite(db.Direct(_Y), db.Synthetic(_Y, _GROUPS)),
    "EBLUP": NestedError(_FORMULA),
}


def run(census: pd.DataFrame, estimators: Mapping[str, db.Estimator], replicates: int) -> db.Study:
    return db.study(
        census, area="area", design=DESIGN, estimators=estimators, replicates=replicates, seed=1
    )


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The checked samples as one table, whose `area` names the estimator and the sample too."""
    parts = {name: table[table["replicate"] < CHECKED] for name, table in tables.items()}
    table = pd.concat(parts, names=["estimator", None]).reset_index("estimator")
    keys = table[["estimator", "replicate", "area"]].to_numpy()
    return table.assign(area=["/".join(map(str, key)) for key in keys])
