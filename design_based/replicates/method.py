"""What the replicate methods share: batches, failures, and the variance of the estimates."""

from abc import abstractmethod
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from design_based.contradictions.stages import fraction_notes
from design_based.errors import InputError, check_count, listing
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.replicates.replicator import Replicates, Replicator
from design_based.replicates.scheme import Scheme
from design_based.running import check_executor, run_batches
from design_based.sample import Sample
from design_based.totals import Stack, ratio
from design_based.variance.method import Error, ErrorMethod, stack_errors
from design_based.variance.support import Support, screened

_NUMBERS_AT_ONCE = 2**23
_LARGEST_BATCH = 256
# What a user's own estimator may raise on a replicate that lacks some units.
_NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError)


@dataclass(frozen=True, kw_only=True)
class ReplicateMethod(ErrorMethod):
    """Estimate again on each replicate, which is calibrated again and any model refitted.

    `batch_size` replicates are computed at once; by default as many as fit about 100 MB.
    `executor`, any of `concurrent.futures`, shares out the batches. Neither changes the result
    beyond rounding.
    """

    runs_low: ClassVar[bool] = False

    batch_size: int | None = field(default=None, repr=False, compare=False)
    executor: Executor | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size, 1)
        check_executor(self.executor)

    @abstractmethod
    def _scheme(self, sample: Sample, stack: Stack) -> Scheme:
        """The replicates of one sample."""

    def _second_stage(self, stack: Stack) -> Scheme | None:
        """Further replicates, if the first leave out the variance within PSUs."""
        return None

    def _design(self, stack: Stack) -> Stack:
        """The sample with the PSUs that the method can tell apart."""
        stack.psus.check()
        return stack

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        if stack.count > 1:
            return stack_errors(
                [self.error(sample, plan, stack.single(i)) for i in range(stack.count)]
            )
        design = self._design(stack)
        scheme, evaluation = self._scheme(sample, design), plan(stack)
        schemes = [s for s in (scheme, self._second_stage(stack)) if s and len(s.coefficients)]
        if not schemes:
            raise InputError(
                "No stratum has two PSUs that were left to chance, so there are no replicates. "
                "Check psu= and fpc=, or use lonely_psu='collapse'."
            )
        spreads = [self._spread(plan, Replicator(stack, s), evaluation.estimate) for s in schemes]
        variance, failed, wholly = (np.sum(part, axis=0) for part in zip(*spreads, strict=True))
        support = Support.of(sample, plan.used, design)
        if design.psus.lonely_psu == "average" and schemes[0] is scheme:
            variance = variance + spreads[0][0] * (support.inflation(evaluation.own) - 1)
        error = screened(variance, "; ".join(s.description for s in schemes), plan, stack, support)

        # An area with one PSU vanishes from a replicate, which its own flag already says.
        counted = np.isfinite(evaluation.estimate) & ~error.flags["one_psu"]
        flags = error.flags | {"failed_replicates": counted & (failed > 0)}
        flags["undefined_variance"] = flags["undefined_variance"] & (failed == 0)
        note = (
            f"{wholly:,} of {sum(len(s.coefficients) for s in schemes):,} replicates gave no "
            "estimate at all: their weights could not be calibrated, or a fit failed. Small "
            "categories often cause it."
        )
        notes = [note] if wholly else []
        if scheme.follows_fpc and sample.checked:
            notes += fraction_notes(sample.survey)
        # The flag that a model sets when it borrows a sampling variance would silence the warning.
        silenced = (error.flags["one_psu"] & evaluation.flags.get("borrowed_variance", False))[0]
        if silenced.any():
            notes.append(
                f"The sample lies in one PSU in areas {listing(sample.areas[silenced])}, so "
                "replicates cannot show their design variance. The model's own MSE covers them."
            )
        return replace(
            error,
            df=np.minimum(error.df, scheme.df),
            flags=flags,
            columns={"failed_replicates": np.where(np.isfinite(evaluation.estimate), failed, 0)},
            notes=tuple(notes),
        )

    def _spread(self, plan: Plan, replicator: Replicator, full: Array) -> tuple[Array, Array, int]:
        """The variance, each area's failed replicates, and those that failed everywhere."""
        scheme, count = replicator.scheme, len(replicator.scheme.coefficients)
        batch = self.batch_size or _batch_size(plan, replicator, full.shape[1])
        work, name = partial(_estimates, plan, replicator, full.shape[1]), type(self).__name__
        sums, done, wholly = np.zeros((1, 6, full.shape[1])), 0, 0
        for estimates in run_batches(work, count, batch, name, self.executor):
            good = np.isfinite(estimates)
            gap = np.where(good, estimates - np.nan_to_num(full), 0.0)
            c = good * scheme.coefficients[done : done + len(good), None]
            # Adding row by row makes the rounding the same for any batch size.
            terms = np.stack([~good, c, c * gap, c * gap**2, gap * (c > 0), c > 0], axis=1)
            sums = np.vstack([sums, terms])
            sums = sums.sum(axis=0, keepdims=True)
            done, wholly = done + len(good), wholly + int((~good).all(axis=1).sum())
        failed, weight, first, second, plain, counted = sums.transpose(1, 0, 2)
        if scheme.about_mean:
            mean = ratio(plain, counted)
            second = second - mean * (2 * first - mean * weight)
        variance = second * ratio(scheme.coefficients.sum(), weight)
        noise = (1e-13 * full) ** 2 * scheme.coefficients.sum()
        variance = np.where(failed > count / 2, np.nan, np.where(variance <= noise, 0.0, variance))
        return variance, failed.astype(np.int64), wholly


def _estimates(plan: Plan, replicator: Replicator, areas: int, span: range) -> Array:
    replicates = Replicates(replicator, span)
    try:
        estimates = plan(replicates).estimate
    except _NUMERICAL_FAILURES:
        if len(span) == 1:
            return np.full((1, areas), np.nan)
        return np.vstack([_estimates(plan, replicator, areas, range(r, r + 1)) for r in span])
    finally:
        replicates.release()
    return np.where(replicates.failed[:, None], np.nan, estimates)


def _batch_size(plan: Plan, replicator: Replicator, areas: int) -> int:
    """Try one replicate, to learn how many numbers the estimator asks for."""
    probe = Replicates(replicator, range(1))
    with suppress(*_NUMERICAL_FAILURES):
        plan(probe)
    width = replicator.width + 32 * areas + 24 * probe.rows
    size = min(max(_NUMBERS_AT_ONCE // width, 1), _LARGEST_BATCH)
    return size - size % 32 if size > 32 else size
