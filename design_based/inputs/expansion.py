"""The operators between terms, `+ - : * / ^ %in%`, multiplied out as R does."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain

from design_based.errors import InputError
from design_based.inputs.syntax import COMPARISONS, Node
from design_based.inputs.values import Fault
from design_based.inputs.vetting import MOST_FACTORS, MOST_TERMS


@dataclass(frozen=True)
class Factor:
    """One covariate of a term. `expr` is its text, with aliases for the columns."""

    expr: str
    node: Node = field(compare=False)

    @classmethod
    def of(cls, node: Node) -> "Factor":
        """The factor that computes `node`."""
        return cls(str(node), node)

    @property
    def label(self) -> str:
        """What its coefficients are called."""
        return str(self.node.parts[0]) if self.node.kind == "braces" else self.expr

    @property
    def aliases(self) -> list[str]:
        """The columns that it uses."""
        return list(dict.fromkeys(n.name for n in self.node.walk() if n.kind == "column"))


class Term:
    """A product of factors, whose order shows in names only. The intercept has none."""

    def __init__(self, factors: Iterable[Factor] = ()) -> None:
        self.factors = tuple(dict.fromkeys(factors))
        self._text = ":".join(factor.expr for factor in self.factors) or "1"
        self._key = frozenset(factor.expr for factor in self.factors)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        return self._text


def expand(tree: Node) -> tuple[Term, ...]:
    """The terms of a right side: the intercept, then the others by their number of factors."""
    intercepts = [True]
    terms = _terms(tree, intercepts, True)
    if any(len(term.factors) > MOST_FACTORS for term in terms):
        raise InputError(f"An interaction may join at most {MOST_FACTORS} covariates.")
    terms.sort(key=lambda term: len(term.factors))
    return (Term(), *terms) if intercepts[-1] else tuple(terms)


def _terms(node: Node, intercepts: list[bool], added: bool) -> list[Term]:
    """Each 0 or 1 adds its say to `intercepts`. `added` is false in what is being removed."""
    match node:
        case Node("number", "0" | "1" | "0.0" | "1.0"):
            intercepts.append(bool(float(node.name)) == added)
            return []
        case Node("column" | "call" | "braces") if node[:2] not in (("call", "c"), ("call", "seq")):
            return [Term([Factor.of(node)])]
        case Node("list", _, (only,)):
            return _terms(only, intercepts, added)
        case Node("operator", "+" | "-", (only,)):
            terms = _terms(only, intercepts, added == (node.name == "+"))
            return terms if node.name == "+" else []
        case Node("operator", "+", (left, right)):
            return _distinct(_terms(left, intercepts, added) + _terms(right, intercepts, added))
        case Node("operator", "-", (left, right)):
            kept, removed = _terms(left, intercepts, added), _terms(right, intercepts, not added)
            return [term for term in kept if term not in removed]
        case Node("operator", "**", (left, right)):
            return _power(_terms(left, intercepts, added), right)
        case Node("operator", "*" | ":" | "/" | "%in%", (left, right)):
            said = len(intercepts)
            first, second = _terms(left, intercepts, added), _terms(right, intercepts, added)
            # R drops the 1 of (1 + x):g and all of 1 * x, which nobody means.
            if not first or not second or (len(intercepts) > said and node.name in (":", "%in%")):
                raise Fault(_arithmetic(node, "joins a 0, a 1 or a removed term to another"))
            return _crossed(node.name, first, second)
        case Node("operator", "|"):
            raise Fault(
                f"Remove the random effect from {str(node)!r}: the models add the area effect "
                f"themselves, and eblup.Multilevel takes further ones. For 'or', write I({node})."
            )
        case Node("operator", name, parts) if name in ("!", "&", *COMPARISONS):
            # Without parentheses R reads z + x > 3 as one condition.
            if node.grouped or all(part.kind != "operator" or part.grouped for part in parts):
                return [Term([Factor.of(Node("call", "I", (node,)))])]
            raise Fault(f"Put the condition in {str(node)!r} inside I(), as in z + I(x > 3).")
    raise Fault(_arithmetic(node, "is not a term"))


def _arithmetic(node: Node, fault: str) -> str:
    return (
        f"In the formula, {str(node)!r} {fault}. Arithmetic and conditions go inside I(), as in "
        "I(x / 10) or I(g %in% c('a', 'b')), and a term is removed with '- x' at the end."
    )


def _crossed(symbol: str, first: list[Term], second: list[Term]) -> list[Term]:
    if symbol == "%in%":
        return _products(first, [_joined(second)])
    if symbol == "/":
        return _distinct(first + _products([_joined(first)], second))
    products = _products(first, second)
    return products if symbol == ":" else _distinct(first + second + products)


def _power(base: list[Term], power: Node) -> list[Term]:
    times = float(power.name) if power.kind == "number" else 0
    if times not in range(1, MOST_FACTORS + 1) or len(base) ** times > 100_000:
        raise InputError(
            "A power of terms, as in (a + b)^2, must be a small whole number. For a power of "
            "one covariate, write I(x^2)."
        )
    terms = base
    for _ in range(int(times) - 1):
        terms = _products(terms, base)
    return terms


def _joined(terms: Iterable[Term]) -> Term:
    return Term(chain.from_iterable(term.factors for term in terms))


def _products(first: list[Term], second: list[Term]) -> list[Term]:
    return _distinct(_joined([left, right]) for left in first for right in second)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[Term, None] = {}
    for term in terms:
        found.setdefault(term)
        if len(found) > MOST_TERMS:
            raise InputError(
                f"The formula expands to more than the limit of {MOST_TERMS} terms. Write out the "
                "covariates and interactions that matter."
            )
    return list(found)
