"""Samples, populations, and what can be said about small areas without a model.

Names are imported on first use, so that a script pays only for what it calls.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from design_based.comparison import Comparison as Comparison
    from design_based.comparison import compare as compare
    from design_based.errors import EstimationWarning as EstimationWarning
    from design_based.errors import InputError as InputError
    from design_based.estimates import Estimates as Estimates
    from design_based.estimators.across_time import AcrossTime as AcrossTime
    from design_based.estimators.aggregated import Aggregated as Aggregated
    from design_based.estimators.composite import Composite as Composite
    from design_based.estimators.direct import Direct as Direct
    from design_based.estimators.direct import Expansion as Expansion
    from design_based.estimators.greg import Greg as Greg
    from design_based.estimators.indicators import DirectIndicator as DirectIndicator
    from design_based.estimators.outliers import WithOutliers as WithOutliers
    from design_based.estimators.post_stratified import PostStratified as PostStratified
    from design_based.estimators.post_stratified import Synthetic as Synthetic
    from design_based.estimators.protocol import Estimator as Estimator
    from design_based.estimators.ratio import PopulationAdjusted as PopulationAdjusted
    from design_based.estimators.ratio import Ratio as Ratio
    from design_based.estimators.sample_dependent import ModifiedRegression as ModifiedRegression
    from design_based.estimators.sample_dependent import SampleDependent as SampleDependent
    from design_based.estimators.sample_dependent import SrinathHidiroglou as SrinathHidiroglou
    from design_based.estimators.spree import Spree as Spree
    from design_based.estimators.statistic import Statistic as Statistic
    from design_based.plan import Plan as Plan
    from design_based.population import Population as Population
    from design_based.registers import coding_agreement as coding_agreement
    from design_based.registers import recode_records as recode_records
    from design_based.registers import recode_totals as recode_totals
    from design_based.registers import value_agreement as value_agreement
    from design_based.replicates.bootstrap import Bootstrap as Bootstrap
    from design_based.replicates.jackknife import Jackknife as Jackknife
    from design_based.replicates.published import ReplicateWeights as ReplicateWeights
    from design_based.rotation import error_correlation as error_correlation
    from design_based.simulation.designs import MultiStage as MultiStage
    from design_based.simulation.designs import SimpleRandom as SimpleRandom
    from design_based.simulation.designs import Stratified as Stratified
    from design_based.simulation.results import Study as Study
    from design_based.simulation.study import study as study
    from design_based.subgroups import Subgroups as Subgroups
    from design_based.subgroups import choose_subgroups as choose_subgroups
    from design_based.survey import Survey as Survey
    from design_based.variance.borrowed import Borrowed as Borrowed
    from design_based.variance.conditional import Conditional as Conditional
    from design_based.variance.design_mse import DesignMse as DesignMse
    from design_based.variance.explicit import Keyfitz as Keyfitz
    from design_based.variance.explicit import Poisson as Poisson

_MODULES = {
    "AcrossTime": "estimators.across_time",
    "Aggregated": "estimators.aggregated",
    "Bootstrap": "replicates.bootstrap",
    "Borrowed": "variance.borrowed",
    "Comparison": "comparison",
    "Composite": "estimators.composite",
    "Conditional": "variance.conditional",
    "DesignMse": "variance.design_mse",
    "Direct": "estimators.direct",
    "DirectIndicator": "estimators.indicators",
    "Estimates": "estimates",
    "EstimationWarning": "errors",
    "Estimator": "estimators.protocol",
    "Expansion": "estimators.direct",
    "Greg": "estimators.greg",
    "InputError": "errors",
    "Jackknife": "replicates.jackknife",
    "Keyfitz": "variance.explicit",
    "ModifiedRegression": "estimators.sample_dependent",
    "MultiStage": "simulation.designs",
    "Plan": "plan",
    "Poisson": "variance.explicit",
    "Population": "population",
    "PopulationAdjusted": "estimators.ratio",
    "PostStratified": "estimators.post_stratified",
    "Ratio": "estimators.ratio",
    "ReplicateWeights": "replicates.published",
    "SampleDependent": "estimators.sample_dependent",
    "SimpleRandom": "simulation.designs",
    "Spree": "estimators.spree",
    "SrinathHidiroglou": "estimators.sample_dependent",
    "Statistic": "estimators.statistic",
    "Stratified": "simulation.designs",
    "Study": "simulation.results",
    "Subgroups": "subgroups",
    "Survey": "survey",
    "Synthetic": "estimators.post_stratified",
    "WithOutliers": "estimators.outliers",
    "choose_subgroups": "subgroups",
    "coding_agreement": "registers",
    "compare": "comparison",
    "error_correlation": "rotation",
    "recode_records": "registers",
    "recode_totals": "registers",
    "study": "simulation.study",
    "value_agreement": "registers",
}
__all__ = [*_MODULES]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'design_based' has no attribute {name!r}")
    return getattr(import_module(f"design_based.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
