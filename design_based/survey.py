"""A sample and the design that drew it."""

from collections.abc import Mapping
from copy import copy
from dataclasses import KW_ONLY, InitVar, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from design_based.calibration import Calibration
from design_based.errors import InputError, check_choice, counted, listing, warn
from design_based.inputs.labels import Labels, combine, read_labels, value_by_code
from design_based.inputs.table import Array, Columns, Table, column_names
from design_based.margins import Constraints, read_constraints
from design_based.population import Population
from design_based.psus import LONELY_CHOICES, Psus
from design_based.totals import Stack


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """A sample of units with its design. It never changes, and neither does `data`.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame with a row for each sampled unit. It is copied.
    area
        The column, or columns, that label the area.
    weights
        The column of survey weights. Without it the weight is the inverse of the sampling
        fraction if `fpc` gives one, and otherwise N/n from the population.
    strata, psu, ssu
        The columns that label strata, primary sampling units and the units of the second stage.
        Each label counts within the one before. Without `psu` each row is its own PSU.
    fpc
        The stratum's number of PSUs in the population, or its sampling fraction (at most 1), as a
        column or as one number. Without it PSUs are taken as drawn with replacement.
    lonely_psu
        What a stratum with one PSU adds to a variance: `"error"` refuses; `"certainty"` adds
        nothing; `"centre"` measures the PSU from the mean of all PSUs; `"average"` adds the
        average of the other strata; `"collapse"` joins such strata in the order of their labels.

    Examples
    --------
    >>> import pandas as pd
    >>> sample = pd.DataFrame({"county": list("aabb"), "w": [10, 10, 30, 30], "y": [1, 0, 1, 1]})
    >>> Survey(sample, area="county", weights="w")
    Survey(4 units in 2 areas; strata: 1, PSUs: 4)
    """

    data: InitVar[Any]
    _: KW_ONLY
    area: Columns
    weights: str | None = None
    strata: Columns | None = None
    psu: Columns | None = None
    ssu: Columns | None = None
    fpc: str | float | None = None
    lonely_psu: str = "error"

    _table: Table = field(init=False)
    _areas: Labels = field(init=False)
    _strata: Labels = field(init=False)
    _psu_label: Array | None = field(init=False)
    _fraction: Array = field(init=False)
    _weights: Array | None = field(init=False)
    _calibration: Calibration | None = field(init=False, default=None)
    _stages: tuple[Array, ...] = field(init=False, default=())
    _notes: tuple[str, ...] = field(init=False, default=())
    # The columns that label the clusters, which in a replicate are not its PSUs.
    _clusters: tuple[str, ...] = field(init=False)

    def __post_init__(self, data: Any) -> None:
        check_choice("lonely_psu", self.lonely_psu, LONELY_CHOICES)
        if self.ssu is not None and self.psu is None:
            raise InputError("ssu= needs psu=. With one stage of clusters, give them as psu=.")
        table = Table.of(data, "the sample")
        vars(self).update(
            _table=table,
            _clusters=column_names(self.psu),
            _areas=read_labels(table, column_names(self.area)),
            _strata=(
                Labels(np.zeros(len(table), dtype=np.intp), pd.Index(["the whole sample"]))
                if self.strata is None
                else read_labels(table, column_names(self.strata))
            ),
            _psu_label=(
                None if self.psu is None else read_labels(table, column_names(self.psu)).codes
            ),
        )
        if self.ssu is not None:
            read_labels(table, column_names(self.ssu))
        vars(self).update(_fraction=self._read_fraction())
        vars(self).update(_weights=self._read_weights())

    def __repr__(self) -> str:
        return (
            f"Survey({len(self._table):,} units in {len(self._areas.levels):,} areas; "
            f"strata: {len(self._strata.levels):,}, PSUs: {len(self._psus.stratum):,}"
            f"{'; calibrated' if self._calibration else ''})"
        )

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the sample's rows."""
        return self._table.frame.copy()

    @property
    def final_weights(self) -> pd.Series | None:
        """Each unit's weight after any calibration; None if it awaits a population's N/n."""
        if self._weights is None:
            return None
        return pd.Series(self._weights, self._table.frame.index, name="weight", copy=True)

    def calibrate(
        self,
        formula: str,
        population: Population | Mapping[Any, Any],
        method: str = "linear",
        *,
        bounds: tuple[float, float] | None = None,
        passes: int | None = None,
    ) -> "Survey":
        """A new survey whose weights reproduce known totals of the formula's terms.

        It remembers the step: Taylor variances use its residuals, and replicates repeat it.

        Parameters
        ----------
        formula
            The terms to calibrate on, such as `"~ C(age_sex) + region"`.
        population
            A `Population`, or published totals by term: counts by category as a dictionary, the
            total of a numeric term as a number, and the population's size as `"Intercept"`.
        method
            `"linear"` multiplies each weight by `1 + x'λ`, and `"raking"` by `exp(x'λ)`.
        bounds
            The least and the most by which a weight may be multiplied.
        passes
            Stop raking after this many passes over the margins, in the formula's order. They then
            hold only nearly.

        Examples
        --------
        >>> import pandas as pd
        >>> sample = pd.DataFrame({"area": "a", "sex": list("ffm"), "w": 10})
        >>> survey = Survey(sample, area="area", weights="w")
        >>> survey.calibrate("~ sex", {"sex": {"f": 16, "m": 14}}).final_weights.round(6).tolist()
        [8.0, 8.0, 14.0]
        """
        calibration, constraints = self._calibration_to(
            self._calibration, formula, population, method, bounds, passes
        )
        before = self._stack(constraints.size)
        stack, met = before.calibrated(calibration)
        if not met[0]:
            raise InputError(constraints.infeasible(before.weights, calibration.steps[-1]))
        negative = int((stack.weights < 0).sum())
        note = (
            f"Calibration made {counted(negative, 'weight')} negative. "
            "bounds= or method='raking' prevents that."
        )
        survey = copy(self)
        vars(survey).update(
            _weights=stack.weights,
            _calibration=calibration,
            _stages=stack.stages,
            _notes=warn([note] if negative else []),
        )
        return survey

    def _calibration_to(
        self,
        earlier: Calibration | None,
        formula: str,
        population: Any,
        method: str = "linear",
        bounds: Any = None,
        passes: int | None = None,
    ) -> tuple[Calibration, Constraints]:
        """The earlier steps and one more, not yet applied."""
        constraints = read_constraints(formula, population, self._table, self._areas)
        if self._weights is None and constraints.size is None:
            raise InputError(
                "Calibration needs weights to start from. Give Survey(..., weights=), or keep the "
                "formula's intercept and give the population's size as 'Intercept'."
            )
        step = constraints.step(self._stack(constraints.size).weights, method, bounds, passes)
        calibration = Calibration(constraints.pattern, (step,))
        return calibration if earlier is None else earlier.then(calibration), constraints

    def _stack(self, size: float | None) -> Stack:
        """The sample as a batch of one. Without weights of its own it stands for `size` units."""
        units = len(self._table)
        weights = (
            np.full(units, (size or units) / units) if self._weights is None else self._weights
        )
        member, once = np.zeros(units, dtype=np.intp), np.ones(units)
        return Stack(
            1,
            slice(None),
            member,
            weights,
            once,
            lambda: self._psus,
            self._calibration,
            self._stages,
        )

    @cached_property
    def _nesting(self) -> tuple[Array, Array]:
        """Each unit's PSU, and each PSU's stratum."""
        stratum = self._strata.codes
        if self._psu_label is None:
            return np.arange(len(stratum)), stratum
        psu, example = combine(stratum, self._psu_label)
        return psu, stratum[example]

    @cached_property
    def _psus(self) -> Psus:
        psus = Psus(*self._nesting, self._fraction, self._strata.levels, self.lonely_psu)
        return psus.collapsed() if self.lonely_psu == "collapse" else psus

    def _resampled(self, stack: Stack, member: int) -> "Survey":
        """One sample of a stack as a survey. A unit has a row for each time it was drawn."""
        rows = np.flatnonzero(
            (stack.member == member) & ((stack.frequencies > 0) | (stack.weights != 0))
        )
        times = np.maximum(np.rint(stack.frequencies[rows]), 1).astype(np.intp)
        weights, rows = np.repeat(stack.weights[rows] / times, times), np.repeat(rows, times)
        units = np.arange(len(self._table))[stack.unit][rows]
        psu = stack.psus.of_unit[rows]
        fraction = stack.psus.fraction[stack.psus.stratum[psu]]
        columns = {"_weight": weights, "_psu": psu, "_fraction": fraction}
        return Survey(
            self._table.frame.iloc[units].assign(**columns),
            area=self.area,
            weights="_weight",
            strata=self.strata,
            psu="_psu",
            fpc=None if self.fpc is None else "_fraction",
            lonely_psu="centre" if self.lonely_psu == "error" else self.lonely_psu,
        )

    def _read_weights(self) -> Array | None:
        if self.weights is None:
            return None if self.fpc is None else 1 / self._fraction[self._strata.codes]
        weights = self._table.numbers(self.weights)
        self._table.refuse(weights < 0, self.weights, "is negative")
        if not weights.any():
            raise InputError(f"All weights in column {self.weights!r} are 0. Check the column.")
        return weights

    def _read_fraction(self) -> Array:
        codes, strata = self._strata
        if self.fpc is None:
            return np.zeros(len(strata))
        if isinstance(self.fpc, bool):
            raise InputError(
                f"fpc={self.fpc} is not a size. Give the number of PSUs in the population or the "
                "sampling fraction, as a column or as one number, or leave fpc= out."
            )
        if isinstance(self.fpc, int | float | np.number):
            values = np.full(len(codes), float(self.fpc))
        else:
            values = self._table.numbers(self.fpc)
        given, varying = value_by_code(values, codes, len(strata))
        drawn = np.bincount(self._nesting[1])
        counts = (given > 1).any()
        for fault, wrong in (
            ("is not positive", np.flatnonzero(~(given > 0) | np.isinf(given))),
            ("varies", varying),
            ("is below the number of sampled PSUs", np.flatnonzero(counts & (given < drawn))),
        ):
            if len(wrong):
                raise InputError(
                    f"fpc={self.fpc!r} {fault} in strata {listing(strata[wrong])}. Give every "
                    "stratum its number of PSUs in the population, or its sampling fraction."
                )
        return drawn / given if counts else given
