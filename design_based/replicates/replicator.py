"""The totals of replicates, from the totals of blocks: never a replicates × units matrix."""

from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from design_based.calibration import solve_gram
from design_based.inputs.labels import combine
from design_based.inputs.table import Array
from design_based.psus import Psus
from design_based.replicates.merging import Merged, Pieces
from design_based.replicates.scheme import BlockTotals, Scheme
from design_based.totals import Stack, Sum, Totals, indicator, ratio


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
        self._pieces: dict[Sum, Pieces | None] = {}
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

    def pieces(self, alike: Sum) -> Pieces | None:
        """The units that no replicate parts."""
        if alike not in self._pieces:
            self._pieces[alike] = Pieces.of(self.stack, self.scheme.block, alike)
        return self._pieces[alike]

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
        self.rows, self._stacks = 0, dict[Pieces | None, Stack]()

    def stack(self) -> Stack:
        return self._laid_out(None)

    def merged(self, alike: Sum) -> Stack:
        return self._laid_out(self._replicator.pieces(alike))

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

    def _laid_out(self, pieces: Pieces | None) -> Stack:
        if pieces not in self._stacks:
            stack, calibration = self._uncalibrated(pieces), self._replicator.calibration
            self.rows += len(self._replicator.scheme.block if pieces is None else pieces.unit)
            if calibration is not None:
                if pieces is not None:  # which keep arrays of patterns and of pieces by terms
                    terms = max(step.x.shape[1] for step in calibration.steps)
                    self.rows += (calibration.patterns + len(pieces.unit)) * (terms + 4) // 12
                stack, met = stack.calibrated(calibration)
                self.failed |= ~met
            self._stacks[pieces] = stack
        return self._stacks[pieces]

    def _uncalibrated(self, pieces: Pieces | None) -> Stack:
        one, block = self._replicator.stack, self._replicator.scheme.block
        block = block if pieces is None else block[pieces.unit]
        weights, frequencies = (self._multipliers.dense(w)[:, block] for w in (True, False))
        present = (weights != 0) | (frequencies != 0)
        (member, row), times = present.nonzero(), (weights[present], frequencies[present])
        own = row if pieces is None else pieces.unit[row]
        each = one.design_weights if pieces is None else pieces.weights.sum(axis=1)
        fields = (
            self.count,
            own if isinstance(one.unit, slice) else one.unit[own],
            member,
            each[row] * times[0],
            one.frequencies[own] * times[1],
            partial(_surviving, one.psus, self.count, member, own),
        )
        if pieces is None:
            return Stack(*fields)
        return Merged(*fields, pieces=pieces, piece=row, times=times)


def _surviving(psus: Psus, count: int, member: Array, row: Array) -> Psus:
    """The PSUs of replicates laid end to end. One that is left alone in its stratum is centred."""
    left = psus.stacked(count, member, row)
    return replace(
        left,
        fraction=left.fraction * ratio(left.count, np.tile(psus.count, count), 0.0),
        lonely_psu="centre" if psus.lonely_psu in ("error", "collapse") else psus.lonely_psu,
    )
