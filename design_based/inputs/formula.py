"""Reading a formula as R and Python users type it, without running arbitrary code.

`syntax` makes a tree of the text and `expansion` multiplies out its terms. A tree can call only
what `functions` lists.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from design_based.errors import InputError
from design_based.inputs.columns import quoted
from design_based.inputs.expansion import Factor, Term, expand
from design_based.inputs.functions import check_call, learns
from design_based.inputs.syntax import ALIAS as ALIAS
from design_based.inputs.syntax import Node, Parser
from design_based.inputs.values import Fault
from design_based.inputs.vetting import MOST_CHARACTERS

TOO_DEEP = "The formula is too long or too deeply nested. Simplify it."
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_TWO_SIDES = re.compile(r"\s*[^~\s][^~]*~\s*[^~\s][^~]*")


@dataclass(frozen=True)
class Side:
    """One side of a formula.

    The `terms` hold aliases, and `columns` maps each alias to its column. An alias `_c0_` is the
    first argument of `C(...)`; `_v0_` is any other use.
    """

    terms: tuple[Term, ...]
    columns: dict[str, str]

    @cached_property
    def factors(self) -> list[Factor]:
        """The factors of all the terms, once each."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def learns(self) -> bool:
        """Whether its coding depends on all rows, and not only on the labels that they hold."""
        return any(learns(factor.node) for factor in self.factors)

    def restore(self, text: object, quote: bool = False) -> str:
        """Put the columns' names back into text that holds aliases, as typed if `quote`."""
        form = quoted if quote else str
        return ALIAS.sub(lambda alias: form(self.columns.get(alias[0], alias[0])), str(text))


def split_formula(formula: str) -> tuple[str, str]:
    """The outcome and the covariates of `outcome ~ covariates`."""
    if not isinstance(formula, str) or (sides := _sides(formula)) is None:
        raise InputError(
            f"The formula {formula!r} must be text of the form 'outcome ~ covariates', "
            "such as 'income ~ age + C(sex)', or 'income ~ 1' for no covariates."
        )
    return sides


@lru_cache(maxsize=256)
def _sides(formula: str) -> tuple[str, str] | None:
    masked = _QUOTED.sub(lambda m: "_" * len(m[0]), formula)
    if not _TWO_SIDES.fullmatch(masked):
        return None
    at = masked.index("~")
    return formula[:at].strip(), formula[at + 1 :].strip()


@lru_cache(maxsize=256)
def parse_side(text: str, known: tuple[Any, ...], table: str) -> Side:
    """Parse the terms of a formula against the columns of the table called `table`."""
    return _parse(text, known, table, expand)


@lru_cache(maxsize=256)
def parse_outcome(text: str, known: tuple[Any, ...], table: str) -> Side:
    """Parse an expression, in which `+` adds, as a side of one factor."""
    return _parse(text, known, table, lambda tree: (Term([Factor.of(tree)]),))


def _parse(
    text: str, known: tuple[Any, ...], table: str, terms: Callable[[Node], tuple[Term, ...]]
) -> Side:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The formula is over the limit of {MOST_CHARACTERS:,} characters.")
    parser = Parser(text, [name for name in known if isinstance(name, str)], table)
    try:
        tree = parser.tree()
        for node in tree.walk():
            if node.kind == "call":
                check_call(node)
        return Side(terms(tree), parser.columns)
    except Fault as fault:
        raise InputError(Side((), parser.columns).restore(fault, quote=True)) from None
    except RecursionError:
        raise InputError(TOO_DEEP) from None
