"""The terms that a formula offers, the formula of any set of them, and pruning by inflation."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from design_based.errors import InputError, listing
from design_based.inputs.expansion import Term
from design_based.inputs.formula import Side, parse_side
from design_based.inputs.table import Array, column_names
from design_based.totals import ratio
from eblup.models.core.candidates import Candidates

# A factor above this stands for a term that the others repeat exactly.
COLLINEAR = 1e8


class Menu:
    """`names` has each term but the intercept as it is written. The `fixed` ones always stay."""

    def __init__(self, candidates: Candidates, outcome: str, keep: str | Sequence[str]) -> None:
        self.candidates, self.outcome, side = candidates, outcome, candidates.coding.side
        _check_terms(side)
        self.positions = candidates.coding.positions
        self.names = {term: side.restore(term, quote=True) for term in side.terms if term.factors}
        self._lower = {
            term: {t for t in self.names if set(t.factors) < set(term.factors)}
            for term in self.names
            if len(term.factors) > 1
        }
        self.fixed = self.completed(_kept(keep, side, self.names))

    def formula(self, terms: frozenset[Term]) -> str:
        right = " + ".join(name for term, name in self.names.items() if term in terms)
        return f"{self.outcome} ~ {right or 1}{self.candidates.effects}"

    def columns(self, terms: frozenset[Term]) -> list[int]:
        """Those of the intercept and of some terms."""
        return [j for t, own in self.positions.items() if t in terms or not t.factors for j in own]

    def completed(self, terms: Iterable[Term]) -> frozenset[Term]:
        """With the terms that their interactions hold."""
        return frozenset(t for term in terms for t in (term, *self._lower.get(term, ())))

    def pruned(self, terms: frozenset[Term], most: float) -> dict[Term, float]:
        """The terms to drop, in turn, until no variance inflation factor is above the `most`.

        A term of d columns has the d-th root of Fox and Monette's generalised factor. Of two terms
        that tie the later one goes.
        """
        order, dropped = [term for term in self.names if term in terms], {}
        while order:
            factors = self._inflation(order)
            held = self.fixed.union(*(self._lower.get(term, ()) for term in order))
            free = [term for term in reversed(order) if term not in held and factors[term] > most]
            if not free:
                break
            worst = max(free, key=lambda term: np.log(min(factors[term], COLLINEAR)).round(6))
            dropped[worst] = factors[worst] if factors[worst] < COLLINEAR else np.inf
            order.remove(worst)
        return dropped

    def _inflation(self, terms: list[Term]) -> dict[Term, float]:
        columns = [j for term in terms for j in self.positions[term]]
        matrix = self._correlation[np.ix_(columns, columns)]
        inverse, found, start = np.linalg.inv(matrix + 1e-12 * np.eye(len(matrix))), {}, 0
        np.fill_diagonal(matrix, 1)  # a constant column has 0 there, and repeats the intercept
        for term in terms:
            own = slice(start, start := start + len(self.positions[term]))
            factors = np.abs(np.linalg.eigvals(matrix[own, own] @ inverse[own, own]))
            exact = inverse[own, own].max() > COLLINEAR
            found[term] = np.inf if exact else float(np.exp(np.log(factors).mean()))
        return found

    @cached_property
    def _correlation(self) -> Array:
        x, weights = self.candidates.x, self.candidates.weights
        x = (x - weights @ x / weights.sum()) * (np.ptp(x, axis=0) > 0) * np.sqrt(weights)[:, None]
        x = ratio(x, np.linalg.norm(x, axis=0), 0.0)
        return np.asarray(x.T @ x)


def _kept(keep: str | Sequence[str], side: Side, names: dict[Term, str]) -> set[Term]:
    def parts(side: Side, term: Term) -> frozenset[str]:
        return frozenset(side.restore(factor.expr) for factor in term.factors)

    known, fixed = {parts(side, term): term for term in names}, set()
    for text in column_names(keep):
        own = parse_side(f"0 + {text}", tuple(side.columns.values()), "the model's formula")
        for term in own.terms:
            if parts(own, term) not in known:
                raise InputError(
                    f"keep names {text!r}, which is not a term of the formula. Its terms are "
                    f"{listing(names.values(), 12)}."
                )
            fixed.add(known[parts(own, term)])
    return fixed


def _check_terms(side: Side) -> None:
    """Refuse a formula in which dropping a term would change the others' columns."""
    terms = list(side.terms)
    present = {frozenset(term.factors) for term in terms}
    if "1" not in map(str, terms):
        raise InputError("Covariates are selected beside an intercept. Remove the '- 1' or '0 +'.")
    for term in terms:
        factors = frozenset(term.factors)
        if len(factors) > 1 and any(factors - {f} not in present for f in factors):
            raise InputError(
                f"The interaction {side.restore(term)!r} needs its lower terms among the "
                "candidates. Write it with '*' in place of ':'."
            )
