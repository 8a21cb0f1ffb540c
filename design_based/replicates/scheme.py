"""A set of replicates, as multipliers for blocks of units such as PSUs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from design_based.inputs.table import Array
from design_based.totals import indicator


class Multipliers(ABC):
    """What a batch of replicates does to each block's weights, and to its frequencies."""

    @abstractmethod
    def dense(self, weighted: bool) -> Array:
        """The multipliers themselves, (replicates, blocks)."""

    def apply(self, table: "BlockTotals", weighted: bool) -> Array:
        """Each replicate's totals, (replicates, columns)."""
        return self.dense(weighted) @ table.matrix


@dataclass(frozen=True, eq=False)
class Explicit(Multipliers):
    """Multipliers that are written out."""

    weights: Array
    frequencies: Array

    def dense(self, weighted: bool) -> Array:
        return self.weights if weighted else self.frequencies


class Scheme(ABC):
    """Replicates of one sample, whose variance is `Σ coefficient (θ_r − θ)²`.

    Row i of the sample lies in `block[i]`, one of `blocks`. `width` is how many numbers the
    multipliers of one replicate take. It `follows_fpc` if it takes the first stage's correction.
    """

    description: str
    block: Array
    blocks: int
    coefficients: Array
    about_mean: bool = False
    follows_fpc: bool = True
    df: float = np.inf
    stratum: Array | None = None

    @property
    def width(self) -> int:
        return self.blocks

    @abstractmethod
    def multipliers(self, span: range) -> Multipliers:
        """The replicates of a span. They must not depend on how the spans are cut."""


@dataclass(eq=False)
class BlockTotals:
    """Totals for each block, (blocks, columns). `stratum` is each block's, if a scheme needs it."""

    matrix: sparse.csr_array
    stratum: Array | None

    @cached_property
    def by_stratum(self) -> sparse.csr_array:
        assert self.stratum is not None
        return indicator(self.stratum, self.stratum.max() + 1).T.tocsr() @ self.matrix

    @cached_property
    def overall(self) -> Array:
        return self.by_stratum.sum(axis=0)
