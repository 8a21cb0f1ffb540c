"""A fitted model of income, and the indicators that it predicts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design_based.errors import listing
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import Error
from eblup.models.core.bootstrap import ParametricBootstrap
from eblup.models.core.explained import Explained
from eblup.models.core.fitted import Draws, Fitted, Parameters, Simulation
from eblup.models.empirical_best.prediction import Prediction
from eblup.models.empirical_best.question import Key
from eblup.models.empirical_best.replicates import Replicates
from eblup.models.empirical_best.transform import Chosen


@dataclass(eq=False)
class FittedIndicators(Fitted):
    """The estimates of the first of the `keys`, and errors for the rows of all, side by side.

    So several indicators and levels share one bootstrap. `neighbours` gives the predictions under
    the transforms on either side of an estimated one.
    """

    prediction: Prediction
    chosen: Chosen
    neighbours: Callable[[], list[Prediction]]
    keys: list[Key]

    def evaluation(self) -> Evaluation:
        question, (i, j) = self.prediction.question, self.keys[0]
        (value, noise, patchy), regions = self.prediction.estimates[i, j], question.levels[j]
        columns: dict[str, Any] = {"direct": question.direct((i, j), question.design_weights)}
        if j == 0:
            columns["gamma"] = self.prediction.fit.gamma
        if noise is not None:
            columns["monte_carlo_se"] = np.sqrt(noise)
        if question.indicators[i].power is not None and np.ndim(question.line) == 0:
            columns["threshold"] = question.line
        flags = {"fully_enumerated": regions.all(~question.predicted)}
        flags["undefined_draws"] = patchy & np.isfinite(value)
        own = regions.any(question.n > 0)
        return Evaluation(value[None], columns | self.chosen.parameters, flags, own=own)

    def parameters(self) -> Parameters:
        """With the likelihood of the incomes themselves, so that it can compare transforms."""
        question, own = self.prediction.question, self.prediction.fit.parameters()
        (i, j), jacobian = self.keys[0], self.chosen.transform.log_jacobian(question.y)
        # The flag `undefined` and its warning are only for areas that have a sample.
        regions, value = question.levels[j], self.prediction.estimates[i, j].value
        lost = ~np.isfinite(value) & ~regions.any(question.n > 0)
        note = (
            f"The indicator {question.indicators[i].name!r} is undefined in "
            f"{listing(regions.labels[lost])}, and not for lack of a sample: the model's incomes "
            "there give it no value, as when the poorest fifth's add up to 0 or less."
        )
        return replace(
            own,
            llf=own.llf + jacobian,
            full_llf=own.full_llf + jacobian,
            others=own.others + int(bool(self.chosen.neighbours)),
            notes=own.notes + [note] * bool(lost.any()),
        )

    def residuals(self) -> dict[str, Array]:
        return {} if self.keys[0][1] else self.prediction.fitted.residuals()

    def explained(self) -> Explained | None:
        """Regions have no effects of their own."""
        found, fit = self.prediction.fitted.explained(), self.prediction.fit
        model = self.prediction.question.units.variance
        if found is None or self.keys[0][1]:
            return None
        return found._replace(
            variance_params=model.coefficients(fit.variance) if model and fit.variance else None
        )

    def analytic_error(self) -> Error:
        return ParametricBootstrap(200, seed=self.prediction.question.seed).model_error(self)

    def simulation(self, member: int, seed: int) -> Simulation:
        return self._simulation(seed, resampled=False)

    def resampling(self, member: int, seed: int) -> Simulation:
        return self._simulation(seed, resampled=True)

    @np.errstate(over="ignore", invalid="ignore")  # what overflows has no MSE, and is flagged
    def _simulation(self, seed: int, resampled: bool) -> Simulation:
        """An estimated transform moves all replicates alike, and simulation adds its noise."""
        replicates, shift = Replicates.of(self.prediction, self.keys, seed, resampled), 0.0
        if others := self.neighbours():
            shift = self.chosen.reach * (self._values(others[1]) - self._values(others[0]))
        own = (self.prediction.estimates[key] for key in self.keys)
        noise = np.concatenate([0 * one.value if one.noise is None else one.noise for one in own])
        turns = np.concatenate([self.prediction.question.ranks[j] for _, j in self.keys])

        def draw(span: range) -> Draws:
            draws = replicates(span)
            return replace(draws, known_mse=draws.known_mse + noise)

        return Simulation(draw, replicates.batch, portable=True, shift=shift, turns=turns)

    def screened(self, error: Error) -> Error:
        undefined = ~np.isfinite(error.mse) & np.isfinite(self._values(self.prediction))
        flags = error.flags | {"undefined_mse": undefined}
        return replace(error, mse=np.where(undefined, np.nan, error.mse), flags=flags)

    def part(self, key: Key, error: Error) -> Error:
        """One key's rows of an error."""
        sizes = [len(self.prediction.estimates[one].value) for one in self.keys]
        at, pivot = self.keys.index(key), error.pivot
        rows = slice(sum(sizes[:at]), sum(sizes[: at + 1]))
        return replace(
            error,
            mse=error.mse[:, rows],
            flags={name: marked[:, rows] for name, marked in error.flags.items()},
            pivot=None if pivot is None else lambda level: pivot(level)[..., rows],
            loadings=None if error.loadings is None else error.loadings[rows],
        )

    def _values(self, prediction: Prediction) -> Any:
        return np.concatenate([prediction.estimates[key].value for key in self.keys])
