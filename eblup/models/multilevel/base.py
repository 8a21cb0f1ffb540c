"""What the multilevel models of units and of areas share: their methods of estimation."""

from design_based.errors import InputError, check_choice, check_count
from design_based.estimators.protocol import check_positive
from eblup.kernels.blas import one_blas_thread
from eblup.kernels.heap import keep_heap
from eblup.models.core.model import Model
from eblup.models.core.results import ConvergenceError
from eblup.models.multilevel.bayesian import FittedPosterior
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.fitted import FittedLikelihood, FittedMultilevel
from eblup.models.multilevel.kernel import estimation
from eblup.models.multilevel.predicted import Predicted


class MultilevelModel(Model):
    """Its repr shows the formula, the family and any other option that was set."""

    family: str
    method: str
    prior_scale: float
    draws: int | None
    seed: int

    # The products are narrow, and BLAS's idle threads would take the cores from the engine's own.
    fit = one_blas_thread()(Model.fit)

    @property
    def _has_posterior(self) -> bool:
        return self.method == "bayes"

    def _check_options(self) -> None:
        check_choice("method", self.method, ("bayes", "ml", "reml"))
        if self.method == "reml" and self.family != "normal":
            raise InputError("method='reml' is for the normal family. Use 'ml' or 'bayes'.")
        check_positive("prior_scale", self.prior_scale)
        if self.draws is not None:
            check_count("draws", self.draws, 100)
        check_count("seed", self.seed, 0)

    def _solve(self, data: Data) -> estimation.Solution:
        keep_heap()
        problem = data.problem(data.y)
        if self.method == "bayes":
            solution = estimation.most_probable(problem, self.prior_scale)
        else:
            solution = estimation.maximum_likelihood(problem, self.method == "reml")
        if solution is None:
            other = "" if self.method == "bayes" else ", or try method='bayes'"
            raise ConvergenceError(
                f"{self!r} did not converge. Look for gross outliers, and for covariates or groups "
                f"that fix the outcome exactly{other}."
            )
        return solution

    def _fitted(
        self, data: Data, predicted: Predicted, solution: estimation.Solution
    ) -> FittedMultilevel:
        if self.method != "bayes":
            return FittedLikelihood(data, predicted, solution, self.seed)
        return FittedPosterior(
            data, predicted, estimation.integrated(solution), self.seed, self.draws
        )
