"""Bootstraps of the sampling design."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from design_based.errors import check_choice, check_count
from design_based.inputs.labels import combine, read_labels
from design_based.inputs.table import Array, column_names
from design_based.psus import Psus
from design_based.replicates.method import ReplicateMethod
from design_based.replicates.scheme import Explicit, Multipliers, Scheme
from design_based.running import settled_seed
from design_based.sample import Sample
from design_based.totals import Stack


@dataclass(frozen=True)
class Bootstrap(ReplicateMethod):
    """Draw m − 1 of each stratum's m PSUs with replacement and rescale (Rao and Wu 1988).

    Each replicate is calibrated again and estimated again. The variance is about their mean. If
    `fpc` has a second stage, its units are drawn too, and scaled to add just what that stage does.

    Parameters
    ----------
    replicates
        The Monte Carlo error of a standard error is about `√(1/(2 replicates))` of it.
    seed
        Without one a seed is drawn, and the result's `mse_method` records it.
    two_stage
        Draw m PSUs, and then the `ssu` (or the units) within each, with replacement, as the
        Spanish Labour Force Survey study did. It counts the second stage twice, so it runs high.
    batch_size, executor
        As for `Jackknife`.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> survey = db.Survey(pd.DataFrame({"area": "a", "y": [1.0, 2, 3, 6]}), area="area")
    >>> db.Direct("y").fit(survey, mse=Bootstrap(500, seed=1)).mse_method
    'Rao-Wu bootstrap, 500 replicates, seed 1'
    """

    replicates: int = 500
    _: KW_ONLY
    seed: int | None = None
    two_stage: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("replicates", self.replicates, 2)
        check_choice("two_stage", self.two_stage, (False, True))
        if self.seed is not None:
            check_count("seed", self.seed, 0)

    def _scheme(self, sample: Sample, stack: Stack) -> Scheme:
        seed = settled_seed(self.seed)
        if not self.two_stage:
            kind = _RaoWu if stack.psus.within is None else _RaoWuWithin
            return kind(stack.psus, self.replicates, seed)
        ssu = np.arange(len(sample.area))
        if sample.survey.ssu is not None:
            ssu = read_labels(sample.table, column_names(sample.survey.ssu)).codes
        return _TwoStage(stack.psus, self.replicates, seed, ssu[stack.unit])


class _Groups:
    """Items in groups, to be drawn with replacement within each."""

    def __init__(self, group: Array, groups: int) -> None:
        self.size = np.bincount(group, minlength=groups)
        self._order, self._start = (
            np.argsort(group, kind="stable"),
            np.cumsum(self.size) - self.size,
        )

    def draw(self, draws: Array, rng: np.random.Generator) -> Array:
        """How often each item comes up, given the number of draws in each group."""
        group = np.repeat(np.arange(len(draws)), draws)
        picked = self._order[self._start[group] + rng.integers(self.size[group])]
        return np.bincount(picked, minlength=len(self._order))


class _RaoWu(Scheme):
    about_mean = True
    name = "Rao-Wu"

    def __init__(self, psus: Psus, replicates: int, seed: int) -> None:
        self.psus, self.seed = psus, seed
        self.block, self.blocks = self.psus.of_unit, len(self.psus.stratum)
        self.strata = _Groups(self.psus.stratum, len(self.psus.fraction))
        self.coefficients, self.df = np.full(replicates, 1 / (replicates - 1)), replicates - 1
        self.description = f"{self.name} bootstrap, {replicates:,} replicates, seed {seed}"

    def multipliers(self, span: range) -> Multipliers:
        # Each replicate has its own stream, so neither batches nor workers change the numbers.
        drawn = (self._draw(np.random.default_rng([self.seed, r])) for r in span)
        return Explicit(*(np.array(part, dtype=float) for part in zip(*drawn, strict=True)))

    def _draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        psus = self.psus
        m, f = psus.count[psus.stratum], psus.fraction[psus.stratum]
        times = self.strata.draw(np.maximum(psus.count - 1, 0), rng)
        scaled = np.where(m > 1, times * m / np.maximum(m - 1, 1), 1.0)
        if psus.lonely_psu == "centre":  # doubled or dropped, which centres it on 0
            scaled = np.where(m > 1, scaled, 2.0 * rng.integers(2, size=len(m)))
        frequencies = np.where(f < 1, np.where(m > 1, times, scaled), 1)
        return 1 + np.sqrt(1 - f) * (scaled - 1), frequencies


class _RaoWuWithin(_RaoWu):
    """The PSU's multiplier times the SSU's, so that no weight is negative."""

    def __init__(self, psus: Psus, replicates: int, seed: int) -> None:
        super().__init__(psus, replicates, seed)
        assert psus.within is not None
        # The first factor's mean square multiplies the variance of the second.
        varies = (psus.count > 1) | (psus.lonely_psu == "centre")
        square = (1 + varies * (1 - psus.fraction))[psus.stratum]
        within = replace(psus.within, fraction=1 - (1 - psus.within.fraction) / square)
        self.second = _RaoWu(within, replicates, seed)
        self.block, self.blocks = self.second.block, self.second.blocks

    def _draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        (weights, times), (own, own_times) = super()._draw(rng), self.second._draw(rng)
        psu = self.second.psus.stratum
        # Frequencies take no correction, so those of the PSUs already vary as both stages do.
        certain = self.psus.fraction[self.psus.stratum] == 1
        return weights[psu] * own, np.where(certain[psu], own_times, times[psu])


class _TwoStage(_RaoWu):
    name = "two-stage"
    follows_fpc = False

    def __init__(self, psus: Psus, replicates: int, seed: int, ssu: Array) -> None:
        super().__init__(psus, replicates, seed)
        self.block, example = combine(self.psus.of_unit, ssu)
        self.within, self.blocks = _Groups(self.psus.of_unit[example], self.blocks), len(example)

    def _draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        psus = self.psus
        times = np.where(psus.fraction[psus.stratum] < 1, self.strata.draw(psus.count, rng), 1)
        drawn = self.within.draw(times * self.within.size, rng)
        return drawn, drawn
