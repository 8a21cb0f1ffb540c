"""A sample of units, reduced to the area statistics that the nested-error model needs."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from design_based.contradictions.covariates import check_column
from design_based.errors import InputError, counted
from design_based.inputs.basis import Basis, triangle
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array, Table
from design_based.sample import Covariates, Outcome, Sample
from design_based.totals import Sum, Totals, ratio
from eblup.kernels.unit_statistics import Statistics, within_regression

_UNITS_AT_ONCE = 2**15


class AreaSums:
    """The sums behind the statistics of columns z (q, units), each unit counting `by` times."""

    def __init__(
        self, sample: Sample, used: Array, z: Array, *by: Array, weighted: bool = False
    ) -> None:
        everywhere = (np.zeros_like(sample.area), 1)
        self.count = sample.sum(used, weighted=False)
        self.weight = sample.sum(used, *by, weighted=weighted) if by or weighted else self.count
        self.columns = [sample.sum(column, *by, weighted=weighted) for column in z]
        self.products = {
            (i, j): sample.sum(z[i], z[j], *by, by=everywhere, weighted=weighted)
            for i, j in combinations_with_replacement(range(len(z)), 2)
        }

    def statistics(self, totals: Totals) -> Statistics:
        """The area statistics of a batch of samples."""
        a = totals[self.weight]
        means = np.stack([ratio(totals[column], a, 0.0) for column in self.columns], axis=-1)
        within = -(means * a[:, :, None]).mT @ means
        for (i, j), product in self.products.items():
            within[:, i, j] = within[:, j, i] = within[:, i, j] + totals[product][:, 0]
        return Statistics(totals[self.count], a, means, within)


class UnitData:
    """The outcome and covariates of the units, and what the population says of them.

    The kernels work on `[x y] @ transform`: orthonormal covariates, and y's least-squares
    residual in units of `spread`. So the user's y is `x'origin + spread · y`, for x in the basis.
    `precision` is each used unit's 1/k².
    """

    @classmethod
    def read(
        cls, sample: Sample, formula: str, error_scale: str | None, weighted: bool = False
    ) -> "UnitData":
        """The data of a formula. It is `weighted` if the model uses the survey's weights."""
        left, right = split_formula(formula)
        outcome = sample.outcome(left, weighted=weighted)
        return cls(sample, outcome, sample.covariates(right, outcome, "NestedError"), error_scale)

    def __init__(
        self, sample: Sample, outcome: Outcome, covariates: Covariates, error_scale: str | None
    ) -> None:
        self.sample, self.outcome, self.error_scale = sample, outcome, error_scale
        left = outcome.name
        self.area, self.y = outcome.gather(sample.area), outcome.gather(outcome.values)
        self._covariates, self.columns = covariates, covariates.columns
        self.precision = (
            None if error_scale is None else read_precision(sample, outcome, error_scale)
        )

        n, weight, means, within = self._reduce()
        _check_counts(n, len(covariates.names), self.y, left)
        total = triangle(np.vstack([within, np.sqrt(weight)[:, None] * means]))
        self.basis = Basis.of(total[:, :-1], covariates.names, "sampled units")
        if abs(total[-1, -1]) <= 1e-13 * np.linalg.norm(total[:, -1]):
            raise InputError(
                f"The covariates predict {left!r} exactly, so there are no variances to estimate. "
                "Remove the covariate that repeats the outcome."
            )
        self.spread = abs(total[-1, -1]) / np.sqrt(n.sum())
        to_x = self.basis.transform
        self.origin = (total[:, :-1] @ to_x).T @ total[:, -1]
        self.transform = np.block(
            [
                [to_x, -(to_x @ self.origin)[:, None] / self.spread],
                [0 * self.origin, 1 / self.spread],
            ]
        )
        self.population_x = covariates.means @ to_x
        within = within @ self.transform
        self._own = Statistics(
            n[None], weight[None], (means @ self.transform)[None], (within.T @ within)[None]
        )
        _check_degrees(self._own, left)

    @property
    def x(self) -> Array:
        """The used units' covariates as one matrix, which a plain fit never makes."""
        return self._covariates.units

    def statistics(self, totals: Totals) -> Statistics:
        """The area statistics of a batch of samples, which count units by frequency."""
        if totals is self.sample.totals:
            return self._own
        return self._sums.statistics(totals)

    def residuals(self, beta: Array, effect: Array) -> Array:
        """Each used unit's `y − x'β − u`, from one fit's β and u in the kernel's terms."""
        own = self.basis.transform @ (self.origin + self.spread * beta[0])
        return self.y - np.einsum("np,p->n", self.x, own) - self.spread * effect[0, self.area]

    def sums(self, precision: Array | None, weighted: bool) -> AreaSums:
        """The sums of z, with the used units counted by `precision` if there is one."""
        by = () if precision is None else (self.outcome.spread(precision),)
        return AreaSums(self.sample, self.outcome.used, self.z, *by, weighted=weighted)

    def sample_means(self, totals: Totals, statistics: Statistics) -> Array:
        """The plain area means of z, (samples, areas, q)."""
        if self.precision is None:
            return statistics.means
        return np.stack([ratio(totals[s], statistics.n, 0.0) for s in self._plain_sums], axis=-1)

    def unsampled_scale(self, totals: Totals) -> Array:
        """`Σ k²` over each area's unsampled units."""
        size = self.sample.sizes()
        if self.precision is None:
            n = self._own.n if totals is self.sample.totals else totals[self._sums.count]
            return np.maximum(size - n, 0)
        return np.maximum(size * self._mean_squared_scale - totals[self._squared_scale], 0)

    def mean_scale(self) -> Array | float:
        """The population's mean of k in each area."""
        column, population = self.error_scale, self.sample.need_population("NestedError")
        if column is None:
            return 1.0
        if column not in population.header:
            raise InputError(
                f"A robust fit's correction grows with the error scale, so it needs {column!r} in "
                "the population too. Add that column: on rows of means, the mean of the scale."
            )
        return population.mean(column)

    def _reduce(self) -> tuple[Array, Array, Array, Array]:
        """n, A, the means of [x y], and a triangular root of its within-area cross-products.

        The root comes from centred units by QR, so even year and year squared lose nothing.
        """
        areas, precision = len(self.sample.areas), self.precision
        n = np.bincount(self.area, minlength=areas).astype(float)
        weight = n if precision is None else np.bincount(self.area, precision, areas)
        columns, step = [*self.columns, self.y], max(_UNITS_AT_ONCE, 2 * areas)
        blocks = [slice(i, i + step) for i in range(0, len(self.y), step)]
        sums = np.zeros((len(columns), areas))
        for units in blocks:
            for total, column in zip(sums, columns, strict=True):
                terms = column[units] if precision is None else column[units] * precision[units]
                total += np.bincount(self.area[units], terms, areas)
        means = ratio(sums, weight, 0.0)

        def root(units: slice) -> Array:
            centred = means.take(self.area[units], axis=1)
            for row, column in zip(centred, columns, strict=True):
                np.subtract(column[units], row, out=row)
            if precision is not None:
                centred *= np.sqrt(precision[units])
            return triangle(centred.T)

        roots = [root(units) for units in blocks]
        return n, weight, means.T, roots[0] if len(roots) == 1 else triangle(np.vstack(roots))

    @cached_property
    def z(self) -> Array:
        """The transformed columns for all units, (q, units)."""
        return self.outcome.spread(np.column_stack([self.x, self.y]) @ self.transform).T.copy()

    @cached_property
    def _sums(self) -> AreaSums:
        return self.sums(self.precision, False)

    @cached_property
    def _plain_sums(self) -> list[Sum]:
        return [self.sample.sum(column, weighted=False) for column in self.z]

    @cached_property
    def _squared_scale(self) -> Sum:
        assert self.precision is not None
        return self.sample.sum(self.outcome.spread(1 / self.precision), weighted=False)

    @cached_property
    def _mean_squared_scale(self) -> Array:
        assert self.precision is not None
        means, subject = (
            self._read_mean_squares(),
            f"The square of error_scale={self.error_scale!r}",
        )
        check_column(self.sample, self.outcome, subject, 1 / self.precision, means)
        return means

    def _read_mean_squares(self) -> Array:
        assert self.error_scale is not None
        assert self.precision is not None
        population, column = self.sample.need_population("NestedError"), self.error_scale
        known, squared = population.header, f"{column}_squared"

        def squares(table: Table) -> Array:
            values = table.numbers(squared)
            table.refuse(values <= 0, squared, "is not positive")
            return values[:, None]

        if squared in known:
            return population.means([squared], squares)[:, 0]
        scale = self.precision**-0.5
        if column in known and not population.hides_variation(column, scale, self.area):
            return population.means([column], lambda t: t.numbers(column)[:, None] ** 2)[:, 0]
        raise InputError(
            f"The MSE with error_scale={column!r} needs the population's mean of its square, which "
            f"cannot be had from its mean. Add that as the column {squared!r}, or pass a census of "
            f"units with {column!r}, or set identical=True if all units of a row share its value."
        )


def read_precision(sample: Sample, outcome: Outcome, error_scale: str) -> Array:
    """Each used unit's 1/k²."""
    units = sample.table.rows(outcome.used)
    scale = units.numbers(error_scale)
    units.refuse(scale <= 0, error_scale, "is not positive")
    return scale**-2.0


def _check_counts(n: Array, coefficients: int, y: Array, name: str) -> None:
    if np.ptp(y) == 0:
        raise InputError(
            f"The outcome {name!r} is constant ({y[0]:g} for every unit), so its variances cannot "
            "be estimated. Check the column."
        )
    if n.max() == 1:
        raise InputError(
            "Every sampled area has one unit, so sigma2_u cannot be told from sigma2_e. "
            "Use larger areas, or FayHerriot with known sampling variances."
        )
    if n.sum() < coefficients + 2:
        raise InputError(
            f"{counted(int(n.sum()), 'sampled unit')} cannot give "
            f"{counted(coefficients, 'coefficient')} and two variances. Use fewer covariates."
        )


def _check_degrees(statistics: Statistics, name: str) -> None:
    within, areas = within_regression(statistics), int((statistics.n > 0).sum())
    area_level = statistics.means.shape[2] - 1 - int(within.rank[0])
    if areas <= area_level:
        raise InputError(
            f"sigma2_u cannot be estimated from {counted(areas, 'sampled area')}, since the model "
            f"has {counted(area_level, 'term')} constant within areas (the intercept counts). "
            "Use fewer area-level covariates, or more areas."
        )
    if within.df[0] <= 0 or within.squares[0] <= 1e-13 * statistics.n.sum():
        raise InputError(
            f"sigma2_e cannot be estimated: the covariates leave no variation of {name!r} within "
            "areas. Use fewer covariates, or FayHerriot if it is an outcome of whole areas."
        )
