"""The text of a formula as a tree, by R's rules of precedence, and a tree as text again.

Python's spellings are read too: `**`, `%`, `//`, lists, and `{x + 1}` for `I(x + 1)`. A column
stands in the tree as an alias, so that its name may hold dots, spaces and keywords.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from design_based.errors import InputError, listing, suggestion

ALIAS = re.compile(r"_[cv]\d+_")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
CONTRASTS = (
    "contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.diff", "contr.SAS",
    "Treatment", "Sum", "Helmert", "Poly", "Diff",
)  # fmt: skip

_NOT, _SIGN, _ATOM = 3, 9, 11
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5}
_BINDING |= {"*": 6, "/": 6, "%": 6, "//": 6, "%%": 7, "%/%": 7, "%in%": 7, ":": 8, "**": 10}
_CONSTANTS = {name: name for name in ("True", "False", "None", "NA", "Inf", "pi", *CONTRASTS)}
_CONSTANTS |= {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "NULL": "None"}
_CONSTANTS |= dict.fromkeys(("NA_real_", "NA_integer_", "NA_character_", "np.nan"), "NA")
_CONSTANTS |= {"np.inf": "Inf", "np.pi": "pi"}
_SYNONYMS = {"as.factor": "C", "asin": "arcsin"}
_CATEGORISING = ("C", "factor", "as.factor", "ordered", "as.ordered")
_INSTEAD = {
    "&&": "Write & for 'and'.",
    "and": "Write & for 'and'.",
    "||": "Write | for 'or'.",
    "or": "Write | for 'or'.",
    "not": "Write ! for 'not'.",
    "~": "Write ! for 'not'.",
    "in": "Write x %in% c(1, 2).",
    "if": "Write ifelse(condition, yes, no).",
    "=": "Write == to compare.",
    "[": "It picks rows by position. Compute the column beforehand.",
    "$": "Name the column alone, without its table.",
    "<<": "It holds Python that a formula cannot. Compute the column beforehand.",
    ".": "Write out each covariate.",
}


class Node(NamedTuple):
    """A piece of a formula.

    `kind` is column, number, text, constant, operator, call, keyword, list, tuple, dict or braces.
    `grouped` says that it was typed in parentheses.
    """

    kind: str
    name: str
    parts: tuple["Node", ...] = ()
    grouped: bool = False

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def __str__(self) -> str:
        if self.kind == "operator":
            return _write_operator(self)
        if not self.parts and self.kind in ("column", "number", "constant", "text"):
            return repr(self.name) if self.kind == "text" else self.name
        inner = ", ".join(map(str, self.parts))
        if self.kind == "keyword":
            return f"{self.name}={inner}"
        if self.kind == "dict":
            return "{" + ", ".join(f"{p.name!r}: {p.parts[0]}" for p in self.parts) + "}"
        if self.kind == "tuple" and len(self.parts) == 1:
            inner += ","
        ends = {"list": "[]", "braces": "{}"}.get(self.kind, "()")
        return f"{self.name}{ends[0]}{inner}{ends[1]}"


def _binding(node: Node) -> int:
    if node.kind != "operator":
        return _ATOM
    return _BINDING[node.name] if len(node.parts) == 2 else _NOT if node.name == "!" else _SIGN


def _write_operator(node: Node) -> str:
    """With the parentheses that either R or Python would need."""
    own = _binding(node)

    def operand(part: Node, least: int) -> str:
        unclear = own < _NOT and part.kind == "operator" and part.name in COMPARISONS
        return f"({part})" if unclear or _binding(part) < least else str(part)

    if len(node.parts) == 1:
        return node.name + operand(node.parts[0], _SIGN)
    left = operand(node.parts[0], own + (node.name in ("**", *COMPARISONS)))
    right = operand(node.parts[1], own + (node.name != "**"))
    return f"{left}:{right}" if node.name == ":" else f"{left} {node.name} {right}"


class Parser:
    """Reads one text. `columns` gathers the alias of each column that it names.

    An alias `_c0_` is the first argument of `C(...)` or its like; `_v0_` is any other use. With no
    `known` columns, each name is one, unless it is a constant's.
    """

    def __init__(self, text: str, known: list[str] | None = None, table: str = "") -> None:
        self.text, self.known, self.table = text, list(known or ()), table
        self._open = known is None
        self.columns: dict[str, str] = {}
        self._tokens = [("end", ""), *reversed(list(_tokens(text, known)))]

    def tree(self) -> Node:
        """The whole text."""
        node = self._expression()
        self._expect("")
        return node

    def _expression(self, least: int = 0) -> Node:
        left, compared = self._operand(), False
        while self._tokens[-1][0] == "symbol" and _BINDING.get(self._tokens[-1][1], -1) >= least:
            symbol = self._tokens.pop()[1]
            if compared and symbol in COMPARISONS:
                raise self._fault("it chains comparisons. Join them, as in 4 < x & x < 6.")
            compared = symbol in COMPARISONS
            right = self._expression(_BINDING[symbol] + (symbol != "**"))
            left = Node("operator", symbol, (left, right))
        return left

    def _operand(self) -> Node:
        kind, text = self._tokens[-1]
        if kind == "end" or (kind == "symbol" and text not in ("!", "+", "-", "(", "[", "{")):
            raise self._unexpected()
        self._tokens.pop()
        if kind in ("number", "text"):
            return Node(kind, text)
        if kind == "word" and self._takes("("):
            return self._call(text)
        if kind != "symbol":
            return self._name(text, "v")
        if text == "[":
            return Node("list", "", self._items("]"))
        if text == "{":
            return self._braces()
        if text != "(":
            return Node("operator", text, (self._expression(_NOT if text == "!" else _SIGN),))
        inner = self._expression()
        if self._takes(","):
            return Node("tuple", "", (inner, *self._items(")")))
        self._expect(")")
        return inner._replace(grouped=True)

    def _name(self, name: str, use: str) -> Node:
        if self._open and name not in (*self.known, *_CONSTANTS):
            self.known.append(name)
        if name in self.known:
            alias = f"_{use}{self.known.index(name)}_"
            self.columns[alias] = name
            return Node("column", alias)
        if name in _CONSTANTS:
            return Node("constant", _CONSTANTS[name])
        if name == "not":
            raise self._fault(f"it cannot hold 'not'. {_INSTEAD[name]}")
        raise InputError(
            f"The formula uses {name!r}, but there is no such column in {self.table}."
            f"{suggestion(name, self.known)} Its columns are {listing(self.known, 12)}. "
            "Put a name with unusual characters in `backticks`, and a label in 'quotes'."
        )

    def _call(self, name: str) -> Node:
        first: tuple[Node, ...] = ()
        alone = self._tokens[-2:-1] in ([("symbol", ",")], [("symbol", ")")])
        if name in _CATEGORISING and alone and self._tokens[-1][0] in ("word", "quoted"):
            first = (self._name(self._tokens.pop()[1], "c"),)
            self._takes(",")
        parts = first + self._items(")", keywords=True)
        name = re.sub(r"^(np\.|(base|stats|splines)::)", "", name)
        if name == "factor":  # whose further arguments are not those of C
            name, options = "C", ["labels", "levels"]
            parts = parts[:1] + tuple(
                Node("keyword", options.pop(), (part,))
                if options and part.kind != "keyword" and part.name not in CONTRASTS
                else part
                for part in parts[1:]
            )
        return Node("call", _SYNONYMS.get(name, name), parts)

    def _items(self, closing: str, keywords: bool = False) -> tuple[Node, ...]:
        items = []
        while not self._takes(closing):
            if keywords and self._tokens[-1][0] == "word" and self._tokens[-2] == ("symbol", "="):
                name, _ = self._tokens.pop()[1], self._tokens.pop()
                items.append(Node("keyword", name, (self._expression(),)))
            else:
                items.append(self._expression())
            if self._tokens[-1] != ("symbol", closing):
                self._expect(",")
        return tuple(items)

    def _braces(self) -> Node:
        entries = []
        while self._tokens[-1][0] == "text" and self._tokens[-2] == ("symbol", ":"):
            key, _ = self._tokens.pop()[1], self._tokens.pop()
            entries.append(Node("keyword", key, (self._expression(),)))
            self._takes(",")
        parts = tuple(entries) or (self._expression(),)
        self._expect("}")
        return Node("dict" if entries else "braces", "", parts)

    def _takes(self, symbol: str) -> bool:
        found = self._tokens[-1] == ("symbol", symbol)
        if found:
            self._tokens.pop()
        return found

    def _expect(self, symbol: str) -> None:
        if not (self._takes(symbol) if symbol else self._tokens[-1][0] == "end"):
            raise self._unexpected()

    def _unexpected(self) -> InputError:
        kind, text = self._tokens[-1]
        if kind == "end":
            return self._fault("it ends too soon. Complete it, and close each parenthesis.")
        remedy = "Check the operators, and put a name with unusual characters in `backticks`."
        return self._fault(f"it cannot hold {text!r} there. {_INSTEAD.get(text, remedy)}")

    def _fault(self, reason: str) -> InputError:
        return InputError(f"Cannot read {self.text!r} as a formula: {reason}")


def _tokens(text: str, known: list[str] | None) -> Iterator[tuple[str, str]]:
    plain = r"[^\W\d][\w. ]*"
    known = [run.strip() for run in re.findall(plain, text)] if known is None else known
    spaced = [name for name in known if " " in name and re.fullmatch(plain, name)]
    names = "".join(rf"{re.escape(name)}(?![\w.])|" for name in sorted(spaced, key=len)[::-1])
    token = re.compile(
        r"""`(?P<quoted>[^`]+)`|Q\(\s*(?P<mark>['"])(?P<q>.+?)(?P=mark)\s*\)"""
        r"""|(?P<text>'[^'\\]*'|"[^"\\]*")|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?"""
        rf"|(?P<word>{names}(?:(?:base|stats|splines)::)?[^\W\d][\w.]*)"
        r"|(?P<symbol>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||<<|\S)"
    )
    for found in token.finditer(text):
        if name := found["quoted"] or found["q"]:
            yield "quoted", name
        elif found["text"]:
            yield "text", found["text"][1:-1]
        elif number := found["number"]:
            yield "number", (number.lstrip("0") or "0") if number.isdigit() else repr(float(number))
        elif found["word"]:
            yield "word", found["word"]
        else:
            yield "symbol", "**" if found["symbol"] == "^" else found["symbol"]
