"""The ratio model with area effects of Fuller and Harter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from design_based.contradictions.covariates import check_covariates
from design_based.contradictions.weights import check_ignored_weights
from design_based.errors import InputError, counted, listing
from design_based.estimators.direct import Direct
from design_based.inputs.table import Array, Table
from design_based.sample import Covariates, Sample
from design_based.totals import Totals
from eblup.models.core.model import Model, ModelPlan, Use
from eblup.models.core.unit_data import AreaSums
from eblup.models.fuller_harter import kernel
from eblup.models.fuller_harter.fitted import FittedFullerHarter, RatioData


@dataclass(frozen=True, repr=False)
class FullerHarter(Model):
    """The unit-level model `y/√x = β√x + v_a + e` (Hidiroglou 1985, appendix B: BF1/R).

    An area's mean is `f ȳ + (1 − f)(β X̄_r + d W̄ Ū)`, with `β = Σy/Σx`, W̄ the population's mean
    of √x, Ū the area's mean residual, and d a damping factor, which is reported as `gamma`. The
    variances are moment estimates. The survey's weights are not used.

    Parameters
    ----------
    y
        The outcome.
    auxiliary
        A column x that is positive in the sample. If the population's rows are means, they also
        need the mean of √x, as the column `<name>_sqrt`.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> census = pd.DataFrame({"area": list("abcde") * 6, "income": range(10, 40)})
    >>> sample = census[:28:2].assign(wages=[3, 5, 4, 7, 5, 4, 8, 6, 9, 6, 6, 9, 8, 12])
    >>> model = FullerHarter("wages", "income")
    >>> fit = model.fit(db.Survey(sample, area="area"), db.Population(census, area="area"))
    >>> round(float(fit.params["income"]), 3)
    0.286
    """

    y: str
    auxiliary: str

    _uses: ClassVar = {"y": Use("outcome"), "auxiliary": Use("number", "_sqrt")}

    def __post_init__(self) -> None:
        if not isinstance(self.auxiliary, str):
            raise InputError(
                f"auxiliary must be the name of one column, not {self.auxiliary!r}. "
                "For several covariates use NestedError."
            )

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        outcome = sample.outcome(self.y, weighted=False)
        units, y = sample.table.rows(outcome.used), outcome.values[outcome.used]
        x = units.numbers(self.auxiliary)
        units.refuse(x <= 0, self.auxiliary, "is not positive")
        # Taking the sample's own ratio out of y keeps the sums of squares accurate.
        origin, root = float(y.sum() / x.sum()), np.sqrt(x)
        columns = outcome.spread(np.column_stack([root, (y - origin * x) / root])).T
        sums = AreaSums(sample, outcome.used, columns)
        own, area = kernel.fit(sums.statistics(sample.totals)), sample.area[outcome.used]
        self._check(own, sample, outcome.used, y / root)
        means = self._population_means(sample, x, area)
        check_covariates(sample, outcome, Covariates([self.auxiliary], [x], means[0][:, None]))
        check_ignored_weights(
            sample,
            outcome,
            lambda: y - origin * x - root * (own.damping * own.residual)[0, area],
            "Use NestedError with weighting='pseudo'",
            x=x[:, None],
        )
        data = RatioData(self.auxiliary, origin, *means, sample, float(np.log(x).sum()))
        sum_x, sum_y = (sample.sum(v, weighted=False) for v in (outcome.spread(x), outcome.values))

        def fit(totals: Totals) -> FittedFullerHarter:
            return FittedFullerHarter(data, sums.statistics(totals), totals[sum_x], totals[sum_y])

        return ModelPlan.of(fit, sample, outcome, target, [x])

    def _baseline(self) -> Direct:
        return Direct(self.y)

    def _check(self, fit: kernel.Fit, sample: Sample, used: Array, scaled: Array) -> None:
        n = sample.count(used)
        areas = int((n > 0).sum())
        if areas < 2 or n.sum() < areas + 2:
            raise InputError(
                f"{counted(int(n.sum()), 'sampled unit')} in {counted(areas, 'area')} cannot give "
                "two variances. FullerHarter needs two sampled areas, and two more units than "
                "areas. Use Synthetic, or a larger sample."
            )
        residual_squares = (n * fit.residual**2).sum()
        if fit.within_squares[0, 0] <= 1e-24 * (scaled**2).sum() + 1e-13 * residual_squares:
            raise InputError(
                f"sigma2_e cannot be estimated: {self.auxiliary!r} leaves no variation of "
                f"{self.y!r} within areas. Check that they are different columns."
            )

    def _population_means(self, sample: Sample, x: Array, area: Array) -> tuple[Array, Array]:
        """The areas' means of x and of √x."""
        population, name = sample.need_population("FullerHarter"), self.auxiliary
        column = f"{name}_sqrt"
        has_roots = column in population.header

        def read(table: Table) -> Array:
            values = table.numbers(name)
            table.refuse(values < 0, name, "is negative")
            roots = np.sqrt(values)
            if has_roots:
                given = table.numbers(column)
                # The allowance is for rounded tables.
                wrong = (given < 0) | (given > 1.01 * roots)
                table.refuse(wrong, column, f"is not between 0 and the root of {name!r}")
                roots = given
            return np.column_stack([values, roots])

        mean, mean_root = population.means([name, *[column] * has_roots], read).T
        if not has_roots and population.hides_variation(name, x, area):
            raise InputError(
                f"FullerHarter needs the population's mean of the square root of {name!r}, which "
                f"cannot be had from its mean. Add that as the column {column!r}, or pass a census "
                "of units, or set identical=True if all units of a row share its value."
            )
        if sample.known_sizes is not None:
            over = np.bincount(area, x, len(mean)) > 1.01 * mean * sample.known_sizes
            # A frame from which samples are drawn may outnumber the population.
            over &= np.bincount(area, minlength=len(mean)) < sample.known_sizes
            if over.any():
                raise InputError(
                    f"The sample holds more of {name!r} than the population in areas "
                    f"{listing(sample.areas[over])}. Give both the same values, in the same units."
                )
        return mean, mean_root
