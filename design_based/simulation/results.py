"""The result of a Monte Carlo study, as tidy tables."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_choice, check_count
from design_based.inputs.labels import combine, match
from design_based.inputs.table import Array
from design_based.sample import Sample
from design_based.simulation import measures
from design_based.simulation.sampler import Sampler
from design_based.simulation.trial import Results
from design_based.survey import Survey

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEADLINE = ("absolute_relative_bias", "percent_rmse", "rmse", "efficiency", "synthetic_weight")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """What `study` returns. Its tables are tidy: a `measure`, its `value` and its `mc_se`.

    A measure of an estimator has the `method` `""`; one of an error method has that method's name.
    """

    estimators: tuple[str, ...]
    baseline: str
    target: str
    level: float
    seed: int
    replicates: int
    warnings: tuple[str, ...]

    _areas: pd.Index
    _n: Array
    _truth: dict[str, Array]
    _results: dict[str, Results]
    _sample: Sample
    _sampler: Sampler

    @property
    def by_area(self) -> pd.DataFrame:
        """`estimator, method, area, measure, value, mc_se`."""
        return self._tables[0]

    @property
    def overall(self) -> pd.DataFrame:
        """`estimator, method, measure, value, mc_se`, averaged over the areas."""
        return self._tables[1]

    @cached_property
    def conditional(self) -> pd.DataFrame:
        """`estimator, method, area, n, samples, measure, value, mc_se`, by realised sample size.

        An estimator has its `bias` and `rmse`, and an error method its `estimated_sd` and
        `coverage`, over the `samples` in which it gave a value.
        """
        parts = []
        for name, results in self._results.items():
            error = self._error(name)
            draws = {("", "bias"): error, ("", "rmse"): error**2}
            for method in _methods(results):
                mse, *limits = (results[method, part] for part in ("mse", "lower", "upper"))
                draws[method, "estimated_sd"] = mse
                draws[method, "coverage"] = measures.covered(mse, self._truth[name], *limits)
            for (method, measure), values in draws.items():
                part = measures.by_sample_size(self._n, values, measure in ("rmse", "estimated_sd"))
                keys = {"estimator": name, "method": method, "measure": measure}
                parts.append(part.assign(area=self._areas[part["area"]], **keys))
        order = ["estimator", "method", "area", "n", "samples", "measure", "value", "mc_se"]
        return pd.concat(parts, ignore_index=True)[order]

    @cached_property
    def areas(self) -> pd.DataFrame:
        """`area, size, expected_n, partial_share, partial_strata_ratio`.

        `partial_share` is the share of the area's units in strata that it shares with others, and
        the ratio is those strata's whole size over the area's (Choudhry and Bélanger 1985, 5.3).
        Where it is large, little of the area's sample is guaranteed.
        """
        area, stratum = self._sample.area, self._sampler.census._strata.codes
        part, example = combine(area, stratum)
        inside, whole = np.bincount(part), np.bincount(stratum)[stratum[example]]
        size, partial = np.bincount(area), inside < whole
        return pd.DataFrame(
            {
                "area": self._areas,
                "size": size,
                "expected_n": np.bincount(area, self._sampler.frame.probability),
                "partial_share": np.bincount(area[example], inside * partial) / size,
                "partial_strata_ratio": np.bincount(area[example], whole * partial) / size,
            }
        )

    def summary(self) -> pd.DataFrame:
        """A row for each estimator, with the main measures and the coverage of its first method.

        `missing_mse` is the share of cases in which that method gave no value: `coverage` is over
        the others.
        """
        overall = self.overall
        own = overall[overall["method"] == ""].pivot(
            index="estimator", columns="measure", values="value"
        )
        first = overall[overall["method"] != ""].drop_duplicates(["estimator", "measure"])
        first = first.set_index("estimator")
        coverage, missing = (first["value"][first["measure"] == m] for m in ("coverage", "missing"))
        table = own.loc[list(self.estimators), [*_HEADLINE, "missing"]].rename_axis(columns=None)
        return table.assign(coverage=coverage, missing_mse=missing)

    def estimates(self, estimator: str, method: str | None = None) -> pd.DataFrame:
        """An estimator's results on every sample, with one of its error methods if named.

        They equal `.fit` on `survey(replicate)`, except that an `Expansion` of no units counts as
        the 0 that makes it unbiased, where `.fit` gives NaN.
        """
        results, count = self._of(estimator), len(self._areas)
        columns = {
            "replicate": np.repeat(np.arange(self.replicates), count),
            "area": self._areas[np.tile(np.arange(count), self.replicates)],
            "n": self._n.ravel(),
            "truth": np.tile(self._truth[estimator], self.replicates),
            "estimate": results["estimate"].ravel(),
        }
        if method is not None:
            check_choice("method", method, _methods(results))
            columns |= {part: results[method, part].ravel() for part in ("mse", "lower", "upper")}
        return pd.DataFrame(columns)

    def survey(self, replicate: int) -> Survey:
        """One of the samples, counting from 0, calibrated as in the study."""
        check_count("replicate", replicate, 0)
        if replicate >= self.replicates:
            raise InputError(f"The samples are numbered 0 to {self.replicates - 1}.")
        return self._sampler.survey(replicate)

    def optimal_weight(self, direct: str, synthetic: str, *, by_area: bool = False) -> pd.DataFrame:
        """The weight on `direct` at which a composite of the two has the least MSE."""
        pool = (lambda values: values) if by_area else measures.over_areas
        weight = measures.optimal_weight(self._error(direct), self._error(synthetic), pool)
        return _tidy({"optimal_weight": weight}, {"area": self._areas} if by_area else {})

    def plot(self, measure: str = "percent_rmse", ax: "Axes | None" = None) -> "Axes":
        """Draw a measure for each estimator: overall, with a Monte Carlo interval, and by area."""
        from design_based.simulation.plots import plot_measure

        check_choice("measure", measure, tuple(self.overall["measure"].unique()))
        return plot_measure(self.overall, self.by_area, measure, ax)

    def plot_conditional(self, area: Any, estimators: str | list[str] | None = None) -> "Figure":
        """Draw an area's conditional bias and RMSE against its realised sample size."""
        from design_based.simulation.plots import plot_conditional

        at = match(
            pd.Index([area], tupleize_cols=False), self._areas, "area", "area=", "the study"
        )[0]
        estimators = [estimators] if isinstance(estimators, str) else estimators
        for name in estimators or ():
            self._of(name)
        table = self.conditional
        table = table[
            table["area"].isin([self._areas[at]])
            & table["estimator"].isin(estimators or self.estimators)
        ]
        return plot_conditional(table, self._areas[at], self.areas["expected_n"][at])

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"{self.replicates:,} samples, seed {self.seed}\n{table}"

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.4g}".format)

    def _of(self, estimator: str) -> Results:
        check_choice("estimator", estimator, self.estimators)
        return self._results[estimator]

    def _error(self, estimator: str) -> Array:
        return measures.errors(self._of(estimator)["estimate"], self._truth[estimator])

    @cached_property
    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        baseline, by_area, overall = self._error(self.baseline), [], []
        for name, results in self._results.items():
            estimate, truth = results["estimate"], self._truth[name]
            # An efficiency means nothing between estimators of different things.
            comparable = np.allclose(truth, self._truth[self.baseline], atol=0, equal_nan=True)
            against = baseline if comparable else np.nan * baseline
            own = measures.accuracy(estimate, truth, results["synthetic_weight"], against)
            found = [("", own, measures.overall_accuracy(own, against))]
            for method in _methods(results):
                parts = (results[method, part] for part in ("mse", "lower", "upper"))
                honesty = measures.honesty(estimate, truth, *parts, level=self.level)
                found.append((method, honesty, measures.averaged(honesty)))
            for method, each, average in found:
                keys = {"estimator": name, "method": method}
                by_area.append(_tidy(each, keys | {"area": self._areas}))
                overall.append(_tidy(average, keys))
        return pd.concat(by_area, ignore_index=True), pd.concat(overall, ignore_index=True)


def _methods(results: Results) -> tuple[str, ...]:
    return tuple(dict.fromkeys(key[0] for key in results if isinstance(key, tuple)))


def _tidy(found: measures.Measures, keys: dict[str, Any]) -> pd.DataFrame:
    value, mc_se = measures.with_error(np.hstack(list(found.values())))
    each = len(value) // len(found)
    if "area" in keys:
        keys = keys | {"area": keys["area"][np.tile(np.arange(each), len(found))]}
    return pd.DataFrame(
        keys | {"measure": np.repeat(list(found), each), "value": value, "mc_se": mc_se}
    )
