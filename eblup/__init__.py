"""Small area estimation by mixed models.

Names are imported on first use, so that the command can start without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eblup import datasets as datasets
    from eblup.assessment.aggregation import aggregate as aggregate
    from eblup.assessment.benchmarking import benchmark as benchmark
    from eblup.assessment.between_areas import differences as differences
    from eblup.assessment.diagnostics import Diagnostics as Diagnostics
    from eblup.assessment.diagnostics import diagnose as diagnose
    from eblup.assessment.over_time import change as change
    from eblup.assessment.quality import Quality as Quality
    from eblup.assessment.selection import select_covariates as select_covariates
    from eblup.assessment.smoothing import smooth_variances as smooth_variances
    from eblup.files.borders import read_neighbours as read_neighbours
    from eblup.files.reading import read_table as read_table
    from eblup.files.results import load as load
    from eblup.files.results import save as save
    from eblup.files.tables import write_table as write_table
    from eblup.models.bayes.model import BayesFayHerriot as BayesFayHerriot
    from eblup.models.bayes.model import BayesNestedError as BayesNestedError
    from eblup.models.core.bootstrap import NonparametricBootstrap as NonparametricBootstrap
    from eblup.models.core.bootstrap import ParametricBootstrap as ParametricBootstrap
    from eblup.models.core.posterior import BayesEstimates as BayesEstimates
    from eblup.models.core.results import ConvergenceError as ConvergenceError
    from eblup.models.core.results import ModelEstimates as ModelEstimates
    from eblup.models.empirical_best.model import EmpiricalBest as EmpiricalBest
    from eblup.models.fay_herriot.model import FayHerriot as FayHerriot
    from eblup.models.fuller_harter.model import FullerHarter as FullerHarter
    from eblup.models.multilevel.area_model import AreaMultilevel as AreaMultilevel
    from eblup.models.multilevel.model import Multilevel as Multilevel
    from eblup.models.nested_error.model import NestedError as NestedError
    from eblup.models.spatial.model import SpatialFayHerriot as SpatialFayHerriot
    from eblup.models.spatial.panel import SpatioTemporalFayHerriot as SpatioTemporalFayHerriot
    from eblup.report.page import write_report as write_report

__version__ = "0.1.0"

_MODULES = {
    "BayesEstimates": "models.core.posterior",
    "BayesFayHerriot": "models.bayes.model",
    "BayesNestedError": "models.bayes.model",
    "ConvergenceError": "models.core.results",
    "EmpiricalBest": "models.empirical_best.model",
    "FayHerriot": "models.fay_herriot.model",
    "FullerHarter": "models.fuller_harter.model",
    "ModelEstimates": "models.core.results",
    "AreaMultilevel": "models.multilevel.area_model",
    "Multilevel": "models.multilevel.model",
    "NestedError": "models.nested_error.model",
    "NonparametricBootstrap": "models.core.bootstrap",
    "ParametricBootstrap": "models.core.bootstrap",
    "Quality": "assessment.quality",
    "SpatialFayHerriot": "models.spatial.model",
    "SpatioTemporalFayHerriot": "models.spatial.panel",
    "smooth_variances": "assessment.smoothing",
    "write_table": "files.tables",
    "Diagnostics": "assessment.diagnostics",
    "diagnose": "assessment.diagnostics",
    "select_covariates": "assessment.selection",
    "benchmark": "assessment.benchmarking",
    "aggregate": "assessment.aggregation",
    "change": "assessment.over_time",
    "differences": "assessment.between_areas",
    "save": "files.results",
    "load": "files.results",
    "read_table": "files.reading",
    "read_neighbours": "files.borders",
    "write_report": "report.page",
}
__all__ = [*_MODULES, "datasets"]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("eblup.datasets")
    if name not in _MODULES:
        raise AttributeError(
            f"module 'eblup' has no attribute {name!r}. Survey, Population, the design-based "
            "estimators and their variances are in the package design_based."
        )
    from eblup.kernels.collector import uncollected

    with uncollected():
        return getattr(import_module(f"eblup.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
