"""The totals of replicates, from the totals of blocks: never a replicates × units matrix."""

from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.calibration import solve_gram
from design_based.inputs.labels import combine
from design_based.inputs.table import Array
from design_based.psus import Psus
from design_based.replicates.scheme import BlockTotals, Scheme
from design_based.totals import Merging, Stack, Sum, Totals, indicator, ratio


class Replicator:
    """One sample under a scheme. It reads the units once for each sum that is asked for.

    Calibration multiplies a unit's weight by `g_r(x) = Σ_j φ_j(x) c_rj`, so a sum is kept split
    by j and recombined for each replicate. φ is `[1, x]` for a linear calibration on continuous x,
    and otherwise marks the unit's pattern of x.
    """

    def __init__(self, stack: Stack, scheme: Scheme) -> None:
        self.stack, self.scheme, self.calibration = stack, scheme, stack.calibration
        self.width = scheme.width
        self._tables: dict[Sum, tuple[BlockTotals, Array | None, sparse.csr_array | None]] = {}
        self._merged: dict[Sum, tuple[Stack, Array]] = {}
        self.by_terms = False
        if self.calibration is not None:
            step, *later = self.calibration.steps
            patterns, terms = step.x.shape
            self.by_terms = step.is_linear and not later and patterns > 4 * (terms + 1)
            self._pattern = self.calibration.pattern[stack.unit]
            if not self.by_terms:
                weights = np.bincount(self._pattern, stack.design_weights, patterns)
                self.calibration = self.calibration.starting_near(weights)
            self.width += terms**2 + (0 if self.by_terms else patterns * (terms + 8))

    def table(self, statistic: Sum) -> tuple[BlockTotals, Array | None, sparse.csr_array | None]:
        """A sum's block totals; and if calibrated, each column's j and the map back to cells."""
        if statistic not in self._tables:
            self._tables[statistic] = self._read(statistic)
            self.width += 3 * self._tables[statistic][0].matrix.shape[1]
        return self._tables[statistic]

    def merged(self, alike: Sum) -> tuple[Stack, Array]:
        """The sample with one row for the units that no replicate parts, and the rows' blocks."""
        if alike not in self._merged:
            self._merged[alike] = _merge(self.stack, self.scheme.block, alike)
        return self._merged[alike]

    @cached_property
    def calibration_table(self) -> BlockTotals:
        """What calibration needs of each block: its patterns' weights, or `Σ d [1 x]'[1 x]`."""
        assert self.calibration is not None
        weights = self.stack.design_weights
        if not self.by_terms:
            return self._blocks(weights, self._pattern, self.calibration.patterns)
        pairs = combinations_with_replacement(self._terms, 2)
        block, blocks = self.scheme.block, self.scheme.blocks
        sums = [np.bincount(block, weights * a * b, blocks) for a, b in pairs]
        return BlockTotals(sparse.csr_array(np.column_stack(sums)), self.scheme.stratum)

    @cached_property
    def _terms(self) -> Array:
        assert self.calibration is not None
        x = self.calibration.steps[0].x[self._pattern]
        return np.vstack([np.ones(len(x)), x.T])

    def _read(self, statistic: Sum) -> tuple[BlockTotals, Array | None, sparse.csr_array | None]:
        stack, size = self.stack, statistic.size
        multiplier = stack.design_weights if statistic.weighted else stack.frequencies
        values, cell = statistic.terms(multiplier, stack.unit), statistic.cell[stack.unit]
        if self.calibration is None or not statistic.weighted:
            return self._blocks(values, cell, size), None, None
        if self.by_terms:
            parts = [self._blocks(values * term, cell, size).matrix for term in self._terms]
            table = BlockTotals(sparse.hstack(parts, format="csr"), self.scheme.stratum)
            j, of_column = np.divmod(np.arange(len(parts) * size), size)
        else:
            column, example = combine(cell, self._pattern)
            table = self._blocks(values, column, len(example))
            j, of_column = self._pattern[example], cell[example]
        return table, j, indicator(of_column, size)

    def _blocks(self, values: Array, column: Array, columns: int) -> BlockTotals:
        block, blocks = self.scheme.block, self.scheme.blocks
        if blocks * columns <= len(values):
            dense = np.bincount(block * columns + column, values, blocks * columns)
            matrix = sparse.csr_array(dense.reshape(blocks, columns))
        else:
            matrix = sparse.csr_array((values, (block, column)), shape=(blocks, columns))
        return BlockTotals(matrix, self.scheme.stratum)


class Replicates(Totals):
    """A span of replicates. `failed` marks those whose weights could not be calibrated.

    `rows` is how many of them each replicate has been laid out in, for a design variance.
    """

    def __init__(self, replicator: Replicator, span: range) -> None:
        self.count, self._replicator = len(span), replicator
        self._multipliers = replicator.scheme.multipliers(span)
        self.failed = np.zeros(self.count, dtype=bool)
        self.rows, self._stacks = 0, dict[Stack, Stack]()

    def stack(self) -> Stack:
        return self._laid_out(self._replicator.stack, self._replicator.scheme.block)

    def merged(self, alike: Sum) -> Stack:
        return self._laid_out(*self._replicator.merged(alike))

    def release(self) -> None:
        super().release()
        for stack in self._stacks.values():
            stack.release()

    def _compute(self, statistic: Sum) -> Array:
        table, j, to_cells = self._replicator.table(statistic)
        totals = self._multipliers.apply(table, statistic.weighted)
        return totals if j is None else (totals * self._coefficients[:, j]) @ to_cells

    @cached_property
    def _coefficients(self) -> Array:
        replicator, calibration = self._replicator, self._replicator.calibration
        assert calibration is not None
        totals = self._multipliers.apply(replicator.calibration_table, True)
        if not replicator.by_terms:
            factors, met = calibration.factors(totals)
            self.failed |= ~met
            return reduce(np.multiply, factors)
        step = calibration.steps[0]
        i, j = np.triu_indices(len(step.target) + 1)
        products = np.empty((self.count, i[-1] + 1, i[-1] + 1))
        products[:, i, j] = products[:, j, i] = totals
        current, gram = products[:, 0, 1:], products[:, 1:, 1:]
        multipliers = solve_gram(gram, step.target - current)
        self.failed |= ~step.meets(current + (gram @ multipliers[:, :, None])[:, :, 0])
        return np.column_stack([np.ones(self.count), multipliers])

    def _laid_out(self, one: Stack, block: Array) -> Stack:
        if one in self._stacks:
            return self._stacks[one]
        self.rows += len(block)
        weights, frequencies = (self._multipliers.dense(w) for w in (True, False))
        present = (weights != 0) | (frequencies != 0)
        member, row = np.nonzero(present[:, block])
        at = (member, block[row])
        stack = Stack(
            self.count,
            row if isinstance(one.unit, slice) else one.unit[row],
            member,
            one.design_weights[row] * weights[at],
            one.frequencies[row] * frequencies[at],
            partial(_surviving, one.psus, self.count, member, row),
            merging=one.merging,
        )
        if self._replicator.calibration is not None:
            stack, met = stack.calibrated(self._replicator.calibration)
            self.failed |= ~met
        self._stacks[one] = stack
        return stack


def _merge(one: Stack, block: Array, alike: Sum) -> tuple[Stack, Array]:
    psus, weights = one.psus, one.design_weights
    if not isinstance(one.unit, slice) or psus.within is not None:
        return one, block
    # A weight of 1 marks a unit that was sure to be drawn, and with a sampling fraction each
    # weight tells of its own later stages.
    telling = psus.fraction.any() or psus.lonely_psu == "certainty"
    values = weights if telling else np.sign(weights) + np.sign(weights - 1)
    codes = [
        pd.factorize(v, use_na_sentinel=False)[0] for v in (values, one.frequencies, *alike.factors)
    ]
    patterns = () if one.calibration is None else (one.calibration.pattern,)
    piece, unit = combine(psus.of_unit, block, alike.cell, *codes, *patterns)
    if len(unit) == len(piece):
        return one, block
    merging, design = Merging(piece, weights), replace(psus, of_unit=psus.of_unit[unit])
    rows = unit, np.zeros_like(unit), merging.weights[unit], one.frequencies[unit]
    return Stack(1, *rows, lambda: design, merging=merging), block[unit]


def _surviving(psus: Psus, count: int, member: Array, row: Array) -> Psus:
    """The PSUs of replicates laid end to end. One that is left alone in its stratum is centred."""
    left = psus.stacked(count, member, row)
    return replace(
        left,
        fraction=left.fraction * ratio(left.count, np.tile(psus.count, count), 0.0),
        lonely_psu="centre" if psus.lonely_psu in ("error", "collapse") else psus.lonely_psu,
    )
