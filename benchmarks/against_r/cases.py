"""The grid of functions, options and sizes."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import design_based as db
from benchmarks.against_r import data, ours

# A simulation is run in independent batches, whose spread gives its Monte Carlo error.
BATCHES = 20
# Relative tolerances: for formulas, for sae's scoring, and for lme4 tightened and as sae calls it.
FORMULA, SCORING, TIGHT_LME4, LME4 = 1e-9, 1e-7, 1e-6, 1e-4
# emdi's searches for a variance stop at about this precision.
EMDI = 1e-4


@dataclass(frozen=True, eq=False)
class Case:
    """One call of an R function. `simulated` names its quantity that rests on random draws."""

    function: str
    ours: Callable[..., ours.Found]
    tables: partial[data.Tables]
    options: dict[str, Any]
    tolerance: float
    small: bool
    simulated: str | None = None

    @property
    def package(self) -> str:
        if self.function.startswith("emdi_"):
            return "emdi"
        return {"svyby": "survey", "lmer": "lme4"}.get(self.function, "sae")

    @property
    def source(self) -> str:
        return "-".join(map(str, [self.tables.func.__name__, *self.tables.args]))

    @property
    def name(self) -> str:
        return " ".join(
            [self.function, self.source, *(f"{k}={v}" for k, v in self.options.items())]
        )

    @property
    def batches(self) -> int:
        return BATCHES if self.simulated else 1

    def run(self) -> list[ours.Found]:
        """Our quantities in each batch."""
        tables = self.tables()
        seeds = [{"seed": seed} for seed in range(BATCHES)] if self.simulated else [{}]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", db.EstimationWarning)
            return [self.ours(tables, **self.options, **seed) for seed in seeds]


def _each(**choices: Any) -> list[dict[str, Any]]:
    """Every combination of the options that are lists."""
    lists = (value if isinstance(value, list) else [value] for value in choices.values())
    return [dict(zip(choices, values, strict=True)) for values in product(*lists)]


def _exact() -> Iterator[Case]:
    both, methods = [False, True], ["REML", "ML"]
    units = {partial(data.units, count): count == 20 for count in (20, 200, 1000)}
    areas = {partial(data.areas, count): count == 15 for count in (15, 60, 400)}
    # With 400 areas emdi's adjusted likelihoods end at the limit of their search.
    few_areas = dict(list(areas.items())[:2])
    # σ²_u is estimated at 0. There sae gives a result only by REML.
    boundary = {partial(data.areas, 20, True): True}
    maps = {partial(data.grid, side): side == 6 for side in (6, 14)}
    panels = {partial(data.grid, 5, 4): True, partial(data.grid, 5, 6): False}
    clusters = {partial(data.clusters, strata): strata == 5 for strata in (5, 40)}
    statistics = ["mean", "total", "ratio"]
    designs = _each(
        statistic=statistics,
        variance=["taylor", "JKn"],
        fpc=both,
        calibrate=["none", "linear", "raking"],
    )
    lonely = _each(statistic="mean", lonely=["certainty", "adjust", "average"])
    for function, call, sources, grid, tolerance in [
        ("direct", ours.direct, units, _each(weights=both, replace=both), FORMULA),
        ("pssynt", ours.pssynt, units, _each(), FORMULA),
        ("ssd", ours.ssd, units, _each(delta=[0.67, 1, 2]), FORMULA),
        ("eblupFH", ours.fay_herriot, areas, _each(method=[*methods, "FH"]), SCORING),
        ("mseFH", ours.fay_herriot, areas, _each(method=[*methods, "FH"]), SCORING),
        ("mseFH", ours.fay_herriot, boundary, _each(method="REML"), SCORING),
        ("eblupBHF", ours.nested_error, units, _each(method=methods, select=both), LME4),
        ("eblupSFH", ours.spatial, maps, _each(method=methods), SCORING),
        ("mseSFH", ours.spatial, maps, _each(method=methods), SCORING),
        ("eblupSTFH", ours.panel, panels, _each(model=["S", "ST"]), SCORING),
        ("lmer", ours.lmer, units, _each(method=methods, scaled=both), TIGHT_LME4),
        ("emdi_fh", ours.emdi_fh, few_areas, _each(method=["reml", "ml", "amrl", "ampl_yl"]), EMDI),
        ("emdi_direct", ours.emdi_direct, units, _each(), FORMULA),
        ("svyby", ours.svyby, clusters, designs, FORMULA),
        ("svyby", ours.svyby, {partial(data.clusters, 5, True): True}, lonely, FORMULA),
    ]:
        for (tables, small), options in product(sources.items(), grid):
            yield Case(function, call, tables, options, tolerance, small)


def _simulated() -> Iterator[Case]:
    """`draws` is the number of replicates, or of populations, in a batch."""
    units, area_map = partial(data.units, 20), partial(data.grid, 6)
    log = {"transform": "BoxCox", "power": 0}
    families = {"transform": ["BoxCox", "power"], "power": 0.5, "constant": 2}
    best = [
        *_each(indicator=["mean", "headcount", "gap", "median"], **log, constant=0, select=False),
        *_each(indicator=["mean", "headcount"], **log, constant=2, select=True),
        *_each(indicator=["mean", "headcount"], **families, select=True),
    ]
    for options in best:
        options |= {"draws": 100}
        small = options["indicator"] == "headcount"
        yield Case("ebBHF", ours.empirical_best, units, options, LME4, small, "estimate")

    for options in _each(weights=[False, True], draws=50):
        yield Case("emdi_ebp", ours.emdi_ebp, units, options, EMDI, True, "estimate")

    nested = [{"method": "REML", "select": False}, {"method": "ML", "select": True}]
    poverty = _each(indicator="headcount", **log, constant=2, select=True)
    parametric = _each(method=["REML", "ML"], corrected=[False, True])
    resampled = _each(method="REML", corrected=[False, True])
    for function, call, tables, grid, draws in [
        ("pbmseBHF", ours.nested_error, units, nested, 20),
        ("pbmseebBHF", ours.empirical_best_mse, units, poverty, 20),
        ("pbmseSFH", ours.spatial_parametric, area_map, parametric, 15),
        ("npbmseSFH", ours.spatial_nonparametric, area_map, resampled, 15),
        ("pbmseSTFH", ours.panel, partial(data.grid, 4, 4), _each(model=["S", "ST"]), 10),
    ]:
        for options in grid:
            small = options is grid[0]
            yield Case(function, call, tables, options | {"draws": draws}, 0, small, "mse")
    options = {"statistic": "mean", "variance": "subbootstrap", "draws": 200}
    yield Case("svyby", ours.svyby, partial(data.clusters, 5), options, FORMULA, True, "mse")


CASES = [*_exact(), *_simulated()]
