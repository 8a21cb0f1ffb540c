"""Computing an expression from its tree. Nothing is handed to Python's `eval`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from inspect import Parameter
from typing import Any

import numpy as np

from design_based.inputs.categories import State, contrast
from design_based.inputs.functions import FUNCTIONS, arguments, combine, parameters
from design_based.inputs.operators import binary, unary
from design_based.inputs.syntax import CONTRASTS, Node
from design_based.inputs.values import Fault, Value

_CONSTANTS = {
    "True": ("logical", 1.0), "False": ("logical", 0.0), "NA": ("logical", np.nan),
    "Inf": ("number", np.inf), "pi": ("number", np.pi),
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Evaluator:
    """`column` reads an alias. `state` has what each call learnt, or will, from the first table."""

    column: Callable[[str], Value]
    state: dict[str, State] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def value(self, node: Node) -> Value:
        """The value of an expression, which knows where its gaps come from."""
        inputs: list[Value] = []
        if node.kind == "column":
            result = self.column(node.name)
            return replace(result, node=node, absent=result.missing)
        if node.kind == "call" and node.name in FUNCTIONS:
            result = self._call(node, inputs)
        elif node.kind in ("operator", "list", "tuple", "braces"):
            inputs.extend(map(self.value, node.parts))
            result = _operate(node, inputs)
        else:
            result = _literal(node)
        absent, constant = result.absent, all(value.constant for value in inputs)
        if constant:
            absent = result.missing
        elif absent is None:
            gaps = [np.asarray(v.absent) for v in inputs if not v.constant or len(v.data) == 1]
            absent = result.missing & reduce(np.logical_or, gaps)
        return replace(result, node=node, absent=absent, constant=constant)

    def _call(self, node: Node, inputs: list[Value]) -> Value:
        given: dict[str, Any] = {}
        more = []
        for parameter, part in arguments(node):
            if parameter.annotation not in (Value, Value | None):
                given[parameter.name] = self._option(part, parameter.name)
            elif part[:2] != ("constant", "None") or parameter.default is not None:
                inputs.append(self.value(part))
                if parameter.kind is Parameter.VAR_POSITIONAL:
                    more.append(inputs[-1])
                else:
                    given[parameter.name] = inputs[-1]
        if "_state" in parameters(node.name):
            given["_state"] = self.state.setdefault(str(node), {})
        if "_notes" in parameters(node.name):
            given["_notes"] = self.notes
        first = [given.pop("x")] if "x" in given else []
        return FUNCTIONS[node.name](*first, *more, **given)

    def _option(self, node: Node, name: str) -> Any:
        """A constant as Python's own number, text, list or dictionary, or a contrast."""
        if node.kind in ("list", "tuple"):
            return [self._option(part, name) for part in node.parts]
        if node.kind == "dict":
            return {part.name: self._option(part.parts[0], name) for part in node.parts}
        if node[:2] == ("constant", "None"):
            return None
        if node.kind in ("constant", "call") and node.name in CONTRASTS:
            named = {
                p.name: self._option(p.parts[0], name) for p in node.parts if p.kind == "keyword"
            }
            placed = [self._option(p, name) for p in node.parts if p.kind != "keyword"]
            return contrast(node.name)(*placed, **named)
        value = self.value(node)
        if not value.constant:
            raise Fault(f"takes its {name} from a column. Write the value out.")
        if value.is_labels:
            items = value.by_level(value.levels.to_numpy(object), None).tolist()
        else:
            plain = bool if value.kind == "logical" else int if value.whole else float
            items = [plain(x) if np.isfinite(x) and x == plain(x) else float(x) for x in value.data]
        return items[0] if len(items) == 1 else items


def _operate(node: Node, inputs: list[Value]) -> Value:
    if node.kind != "operator":
        return inputs[0] if node.kind == "braces" else combine(*inputs)
    return unary(node.name, *inputs) if len(inputs) == 1 else binary(node.name, *inputs)


def _literal(node: Node) -> Value:
    if node.kind == "text":
        return Value.of_labels([node.name])
    if node.kind == "number":
        return Value("number", np.array([float(node.name)]), whole=node.name.isdigit())
    if node.kind == "constant" and node.name in _CONSTANTS:
        kind, number = _CONSTANTS[node.name]
        return Value(kind, np.array([number]))
    raise Fault(f"uses {node} as a value. A missing value is NA, and a contrast goes in C(x, ...).")
