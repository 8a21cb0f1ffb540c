"""From the values of a formula's factors to the columns of its matrix.

The columns span what those of R's `model.matrix` span. Where R makes columns that depend on the
others, and leaves it to the fit to drop them, they are not made.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from design_based.inputs.categories import NewLevels, State, contrast
from design_based.inputs.expansion import Factor, Term
from design_based.inputs.labels import locate
from design_based.inputs.table import Array
from design_based.inputs.values import Fault, Value

# A product of factors. One that is marked true is reduced: it leaves out what the constant spans.
Block = tuple[tuple[Factor, bool], ...]


@dataclass(frozen=True, eq=False)
class Encoding:
    """How one factor becomes columns: as a number, a logical, labels or a basis."""

    label: str
    kind: str
    levels: pd.Index
    spans_intercept: bool
    contrast: Any = None
    ordered: bool = False

    @classmethod
    def of(cls, factor: Factor, value: Value, logical_factors: bool) -> "Encoding":
        """The encoding of a factor that has this value in the first table."""
        if value.kind == "date":
            raise Fault(
                f"holds dates. Write C({value}) for an effect of each, or compute a number of "
                "days beforehand for a trend."
            )
        if value.is_labels:
            levels = value.observed().levels
            return cls(factor.label, "labels", levels, True, value.contrast, value.ordered)
        if value.kind == "logical" and logical_factors:
            return cls(factor.label, "logical", pd.Index([False, True]), True)
        if value.kind == "basis":
            return cls(factor.label, "basis", value.levels, value.spans_intercept)
        return cls(factor.label, "number", pd.RangeIndex(1), False)

    def names(self, reduced: bool) -> list[str]:
        """A logical that is one column is named as a number is."""
        if self.kind == "number" or (self.kind == "logical" and reduced):
            return [self.label]
        if self.kind != "labels":
            return [f"{self.label}[{level}]" for level in self.levels[int(reduced) :]]
        coder, levels = self._coder(), list(self.levels)
        form = coder.get_factor_format(levels, reduced)
        fields = coder.get_coding_column_names(levels, reduced)
        return [form.format(name=self.label, field=field) for field in fields]

    def columns(self, value: Value, reduced: bool) -> list[Array]:
        """The columns in any table."""
        if self.kind == "basis":
            return list(value.data.T[int(reduced) :])
        if self.kind != "labels":
            full = self.kind == "logical" and not reduced
            return [1 - value.data, value.data] if full else [value.data]
        value = value.observed()
        found = locate(value.levels, self.levels)
        if (found < 0).any():
            raise NewLevels(value.levels[found < 0])
        if reduced and len(self.levels) == 1:
            return []
        coding = np.asarray(self._coder().get_coding_matrix(list(self.levels), reduced), float)
        if np.isin(coding, (0, 1)).all():  # an eighth of the memory
            coding = coding.astype(bool)
        return [column[value.data] for column in coding[found].T]

    def _coder(self) -> Any:
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts

        if self.contrast is None:
            return contrast("contr.treatment")()
        if isinstance(self.contrast, list | dict):
            return CustomContrasts(self.contrast)
        if not isinstance(self.contrast, Contrasts):
            raise Fault("needs a contrast such as contr.sum. For a reference level, use relevel().")
        return self.contrast


@dataclass(frozen=True, eq=False)
class Design:
    """What the first table taught: each call's `state`, each factor's encoding, and the columns.

    `term_indices` has the positions of each term's columns among `names`.
    """

    state: dict[str, State]
    encodings: dict[Factor, Encoding]
    blocks: list[Block]
    names: list[str]
    term_indices: dict[Term, range]

    @classmethod
    def of(
        cls, terms: Sequence[Term], encodings: dict[Factor, Encoding], state: dict[str, State]
    ) -> "Design":
        """Lay out the columns of the terms."""
        by_term, complete = _blocks(terms, encodings)
        if not complete:  # then the contrasts decide the model, so they must be R's own
            encodings = {
                factor: replace(own, contrast=contrast("contr.poly")())
                if own.ordered and own.contrast is None
                else own
                for factor, own in encodings.items()
            }
        names: list[str] = []
        indices = {}
        for term, blocks in by_term.items():
            start = len(names)
            for block in blocks:
                own = [encodings[factor].names(reduced) for factor, reduced in block]
                names += [":".join(parts) or "Intercept" for parts in _crossed(own)]
            indices[term] = range(start, len(names))
        return cls(state, encodings, [b for own in by_term.values() for b in own], names, indices)

    def matrix(self, coded: dict[tuple[Factor, bool], list[Array]], rows: int) -> Array:
        """The products of the factors' columns, (rows, p)."""
        matrix = np.ones((rows, len(self.names)), order="F")
        products = (p for block in self.blocks for p in _crossed([coded[use] for use in block]))
        for column, parts in zip(matrix.T, products, strict=True):
            for part in parts:
                column *= part
        return matrix


def _crossed(lists: list[list[Any]]) -> Iterator[tuple[Any, ...]]:
    """Every choice of one from each list, with the first varying fastest."""
    return (choice[::-1] for choice in product(*lists[::-1]))


def _blocks(
    terms: Sequence[Term], encodings: dict[Factor, Encoding]
) -> tuple[dict[Term, list[Block]], bool]:
    """Each term's blocks, and whether they span all that the terms would with no contrasts.

    By R's rule a category is reduced if the rest of its term lies within an earlier term. With
    no intercept, the first category is not.
    """
    spanned: set[frozenset[Factor]] = set()
    earlier: list[set[Factor]] = [set()]
    needs_constant, complete, blocks = Term() not in terms, True, {}
    for term in terms:
        spanning = [f for f in term.factors if encodings[f].spans_intercept]
        reduced = set()
        for factor in (f for f in spanning if encodings[f].kind != "basis"):
            rest = set(term.factors) - {factor}
            if not needs_constant and any(rest <= other for other in earlier):
                reduced.add(factor)
            needs_constant = False
        earlier.append(set(term.factors))

        # A category in full is the constant beside its contrasts, so a term is a sum of pieces.
        choices = [([f], []) if f in spanning else ([f],) for f in term.factors]
        pieces = [[f for part in choice for f in part] for choice in product(*choices)]
        unspanned = [piece for piece in pieces if frozenset(piece) not in spanned]
        new = [piece for piece in unspanned if reduced.issubset(piece)]
        complete &= len(new) == len(unspanned)
        spanned.update(map(frozenset, new))
        if len(new) == 2 ** (len(spanning) - len(reduced)):
            blocks[term] = [tuple((f, f in reduced) for f in term.factors)]
        else:
            blocks[term] = _merged([tuple((f, f in spanning) for f in piece) for piece in new])
    return blocks, complete


def _merged(pieces: list[Block]) -> list[Block]:
    """Join each piece to one that lacks only a reduced factor, which is then coded in full."""
    done: list[Block] = []
    for piece in sorted(pieces, key=len):
        lacking = {piece[:i] + piece[i + 1 :]: f for i, (f, cut) in enumerate(piece) if cut}
        rest = next((other for other in done if other in lacking), None)
        if rest is None:
            done.append(piece)
        else:
            done.remove(rest)
            done = _merged([*done, tuple((f, cut and f != lacking[rest]) for f, cut in piece)])
    return done
