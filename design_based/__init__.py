"""Samples, populations, and what can be said about small areas without a model."""

from design_based.comparison import Comparison, compare
from design_based.errors import EstimationWarning, InputError
from design_based.estimates import Estimates
from design_based.estimators.across_time import AcrossTime
from design_based.estimators.aggregated import Aggregated
from design_based.estimators.composite import Composite
from design_based.estimators.direct import Direct, Expansion
from design_based.estimators.greg import Greg
from design_based.estimators.indicators import DirectIndicator
from design_based.estimators.outliers import WithOutliers
from design_based.estimators.post_stratified import PostStratified, Synthetic
from design_based.estimators.protocol import Estimator
from design_based.estimators.ratio import PopulationAdjusted, Ratio
from design_based.estimators.sample_dependent import (
    ModifiedRegression,
    SampleDependent,
    SrinathHidiroglou,
)
from design_based.estimators.spree import Spree
from design_based.estimators.statistic import Statistic
from design_based.plan import Plan
from design_based.population import Population
from design_based.registers import coding_agreement, recode_records, recode_totals, value_agreement
from design_based.replicates.bootstrap import Bootstrap
from design_based.replicates.jackknife import Jackknife
from design_based.replicates.published import ReplicateWeights
from design_based.rotation import error_correlation
from design_based.simulation.designs import MultiStage, SimpleRandom, Stratified
from design_based.simulation.results import Study
from design_based.simulation.study import study
from design_based.subgroups import Subgroups, choose_subgroups
from design_based.survey import Survey
from design_based.variance.borrowed import Borrowed
from design_based.variance.conditional import Conditional
from design_based.variance.design_mse import DesignMse
from design_based.variance.explicit import Keyfitz, Poisson

__all__ = [
    "AcrossTime",
    "Aggregated",
    "Bootstrap",
    "Borrowed",
    "Comparison",
    "Composite",
    "Conditional",
    "DesignMse",
    "Direct",
    "DirectIndicator",
    "Estimates",
    "EstimationWarning",
    "Estimator",
    "Expansion",
    "Greg",
    "InputError",
    "Jackknife",
    "Keyfitz",
    "ModifiedRegression",
    "MultiStage",
    "Plan",
    "Poisson",
    "Population",
    "PopulationAdjusted",
    "PostStratified",
    "Ratio",
    "ReplicateWeights",
    "SampleDependent",
    "SimpleRandom",
    "Spree",
    "SrinathHidiroglou",
    "Statistic",
    "Stratified",
    "Study",
    "Subgroups",
    "Survey",
    "Synthetic",
    "WithOutliers",
    "choose_subgroups",
    "coding_agreement",
    "compare",
    "error_correlation",
    "recode_records",
    "recode_totals",
    "study",
    "value_agreement",
]
