"""The flags of a result's table, and the warnings that some of them call for."""

import numpy as np
import pandas as pd

from design_based.errors import counted, listing
from design_based.frames import blanks, text_index
from design_based.inputs.table import Array

# The flags that are not listed describe the sample, and nothing was repaired or lost for them.
_WARNINGS = {
    "one_psu": (
        "The sample lies in one PSU in {areas}, so its design variance cannot be estimated. "
        "mse=Borrowed() gives one, or Borrowed(Jackknife()) from replicates. So does a model's "
        "own MSE, unless smooth=False."
    ),
    "zero_variance": (
        "The sampling variance is 0 in {areas}, which a sample cannot establish. "
        "For a table of areas, smooth the variances (eblup.smooth_variances). From a survey, use "
        "mse=Borrowed(), or Borrowed(Jackknife()), or a model's own MSE without smooth=False."
    ),
    "undefined_variance": (
        "The estimator has no derivative in {areas}, as with the root of 0, so it has no variance."
    ),
    "failed_replicates": (
        "Some replicates gave no estimate for {areas}; the column of that name counts them. The "
        "variance is scaled up from the others, or is NaN if more than half failed."
    ),
    "thin_cell": (
        "A cell's sample lies in one PSU in {areas}, so the variance misses that cell's part and "
        "is too small. Fewer groups avoid this."
    ),
    "empty_cell": (
        "A cell has no sample in {areas}. It took its synthetic estimate, or 0 under empty='zero'."
    ),
    "synthetic_only": (
        "With no sample, the estimate is synthetic in {areas}. A design variance leaves out its "
        "bias and is far too small there; mse=DesignMse() or a model counts the bias."
    ),
    "empty_pool": (
        "A pool has no sample for {areas}, so the group's rate over the whole sample stood in. "
        "Wider pools or fewer groups avoid this."
    ),
    "zero_auxiliary": (
        "The auxiliary variable adds up to 0 in a cell of {areas}, so a ratio to it says nothing "
        "about that cell. Merge groups, or use the count form."
    ),
    "cell_not_in_population": (
        "The sample has units in a cell that the population lacks, in {areas}. The cell was given "
        "a size of 0. Check that both tables code the groups and strata alike."
    ),
    "out_of_range": (
        "The estimate of a proportion lies outside 0 to 1 in {areas}. It was not clipped."
    ),
    "negative": (
        "The estimate is negative in {areas}, although no sampled value is. It was not clipped."
    ),
    "beyond_scale": (
        "The regression passes the end of the arcsin scale in {areas}, so it cannot hold there. "
        "The errors were widened, and may still be too small. Use covariates that level off, or "
        "from a survey Multilevel with family='binomial'."
    ),
    "mse_uncorrected": (
        "A bias correction would have left no positive MSE in {areas}, so it was not applied there."
    ),
    "undefined_mse": (
        "The indicator had no value in most simulated populations of {areas}, so there is no MSE."
    ),
    "undefined_draws": (
        "The indicator had no value in some simulated populations of {areas}, as when the poorest "
        "fifth's incomes add up to 0 or less. The estimate and the MSE come from the others, and "
        "are unsteady. The Gini coefficient or a percentile has no such gaps."
    ),
    "bias_not_detected": (
        "The squared bias was estimated at or below 0, so the MSE of {areas} is the variance "
        "alone. The sample is too noisy to show a bias; there may still be one."
    ),
    "bias_unknown": "No area could show the bias of {areas}, so there is no MSE. Use a model.",
    "undefined": "The estimator is undefined in {areas}, as when it divides by 0.",
}
_MENDED_BY_BORROWING = ("one_psu", "zero_variance")


def flag_column(flags: dict[str, Array], areas: int) -> pd.Index:
    """For each area the names of its flags, joined by commas."""
    if not flags:
        return blanks(areas)
    code = np.zeros(areas, dtype=np.int64)
    for bit, marked in enumerate(flags.values()):
        code |= marked.astype(np.int64) << bit
    codes = sorted({0, *code[code != 0].tolist()})
    names = [",".join(name for bit, name in enumerate(flags) if c >> bit & 1) for c in codes]
    return text_index(*names)[np.array(codes).searchsorted(code)]


def flag_warnings(flags: dict[str, Array], areas: pd.Index) -> list[str]:
    """One warning for each kind of flag that calls for it."""
    borrowed = flags.get("borrowed_variance", np.False_)
    flags = {k: v & ~borrowed if k in _MENDED_BY_BORROWING else v for k, v in flags.items()}
    return [
        _WARNINGS[name].format(
            areas=f"{counted(marked.sum(), 'area')} ({listing(areas[marked])}; flag {name})"
        )
        for name, marked in flags.items()
        if name in _WARNINGS and marked.any()
    ]


def merge_flags(*groups: dict[str, Array]) -> dict[str, Array]:
    """Flags from several sources; a name that two of them use marks the areas of both."""
    merged: dict[str, Array] = {}
    for flags in groups:
        for name, marked in flags.items():
            merged[name] = merged[name] | marked if name in merged else marked
    return merged
