"""The hierarchical Bayes forms of the two basic models."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from design_based.contradictions.weights import check_ignored_weights
from design_based.errors import check_choice
from design_based.inputs.formula import split_formula
from design_based.sample import Sample
from design_based.totals import Totals
from eblup.models.bayes.fitted import FittedBayes, Prior
from eblup.models.core.area_model import AreaModel, AreaRows, Fitter
from eblup.models.core.candidates import Candidates
from eblup.models.core.model import Model, ModelPlan
from eblup.models.core.posterior import BayesEstimates
from eblup.models.core.unit_data import UnitData
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.nested_error.fitted import FittedNestedError
from eblup.models.nested_error.model import UNIT_USES, NestedError


@dataclass(frozen=True, repr=False)
class BayesFayHerriot(AreaModel):
    """`FayHerriot` with a flat prior on β and a prior on σ²_u, integrated without MCMC.

    The estimate is the posterior mean, `mse` the posterior variance, and the interval has equal
    tails. The result is a `BayesEstimates`.

    Parameters
    ----------
    formula, smooth
        As for `FayHerriot`.
    prior
        `"flat"` is uniform in σ²_u, and `"flat_sd"` in σ_u. `"jeffreys"` is `√ΣV⁻²`, and needs the
        fewest areas. A SciPy distribution is a prior for σ_u, cut off at 0.

    Examples
    --------
    >>> import pandas as pd
    >>> areas = pd.DataFrame({"area": list("abcde"), "y": [1.0, 3, 5, 7, 9], "v": 2.0})
    >>> fit = BayesFayHerriot("y ~ 1").fit_areas(areas, area="area", variance="v")
    >>> fit.exceedance(5).round(2).tolist()
    [0.0, 0.09, 0.5, 0.91, 1.0]
    """

    formula: str
    _: KW_ONLY
    prior: Any = "flat"
    smooth: bool = True

    _follows_level = True

    def __post_init__(self) -> None:
        split_formula(self.formula)
        Prior.of(self.prior)
        check_choice("smooth", self.smooth, (True, False))

    @property
    def _has_posterior(self) -> bool:
        return True

    def _fitter(self, rows: AreaRows) -> Fitter:
        prior = Prior.of(self.prior)
        return lambda y, psi, *about: FittedBayes(
            FittedFayHerriot(rows.basis, rows.x, y, psi, "moments", *about), prior
        )

    if TYPE_CHECKING:

        def fit(self, *inputs: Any, **options: Any) -> BayesEstimates: ...
        def fit_areas(self, table: Any, **options: Any) -> BayesEstimates: ...


@dataclass(frozen=True, repr=False)
class BayesNestedError(Model):
    """`NestedError` with flat β, the prior 1/σ²_e, and a prior on the ratio σ²_u/σ²_e.

    The estimate is the posterior mean, `mse` the posterior variance, and the interval has equal
    tails. The survey's weights are not used. The result is a `BayesEstimates`.

    Parameters
    ----------
    formula, error_scale
        As for `NestedError`.
    prior
        `"flat"` is uniform in the ratio, and `"flat_sd"` in its root. `"jeffreys"` needs the
        fewest areas. A SciPy distribution is a prior for σ_u/σ_e, cut off at 0.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabbccdd"), "y": [1.0, 3, 4, 6, 7, 9, 2, 8]})
    >>> sizes = pd.DataFrame({"area": list("abcd"), "N": 100})
    >>> population = db.Population(sizes, area="area", size="N")
    >>> fit = BayesNestedError("y ~ 1").fit(db.Survey(sample, area="area"), population)
    >>> fit.ranks()["rank"].iloc[[0, 2]].tolist()
    [1, 4]
    """

    formula: str
    _: KW_ONLY
    prior: Any = "flat"
    error_scale: str | None = None

    _uses = UNIT_USES
    _kind = "A nested-error model"

    def __post_init__(self) -> None:
        split_formula(self.formula)
        Prior.of(self.prior)

    @property
    def _has_posterior(self) -> bool:
        return True

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        data, prior = UnitData.read(sample, self.formula, self.error_scale), Prior.of(self.prior)

        def start(totals: Totals) -> FittedNestedError:
            return FittedNestedError.unweighted(data, totals, "moments")

        remedy = "Use NestedError with weighting='pseudo'"
        check_ignored_weights(
            sample, data.outcome, lambda: start(sample.totals).unit_residuals(), remedy, x=data.x
        )
        return ModelPlan.of(
            lambda t: FittedBayes(start(t), prior), sample, data.outcome, target, data.columns
        )

    def _candidates(self, data: Any, population: Any, **columns: Any) -> Candidates:
        return NestedError(self.formula, error_scale=self.error_scale)._candidates(data, population)

    if TYPE_CHECKING:

        def fit(self, *inputs: Any, **options: Any) -> BayesEstimates: ...
