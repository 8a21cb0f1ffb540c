"""What every measure of error takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import Stack


@dataclass(frozen=True, eq=False)
class Error:
    """An error measure for each sample and area, and how it was obtained.

    `df` is the degrees of freedom of an interval. `binomial` marks design variances of an area's
    own sample, for which the interval of a proportion is Wilson's. `pivot` gives, for a level,
    an interval that is not `± t √mse`: both limits as multiples of √mse from the estimate, NaN
    where there are none. `loadings` L (areas, k) are about the first sample's area means, whose
    errors have the covariance LL'.
    """

    mse: Array
    method: str
    counts_bias: bool = False
    df: Array | float = np.inf
    binomial: Array | bool = False
    flags: dict[str, Array] = field(default_factory=dict)
    columns: dict[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    pivot: Callable[[float], Array] | None = None
    loadings: Array | None = None


NOT_COMPUTED = Error(np.array(np.nan), "not computed")


def stack_errors(errors: list[Error]) -> Error:
    """The errors of single samples as those of a batch."""
    shape = errors[0].mse.shape

    def rows(values: Iterable[Any]) -> Array:
        return np.vstack([np.broadcast_to(value, shape) for value in values])

    def pivot(level: float) -> Array:
        return np.concatenate([error.pivot(level) for error in errors if error.pivot], axis=1)

    return replace(
        errors[0],
        pivot=errors[0].pivot and pivot,
        mse=rows(error.mse for error in errors),
        df=rows(error.df for error in errors),
        binomial=rows(error.binomial for error in errors),
        flags={name: rows(error.flags[name] for error in errors) for name in errors[0].flags},
        columns={name: rows(error.columns[name] for error in errors) for name in errors[0].columns},
    )


class ErrorMethod(ABC):
    """What `mse=` takes besides `"analytic"` and `None`.

    A formula `runs_low` in an area with few PSUs, by `Support.shortfall`. Replicates do not.
    """

    by_design: ClassVar[bool] = True
    runs_low: ClassVar[bool] = True

    @abstractmethod
    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        """The error of a plan's estimates on each sample of the stack."""


Mse = Literal["analytic"] | ErrorMethod | None


def check_mse(mse: Any) -> None:
    """Refuse anything that is not a choice of `mse=`."""
    if not (
        mse is None or isinstance(mse, ErrorMethod) or (isinstance(mse, str) and mse == "analytic")
    ):
        hint = f" Call it: {mse.__name__}(...)." if isinstance(mse, type) else ""
        raise InputError(
            f"mse must be 'analytic', None or a method such as Jackknife(), not {mse!r}.{hint}"
        )
