"""A fitted multilevel model, and the estimates at its maximum likelihood with their bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.totals import ratio
from design_based.variance.method import Error
from eblup.models.core.bootstrap import ParametricBootstrap
from eblup.models.core.explained import Explained
from eblup.models.core.fitted import Draws, Fitted, Parameters, Simulation
from eblup.models.multilevel import residuals
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel.coordinates import LARGEST_SD
from eblup.models.multilevel.kernel.estimation import Solution, Start, maximum_likelihood
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.prediction import POOLED, Predictor
from eblup.models.multilevel.predicted import Predicted, Target

# The draws that give an estimate by maximum likelihood, and one in its bootstrap.
_DRAWS, _REFIT_DRAWS = 400, 32


@dataclass(eq=False)
class FittedMultilevel(Fitted):
    """What the two kinds of fit share."""

    data: Data
    predicted: Predicted
    solution: Solution
    seed: int

    def evaluation(self) -> Evaluation:
        predicted, data, centre = self.predicted, self.data, self.centre
        # Every effect is pooled, as if the area had no sample.
        bins, areas = self.target.predictor.bins, len(predicted.size)
        blind = Predictor(data.family, bins._replace(columns=0 * bins.columns + POOLED), areas)
        total = blind.expected(centre.theta, self.beta[:, None], np.empty((0, 1))).first
        synthetic = ratio(self._in_units(total)[:, 0], predicted.predicted)
        columns = predicted.columns | {"synthetic": synthetic}
        if not any(centre.nesting.structures):  # else a row has no one weight against x'β
            columns["gamma"] = np.zeros(areas)
            columns["gamma"][predicted.area] = (1 - centre.variances(0))[data.effects[0].code]
        sampled = np.bincount(predicted.area, minlength=areas) > 0
        return Evaluation(self.estimate[None], columns, predicted.flags, own=sampled)

    def residuals(self) -> dict[str, Array]:
        data, predicted, centre = self.data, self.predicted, self.centre
        random = np.random.default_rng([self.seed, 1])
        found = predicted.summaries(data, centre, random)
        return found | predicted.observed(data, centre).residuals(
            data, centre, len(predicted.size), random
        )

    def explained(self) -> Explained | None:
        return self.predicted.explained(self.data, self.centre)

    def screened(self, error: Error) -> Error:
        return replace(error, mse=np.where(self._unmeasured, np.nan, error.mse))

    @property
    def _unmeasured(self) -> Array | bool:
        return self.predicted.flags.get("zero_variance", False)

    @cached_property
    def centre(self) -> Conditional:
        """At the most probable θ."""
        mode = self.solution.mode(int(self.solution.weights.argmax()))
        return Conditional(self.solution.surface, mode, self.data.method != "bayes")

    @cached_property
    def target(self) -> Target:
        return Target(self.data, self.predicted, self.centre)

    @property
    def beta(self) -> Array:
        """In the engine's terms."""
        return self.centre.mean[: self.centre.p]

    @cached_property
    def estimate(self) -> Array:
        total = self.target.mean(self.centre, np.random.default_rng(self.seed), _DRAWS)
        return self._means(total[:, None])[:, 0]

    def _in_units(self, totals: Array) -> Array:
        """The engine's totals, (areas, draws), as the user's."""
        if not self.data.family.link.linear:
            return totals
        return self._regression[:, None] + self.data.spread * totals

    @cached_property
    def _regression(self) -> Array:
        bins, areas = self.target.predictor.bins, len(self.predicted.size)
        return np.bincount(bins.area, bins.size * (bins.x @ self.data.origin), areas)

    def _means(self, totals: Array) -> Array:
        """The areas' means, from the engine's totals of what was not observed."""
        predicted = self.predicted
        return (predicted.known[:, None] + self._in_units(totals)) / predicted.size[:, None]

    def _parameters(self, beta: Array, covariance: Array) -> Parameters:
        data, to_x, solution = self.data, self.data.to_x, self.solution
        variances = data.variances(solution.thetas.T)
        return Parameters(
            {name: float(values @ solution.weights) for name, values in variances.items()},
            data.names,
            to_x @ (data.origin + data.spread * beta),
            data.spread**2 * to_x @ covariance @ to_x.T,
            notes=residuals.separation_notes(data, self.centre),
        )


class FittedLikelihood(FittedMultilevel):
    """The empirical best predictor at the maximum of the likelihood."""

    def parameters(self) -> Parameters:
        data, centre, solution = self.data, self.centre, self.solution
        found = self._parameters(self.beta, solution.beta_covariance(centre.mode))
        llf = full = centre.mode.value + data.constant()
        if data.method == "reml":
            logdet = np.linalg.slogdet(centre.information.schur)[1]
            full = llf + logdet / 2
            llf = centre.mode.value + data.constant(restricted=True)
        zeros = [name for name, value in found.variances.items() if value == 0 and "sigma" in name]
        note = (
            f"{' and '.join(zeros)} was estimated at 0, so the MSEs may be too small. "
            "method='bayes' averages over the plausible values."
        )
        notes = found.notes + [note] * bool(zeros)
        if not data.family.link.linear and centre.theta.max() > LARGEST_SD:
            notes.append(
                "The areas or clusters all but fix the outcome, so only a penalty keeps their "
                "variance finite, and the estimates are doubtful. Use method='bayes'."
            )
        path = solution.peak.path
        thetas = solution.coordinates.theta(path[:, :-1])
        return replace(
            found,
            llf=float(llf),
            full_llf=float(full),
            observations=len(data.y),
            path=np.column_stack([*data.variances(thetas.T).values(), path[:, -1]]),
            notes=notes,
        )

    def analytic_error(self) -> Error:
        return ParametricBootstrap(200, seed=self.seed).model_error(self)

    def simulation(self, member: int, seed: int) -> Simulation:
        scale = self.data.spread / self.predicted.size
        replicates = _Replicates(
            self.data, self.target, self.solution.start(), self.centre.theta, self.beta, scale, seed
        )
        return Simulation(replicates.draw, 4, portable=True)


class _Replicates(NamedTuple):
    """The bootstrap's replicates. It holds bins and no census, so it is light to send."""

    data: Data
    target: Target
    near: Start
    theta: Array
    beta: Array
    scale: Array
    seed: int

    def draw(self, span: range) -> Draws:
        errors = np.array([self._error(np.random.default_rng([self.seed, b])) for b in span])
        return Draws(errors * self.scale, np.isfinite(errors).all(axis=1))

    def _error(self, random: np.random.Generator) -> Array:
        data, target, theta = self.data, self.target, self.theta
        sizes = (
            max(levels, ids.max(initial=0) + 1)
            for levels, ids in zip(target.levels, target.ids, strict=True)
        )
        effects, rho = [], data.nesting.rho(theta)
        for effect, sd, size in zip(data.effects, theta, sizes, strict=False):
            z = random.standard_normal((size, 1))
            effects.append(
                sd * (effect.structure.factor(rho).draw(z) if effect.structure else z)[:, 0]
            )
        own = np.concatenate([all_[ids] for all_, ids in zip(effects, target.ids, strict=True)])
        true = target.drawn(random, *target.expected(theta, self.beta[:, None], own[:, None]))
        y = data.simulate(data.eta(self.beta, effects), theta[-1], random)
        refit = maximum_likelihood(data.problem(y), data.method == "reml", self.near)
        if refit is None:
            return np.full(len(true), np.nan)
        conditional = Conditional(refit.surface, refit.mode(0), beta_known=True)
        return target.mean(conditional, random, _REFIT_DRAWS) - true[:, 0]
