"""From an `EmpiricalBest` and a sample to predictions, their errors and their tables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from design_based.errors import InputError, listing
from design_based.estimates import tabulate
from design_based.indicators import Choice, Indicator, household_sizes, line_notes, poverty_line
from design_based.inputs.formula import split_formula
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.running import settled_seed
from design_based.sample import Sample
from design_based.variance.method import Error
from eblup.kernels.indicators import Transform
from eblup.models.empirical_best_bootstrap import Errors, bootstrap
from eblup.models.empirical_best_census import Census
from eblup.models.empirical_best_checks import misfit_notes, stray_notes
from eblup.models.empirical_best_fit import Chosen, Incomes, choose_transform, predictor
from eblup.models.empirical_best_prediction import Key, Prediction, Question
from eblup.models.fitted import corrected
from eblup.models.model import check_converged, report
from eblup.models.nested_error import NestedError
from eblup.models.parametric_bootstrap import ParametricBootstrap, failure_notes, tail_quantiles
from eblup.models.results import ModelEstimates

if TYPE_CHECKING:
    from eblup.models.empirical_best import EmpiricalBest


class Problem:
    """The checked inputs. The model is fitted when something is first asked of it."""

    def __init__(
        self,
        model: "EmpiricalBest",
        sample: Sample,
        choices: Sequence[Choice],
        regions: Sequence[str | None],
    ) -> None:
        self.model, self.sample, self._regions = model, sample, regions
        indicators = [Indicator.of(choice) for choice in choices]
        for indicator in indicators:
            indicator.check_target(sample.target)
        left, right = split_formula(model.formula)
        outcome = sample.read(left, weighted=model.weighting != "none")
        if (
            left not in sample.table
            and left.startswith(("log", "np.log"))
            and model.transform != "none"
        ):
            raise InputError(
                f"transform={model.transform!r} would transform {left!r} a second time. Put the "
                "income itself on the left of the formula, and give the threshold in its units."
            )
        census, used = Census(sample, right, outcome, model.household_size), outcome.used
        self.incomes = Incomes(sample, outcome, census.covariates)
        y, persons = self.incomes.y, household_sizes(sample.table.rows(used), model.household_size)
        self._weights, line = sample.totals.weights[used] * persons, np.nan
        if any(indicator.power is not None for indicator in indicators):
            line = poverty_line(model.threshold, model.median_share, y, self._weights)
            sample.notes += line_notes(line, y)

        self.n = sample.count(used)
        whole = np.isclose(self.n, sample.sizes(), rtol=1e-9, atol=0) & (not model.unsampled_only)
        levels = [Regions(np.arange(len(self.n)), sample.areas), *map(self._level, regions)]
        # The weights that the fit itself gives to the units.
        fitting = sample.totals.weights[used] if model.weighting != "none" else np.ones(len(y))
        self.question = Question(
            indicators,
            levels,
            line,
            census,
            sample.area[used],
            y,
            persons,
            fitting,
            predicted=~whole,
            apart=whole | model.unsampled_only,
            draws=model.draws,
            seed=model.seed,
        )
        self._shared: dict[Key, Array] = {}

    @cached_property
    def chosen(self) -> Chosen:
        model = self.model
        return choose_transform(
            self.incomes, model.formula, model.transform, model.shift, model.power
        )

    @cached_property
    def prediction(self) -> Prediction:
        prediction = self._under(self.chosen.transform)
        self.sample.notes += misfit_notes(prediction) + stray_notes(prediction, self.sample.areas)
        return prediction

    def evaluation(self, key: Key) -> Evaluation:
        """One indicator at one level, in the units of the target."""
        question, (value, noise) = self.question, self.prediction.estimates[key]
        indicator, regions, scale = (
            question.indicators[key[0]],
            question.levels[key[1]],
            self._scale(key),
        )
        columns: dict[str, Any] = {"direct": self._direct(key, self._weights) * scale}
        if key[1] == 0:
            columns["gamma"] = predictor(self.prediction.fitted).gamma
        if noise is not None:
            columns["monte_carlo_se"] = np.sqrt(noise)
        if indicator.power is not None:
            columns["threshold"] = question.line
        flags = {"fully_enumerated": regions.all(~question.predicted)}
        columns |= self.chosen.parameters
        return Evaluation((value * scale)[None], columns, flags, own=regions.any(self.n > 0))

    def of_census(self) -> Array:
        """The first indicator, if the sample is every unit there is."""
        question = self.question
        persons = np.bincount(question.area, question.persons, len(self.n))
        scale = persons if self.sample.target == "total" else 1.0
        return self._direct((0, 0), question.persons) * scale

    def enumerated(self) -> Array:
        """The first indicator in the areas whose every unit was sampled, and NaN in the others."""
        return np.where(self.question.predicted, np.nan, self.of_census())

    def ceiling(self, key: Key) -> Array | float | None:
        ceiling = self.question.indicators[key[0]].ceiling
        return None if ceiling is None else ceiling * self._scale(key)

    @np.errstate(over="ignore", invalid="ignore")  # what overflows has no MSE, and is flagged
    def errors(self, method: Any) -> dict[Key, Error]:
        """The bootstrap's MSE, plus what an estimated transform and simulation add to it."""
        if type(method) is not ParametricBootstrap or method.bias_corrected:
            raise InputError(
                f"EmpiricalBest cannot use {method!r}. Use ParametricBootstrap without "
                "bias_corrected, or a replicate method such as design_based.Bootstrap."
            )
        seed = settled_seed(method.seed)
        drawn, failed = bootstrap(self.prediction, method.replicates, seed, method.executor)
        name = f"parametric bootstrap, {method.replicates:,} replicates, seed {seed}"
        others = [self._under(transform).estimates for transform in self.chosen.neighbours]
        found = {}
        for key, errors in drawn.items():
            value, noise = self.prediction.estimates[key]
            moved = 0 * value
            if others:
                moved = self.chosen.reach * (others[1][key].value - others[0][key].value)
            rest = moved**2 + (0 if noise is None else noise)
            mse = (errors.values**2).mean(axis=0) + rest
            error = corrected(mse[None], errors.addition.mean(axis=0), name)
            notes, undefined = list(failure_notes(failed)), ~np.isfinite(mse) & np.isfinite(value)
            if undefined.any():
                notes = [
                    *notes,
                    "The indicator had no value in some simulated populations of "
                    f"{listing(self.question.levels[key[1]].labels[undefined])}, so there is no "
                    "MSE there (flag undefined_mse).",
                ]
            scale, ranks = self._scale(key), self.question.ranks[key[1]]
            found[key] = replace(
                error,
                mse=np.where(undefined, np.nan, error.mse) * scale**2,
                flags=error.flags | {"undefined_mse": undefined},
                notes=tuple(notes),
                pivot=partial(_pivot, errors, rest, seed, ranks) if method.intervals else None,
            )
            if noise is None:
                loadings = np.vstack([errors.values / np.sqrt(len(errors.values)), moved])
                self._shared[key] = (loadings * scale).T
        return found

    def results(
        self, models: Sequence["EmpiricalBest"], errors: dict[Key, Error], level: float
    ) -> dict[Key, ModelEstimates]:
        """Each piece as a result of its own, with the one model behind it."""
        sample, question, fitted = self.sample, self.question, self.prediction.fitted
        base = report(
            self.model,
            fitted,
            None,
            areas=sample.areas,
            n=self.n,
            target=sample.target,
            scale=1.0,
            level=level,
            ceiling=None,
            notes=sample.notes,
            sizes=None,
        )
        # The likelihood of the incomes themselves, so that it can compare transforms.
        jacobian = self.chosen.transform.log_jacobian(question.y)
        estimated, results = bool(self.chosen.neighbours), {}
        for key, error in errors.items():
            regions, additive = question.levels[key[1]], key[0] in question.additive
            fields = tabulate(
                regions.labels,
                regions.sum(self.n).astype(self.n.dtype),
                self.evaluation(key),
                error,
                level=level,
                ceiling=self.ceiling(key),
                notes=self._unsampled_notes(key),
                sizes=regions.sum(question.sizes) if additive else None,
            )
            column = self._regions[key[1] - 1] if key[1] else None
            results[key] = replace(
                base,
                **fields | {"warnings": (*base.warnings, *fields["warnings"])},
                estimator=repr(models[key[0]]) + (f", regions={column!r}" if key[1] else ""),
                llf=base.llf + jacobian,
                aic=base.aic - 2 * jacobian + 2 * estimated,
                bic=base.bic - 2 * jacobian + float(np.log(len(question.y))) * estimated,
                _additive=additive,
                _evidence={} if key[1] else base._evidence,
                _shared_error={"loadings": self._shared[key]} if key in self._shared else {},
            )
        return results

    def _unsampled_notes(self, key: Key) -> list[str]:
        """The flag `undefined` and its warning are only for areas that have a sample."""
        regions, value = self.question.levels[key[1]], self.prediction.estimates[key].value
        lost = ~np.isfinite(value) & ~regions.any(self.n > 0)
        note = (
            f"The indicator {self.question.indicators[key[0]].name!r} is undefined in "
            f"{listing(regions.labels[lost])}, and not for lack of a sample: the model's incomes "
            "there give it no value, as when the poorest fifth's add up to 0 or less."
        )
        return [note] if lost.any() else []

    def _under(self, transform: Transform) -> Prediction:
        model = self.model
        fitted = self.incomes.fit(
            NestedError(model.formula, model.method, model.weighting), transform
        )
        check_converged(fitted, model)
        return Prediction(self.question, fitted, transform)

    def _level(self, column: str | None) -> Regions:
        if column is None:
            return Regions.of(None, self.sample.areas)
        if not isinstance(column, str):
            raise InputError(
                f"regions must name columns of the population, not a {type(column).__name__}. "
                "Add each area's region to the population."
            )
        cells = self.sample.need_population("EmpiricalBest").cells([column])
        return Regions.in_column(cells.table, column, cells.area, self.sample.areas)

    def _scale(self, key: Key) -> Array | float:
        question = self.question
        return question.levels[key[1]].sum(question.sizes) if self.sample.target == "total" else 1.0

    def _direct(self, key: Key, weights: Array) -> Array:
        question = self.question
        regions = question.levels[key[1]]
        return question.indicators[key[0]].by_group(
            question.y, weights, regions.codes[question.area], len(regions.labels), question.line
        )


def _pivot(errors: Errors, rest: Array, seed: int, ranks: Array, level: float) -> Array:
    """Quantiles of the errors over their root mean square. What was not drawn counts as normal."""
    noise = np.random.default_rng(seed).standard_normal(errors.values.shape)[:, ranks]
    whole = errors.values + np.sqrt(np.maximum(errors.addition, 0) + rest) * noise
    limits = tail_quantiles(-whole, level)
    size = np.sqrt((whole**2).mean(axis=0))
    return (limits / np.where(size > 0, size, np.nan))[:, None]
