"""The tasks, done with eblup."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import pandas as pd

import design_based as db
import eblup
from benchmarks.tasks import study_setting
from design_based import Population, Survey
from eblup import EmpiricalBest, FayHerriot, NestedError, ParametricBootstrap

VERSION = f"{eblup.__version__}, " + ", ".join(
    f"{name} {version(name)}" for name in ("jax", "numpy", "pandas")
)
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"

read = pd.read_parquet

# Among so many areas and cells, some are empty or thin.
warnings.simplefilter("ignore", db.EstimationWarning)


def fay_herriot(areas: pd.DataFrame) -> pd.DataFrame:
    return FayHerriot(FORMULA).fit_areas(areas, area="area", variance="v").table


def nested_error(
    sample: pd.DataFrame,
    population: pd.DataFrame,
    mse: Literal["analytic"] | ParametricBootstrap = "analytic",
    finite: int = 1,
) -> pd.DataFrame:
    survey = Survey(sample, area="area")
    known = (
        Population(population, area="area", size="N")
        if finite
        else Population.from_means(population, area="area")
    )
    return NestedError(FORMULA).fit(survey, known, mse=mse).table


def nested_error_bootstrap(
    sample: pd.DataFrame, population: pd.DataFrame, replicates: int, finite: int = 1
) -> pd.DataFrame:
    return nested_error(sample, population, ParametricBootstrap(replicates, seed=1), finite)


def jackknife_direct(
    sample: pd.DataFrame, population: pd.DataFrame, margins: pd.DataFrame
) -> pd.DataFrame:
    return db.Direct("y").fit(_calibrated(sample, margins), mse=db.Jackknife()).table


def jackknife_eblup(
    sample: pd.DataFrame, population: pd.DataFrame, margins: pd.DataFrame, strata: int = 0
) -> pd.DataFrame:
    """With `strata`, only the first so many are left to chance, and only they give replicates."""
    if strata:
        sample = sample.assign(fraction=sample["stratum"].gt(strata).map({True: 1, False: 1e-12}))
    survey = _calibrated(sample, margins, "fraction" if strata else None)
    known = Population(population, area="area", size="N")
    return NestedError(FORMULA).fit(survey, known, mse=db.Jackknife()).table


def _calibrated(sample: pd.DataFrame, margins: pd.DataFrame, fpc: str | None = None) -> Survey:
    survey = Survey(sample, area="area", weights="w", strata="stratum", psu="psu", fpc=fpc)
    counts = dict(zip(margins["group"], margins["count"], strict=True))
    return survey.calibrate("~ C(group)", {"group": counts})


def spatial(areas: pd.DataFrame, neighbours: pd.DataFrame) -> pd.DataFrame:
    model = eblup.SpatialFayHerriot(FORMULA, neighbours)
    return model.fit_areas(areas, area="area", variance="v").table


def bym2(areas: pd.DataFrame, neighbours: pd.DataFrame) -> pd.DataFrame:
    model = eblup.AreaMultilevel("y ~ x", "binomial", neighbours=neighbours)
    return model.fit_areas(areas, area="area", exposure="n").table


def _refusal(task: Callable[..., object], areas: pd.DataFrame, neighbours: pd.DataFrame) -> None:
    try:
        task(areas, neighbours)
    except db.InputError as error:
        # Bad input of another kind would not name the number of areas.
        if str(len(areas)) not in str(error).replace(",", ""):
            raise
    else:
        raise RuntimeError("The model was fitted, not refused.")


spatial_refusal = partial(_refusal, spatial)
bym2_refusal = partial(_refusal, bym2)


def poverty(
    sample: pd.DataFrame, census: pd.DataFrame | str, line: int, replicates: int = 0
) -> pd.DataFrame:
    model = EmpiricalBest(
        FORMULA.replace("y", "income"), indicator="headcount", threshold=line, transform="log"
    )
    mse = ParametricBootstrap(replicates, seed=1) if replicates else None
    return model.fit(Survey(sample, area="area"), Population(census, area="area"), mse=mse).table


def ten_indicators(sample: pd.DataFrame, census: pd.DataFrame, line: int) -> pd.DataFrame:
    """Those of emdi, under its default transform."""
    formula = FORMULA.replace("y", "income")
    model = EmpiricalBest(formula, threshold=line, transform="box_cox", draws=50)
    ten = ["mean", "headcount", "gap", "gini", "quintile_share_ratio"]
    ten += ["q10", "q25", "median", "q75", "q90"]
    inputs = Survey(sample, area="area"), Population(census, area="area")
    return model.fit_many(*inputs, ten, mse=None)["headcount"].table


def poverty_from_file(sample: pd.DataFrame, census_file: Path, line: int) -> pd.DataFrame:
    return poverty(sample, str(census_file), line)


def clustered_poverty(
    sample: pd.DataFrame, census: pd.DataFrame | str, line: int, folds: int, replicates: int = 0
) -> pd.DataFrame:
    model = EmpiricalBest(FORMULA.replace("y", "income"), threshold=line, clusters=folds == 2)
    mse = ParametricBootstrap(replicates, seed=1) if replicates else None
    return model.fit(_in_psus(sample), Population(census, area="area"), mse=mse).table


def clustered_poverty_from_file(census_file: Path, **others: Any) -> pd.DataFrame:
    return clustered_poverty(census=str(census_file), **others)


def multilevel_reml(sample: pd.DataFrame, population: pd.DataFrame) -> pd.DataFrame:
    known = Population(population, area="area", size="N")
    return eblup.Multilevel(FORMULA, method="reml").fit(_in_psus(sample), known, mse=None).table


def multilevel_ml(sample: pd.DataFrame, population: pd.DataFrame) -> pd.DataFrame:
    """A fit needs a population, and the least is one cell for each area."""
    cells = Population(population, area="area", size="N", identical=True)
    return _binomial(method="ml").fit(_in_psus(sample), cells, mse=None).table


def multilevel_bayes(sample: pd.DataFrame, census: pd.DataFrame | str) -> pd.DataFrame:
    return _binomial().fit(_in_psus(sample), Population(census, area="area")).table


def multilevel_from_file(sample: pd.DataFrame, census_file: Path) -> pd.DataFrame:
    return multilevel_bayes(sample, str(census_file))


def multilevel_cells(sample: pd.DataFrame, population: pd.DataFrame) -> pd.DataFrame:
    cells = Population(population, area="area", size="N", identical=True)
    return _binomial(psu_size=20).fit(_in_psus(sample), cells).table


_binomial = partial(eblup.Multilevel, FORMULA.replace("y", "sick"), "binomial")
_in_psus = partial(Survey, area="area", psu="psu")


def study(census: pd.DataFrame, replicates: int) -> pd.DataFrame:
    result = study_setting.run(census, study_setting.ESTIMATORS, replicates)
    result.summary()
    tables = {name: result.estimates(name, "analytic") for name in result.estimators}
    return study_setting.stacked(tables)


def _cells(
    kind: Callable[..., db.Estimator], sample: pd.DataFrame, population: pd.DataFrame
) -> pd.DataFrame:
    survey = Survey(sample, area="area", weights="weight")
    known = Population(population, area="area", size="N")
    return kind("y", groups="group", auxiliary="z").fit(survey, known, target="total").table


post_stratified = partial(_cells, db.PostStratified)
synthetic = partial(_cells, db.Synthetic)
sample_dependent = partial(_cells, db.SampleDependent)
modified_regression = partial(_cells, db.ModifiedRegression)
srinath_hidiroglou = partial(_cells, db.SrinathHidiroglou)
