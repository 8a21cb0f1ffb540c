"""A sample and the design that drew it."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, InitVar, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from design_based.calibration import Calibration
from design_based.errors import InputError, check_choice, check_r_name, counted, warn
from design_based.inputs.conditions import Condition
from design_based.inputs.labels import Labels, combine, read_areas, read_labels, value_by_code
from design_based.inputs.table import Array, Columns, Table, column_names
from design_based.margins import Constraints, read_constraints
from design_based.population import Population
from design_based.psus import LONELY_CHOICES, LONELY_IN_R, Psus, read_fraction
from design_based.totals import Stack


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """A sample of units with its design. It never changes, and neither does `data`.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame with a row for each sampled unit. It is copied.
    area
        The column, or columns, that label the area. Without it there is one area, `"all"`, which
        gives the national estimate.
    weights
        The column of survey weights. Without it the weight is the inverse of the sampling
        fraction if `fpc` gives one, and otherwise N/n from the population.
    strata, psu, ssu
        The columns that label strata, primary sampling units and the units of the second stage.
        Each label counts within the one before. Without `psu` each row is its own PSU.
    fpc
        The stratum's number of PSUs in the population, or its sampling fraction (at most 1), as a
        column or as one number. Without it PSUs are taken as drawn with replacement. A list of
        two adds the same for the second stage: the PSU's number of `ssu`, or else of units.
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
    area: Columns | None = None
    weights: str | None = None
    strata: Columns | None = None
    psu: Columns | None = None
    ssu: Columns | None = None
    fpc: str | float | Sequence[str | float] | None = None
    lonely_psu: str = "error"

    _table: Table = field(init=False)
    _areas: Labels = field(init=False)
    _strata: Labels = field(init=False)
    _psu_label: Array | None = field(init=False)
    _fraction: Array = field(init=False)
    _within: Psus | None = field(init=False, default=None)
    _weights: Array | None = field(init=False)
    _calibration: Calibration | None = field(init=False, default=None)
    _stages: tuple[Array, ...] = field(init=False, default=())
    _notes: tuple[str, ...] = field(init=False, default=())
    _subset: Condition | None = field(init=False, default=None)
    # The columns that label the clusters, which in a replicate are not its PSUs.
    _clusters: tuple[str, ...] = field(init=False)

    def __post_init__(self, data: Any) -> None:
        check_r_name("lonely_psu", self.lonely_psu, LONELY_IN_R)
        check_choice("lonely_psu", self.lonely_psu, LONELY_CHOICES)
        if self.ssu is not None and self.psu is None:
            raise InputError("ssu= needs psu=. With one stage of clusters, give them as psu=.")
        table = Table.of(data, "the sample")
        vars(self).update(
            _table=table,
            _clusters=column_names(self.psu),
            _areas=read_areas(table, None if self.area is None else column_names(self.area)),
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
        vars(self).update(
            _fraction=np.zeros(len(self._strata.levels)), _weights=self._read_weights()
        )
        if self.fpc is not None:
            self._read_fractions()

    def __repr__(self) -> str:
        return (
            f"Survey({len(self._table):,} units in {len(self._areas.levels):,} areas; "
            f"strata: {len(self._strata.levels):,}, PSUs: {len(self._psus.stratum):,}"
            f"{'; calibrated' if self._calibration else ''}"
            f"{f'; where {self._subset.text}' if self._subset else ''})"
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

    def subset(self, where: str) -> "Survey":
        """A new survey of the units that meet a condition, with the design kept whole.

        Dropping the other rows would lose PSUs, and the residuals of a calibration, and so give
        wrong variances. A population is narrowed by the same condition if it has the columns. If
        it has not, estimators that need the subpopulation's sizes or covariates refuse. Calibration
        and a relative poverty line always go by the whole sample.

        Examples
        --------
        >>> import pandas as pd, design_based as db
        >>> sample = pd.DataFrame({"age": [12, 30, 45, 70], "y": [9, 1, 2, 6]})
        >>> db.Direct("y").fit(Survey(sample).subset("age >= 16")).table["estimate"].tolist()
        [3.0]
        """
        condition = Condition.of(where, self._table)
        if self._subset is not None:
            condition = Condition.of(f"({self._subset.text}) & ({condition.text})", self._table)
        if not condition.holds(self._table).any():
            raise InputError(
                f"No sampled unit meets the condition {condition.text!r}. Check how the values "
                "are spelt or coded."
            )
        return self._with(_subset=condition)

    def _with(self, **fields: Any) -> "Survey":
        survey = copy(self)
        vars(survey).update(fields)
        return survey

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
        return self._with(
            _weights=stack.weights,
            _calibration=calibration,
            _stages=stack.stages,
            _notes=warn([note] if negative else []),
        )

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
        equal, once = (np.broadcast_to(value, units) for value in ((size or units) / units, 1.0))
        weights = equal if self._weights is None else self._weights
        member = np.zeros(units, dtype=np.intp)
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
        design = *self._nesting, self._fraction, self._strata.levels, self.lonely_psu
        psus = Psus(*design, within=self._within)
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
        lonely = "centre" if self.lonely_psu == "error" else self.lonely_psu
        frame = self._table.frame.iloc[units].assign(_psu=psu)
        return self._derived(frame, weights, fraction, "_psu", lonely)

    def _derived(
        self, frame: pd.DataFrame, weights: Array, fraction: Array, psu: Columns | None, lonely: str
    ) -> "Survey":
        """Some of the rows under other weights, which in a replicate may be negative."""
        survey = Survey(
            frame.assign(_weight=np.abs(weights), _fraction=fraction),
            area=self.area,
            weights="_weight",
            strata=self.strata,
            psu=psu,
            fpc=None if self.fpc is None else "_fraction",
            lonely_psu=lonely,
        )
        vars(survey).update(_weights=weights, _subset=self._subset)
        return survey

    def _read_weights(self) -> Array | None:
        if self.weights is None:
            return None
        weights = self._table.numbers(self.weights)
        self._table.refuse(weights < 0, self.weights, "is negative")
        if not weights.any():
            raise InputError(f"All weights in column {self.weights!r} are 0. Check the column.")
        return weights

    def _read_fractions(self) -> None:
        """Set the stages' fractions, and the weights that they give if there are no others."""
        stages = column_names(self.fpc)  # type: ignore[arg-type]
        if not 1 <= len(stages) <= 1 + (self.psu is not None):
            raise InputError(
                f"fpc= has {len(stages)} entries. Give one for the PSUs and, with psu=, at most "
                "one more for the second stage. For further stages give weights=."
            )
        table, (psu, stratum) = self._table, self._nesting
        first = read_fraction(table, stages[0], *self._strata, np.bincount(stratum), 1)
        chance = first[stratum]
        if len(stages) == 2:
            within = np.arange(len(table))
            if self.ssu is not None:
                within = read_labels(table, column_names(self.ssu)).codes
            ssu, example = combine(psu, within)
            codes, labels = read_labels(table, column_names(self.psu))
            labels = labels[value_by_code(codes, psu, len(stratum))[0]]
            second = read_fraction(table, stages[1], psu, labels, np.bincount(psu[example]), 2)
            lonely = "certainty" if self.lonely_psu == "certainty" else "centre"
            vars(self).update(
                _within=Psus(ssu, psu[example], 1 - chance * (1 - second), labels, lonely)
            )
            chance = chance * second
        vars(self).update(_fraction=first)
        if self.weights is None:
            vars(self).update(_weights=1 / chance[psu])
