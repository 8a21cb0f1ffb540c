"""Every function that a formula may call.

A parameter of type `Value` takes a column or a constant. Any other is an option, and takes
constants only. R's `na.rm` is the parameter `na_rm`.
"""

from collections.abc import Callable
from functools import cache, reduce
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import suggestion
from design_based.inputs import categories, curves
from design_based.inputs.operators import are_whole, truth
from design_based.inputs.syntax import CONTRASTS, Node
from design_based.inputs.table import Array
from design_based.inputs.values import Fault, Value, alike_in_length
from design_based.inputs.vetting import check_length


def _numeric(function: Callable[..., Array], *values: Value) -> Value:
    alike_in_length(*values)
    return Value("number", function(*(value.numbers() for value in values)))


def _of_one(function: Callable[[Array], Array]) -> Callable[..., Value]:
    def apply(x: Value) -> Value:
        return _numeric(function, x)

    return apply


def _of_two(function: Callable[[Array, Array], Array]) -> Callable[..., Value]:
    def apply(x: Value, y: Value) -> Value:
        return _numeric(function, x, y)

    return apply


def _of_many(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Value]:
    def apply(x: Value, *others: Value, na_rm: Any = False) -> Value:
        return _numeric(lambda *all: reduce(lenient if na_rm else strict, all), x, *others)

    return apply


def _identity(x: Value) -> Value:
    return x


def _log(x: Value, base: Value | None = None) -> Value:
    if base is None:
        return _numeric(np.log, x)

    def log(a: Array, b: Array) -> Array:  # log(1000, 10) must not fall short of 3
        return np.select([b == 10, b == 2], [np.log10(a), np.log2(a)], np.log(a) / np.log(b))

    return _numeric(log, x, base)


def _clip(x: Value, a_min: Value | None = None, a_max: Value | None = None) -> Value:
    x = x if a_min is None else _numeric(np.maximum, x, a_min)
    return x if a_max is None else _numeric(np.minimum, x, a_max)


def _round(x: Value, digits: Any = 0) -> Value:
    """The nearer of the two neighbours as they are stored, and the even one of two as near."""
    values, unit = x.numbers(), 10.0 ** min(round(digits), 300)
    lower = np.floor(values * unit)
    down, up = lower / unit, np.ceil(values * unit) / unit
    upward = (up - values < values - down) | ((up - values == values - down) & (lower % 2 == 1))
    return Value("number", np.where(upward, up, down))


def _where(test: Value, yes: Value, no: Value) -> Value:
    """The branch that a row does not take may be missing or undefined there."""
    alike_in_length(test, yes, no)
    condition = truth(test)

    def chosen(first: Any, second: Any, unknown: Any) -> Array:
        return np.where(np.isnan(condition), unknown, np.where(condition == 1, first, second))

    absent = chosen(yes.absent, no.absent, test.absent)
    if not (yes.is_labels or no.is_labels):
        kind = "logical" if yes.kind == no.kind == "logical" else "number"
        data = chosen(yes.numbers(), no.numbers(), np.nan)
        return Value(kind, data, absent=absent, whole=are_whole(yes, no))
    if not all(branch.is_labels or branch.is_na for branch in (yes, no)):
        raise Fault(
            "gives text in some rows and numbers in others. Put both in quotes, or neither."
        )
    first, second = yes.spelt(), no.spelt()
    both = Value.of_labels([*first.levels, *second.levels])
    codes = np.split(both.data, [len(first.levels)])
    data = chosen(first.by_level(codes[0], -1), second.by_level(codes[1], -1), -1)
    return Value("text", data, both.levels, absent=absent)


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    if test.constant and not (yes.constant and no.constant):
        raise Fault(f"has the test {test}, for which R would take one row only. Test a column.")
    for branch in (yes, no):
        if branch.kind in ("factor", "date"):
            raise Fault(
                f"chooses {branch}, of which R would take the codes and not the labels. Write "
                f"as.character({branch})."
            )
    return _where(test, yes, no)


def _is_na(x: Value) -> Value:
    return Value("logical", x.missing.astype(float))


def _xor(x: Value, y: Value) -> Value:
    alike_in_length(x, y)
    return Value("logical", np.abs(truth(x) - truth(y)))


def _as_numeric(x: Value) -> Value:
    if x.kind == "text":
        text = x.spelt()
        numbers = pd.to_numeric(text.levels.to_numpy(object), errors="coerce")
        return Value("number", text.by_level(numbers.astype(float)))
    if x.kind != "factor":
        return Value("number", x.numbers(), whole=are_whole(x))
    if not x.numbered:
        raise Fault(
            f"takes the codes of {x}, which depend on how it was stored. For the numbers in its "
            f"labels write as.numeric(as.character({x})), and for their positions "
            f"as.numeric(factor({x}, levels=c(...)))."
        )
    return Value("number", x.by_level(np.arange(1, len(x.levels) + 1)), whole=True)


def _as_integer(x: Value) -> Value:
    return Value("number", np.trunc(_as_numeric(x).data), whole=True)


def _as_logical(x: Value) -> Value:
    return Value("logical", truth(x))


def _as_character(x: Value) -> Value:
    return x.spelt()


def combine(*items: Value) -> Value:
    """`c(...)`: constants in one list, which is text if any is."""
    if not all(item.constant for item in items):
        raise Fault("lists a column. c() takes constants; join conditions on columns with |.")
    check_length(sum(len(item.data) for item in items))
    if any(item.is_labels for item in items):
        texts = [item.spelt() for item in items]
        labels = [text.by_level(text.levels.to_numpy(object), None) for text in texts]
        return Value.of_labels(np.concatenate(labels))
    kind = "logical" if all(item.kind == "logical" for item in items) else "number"
    return Value(kind, np.concatenate([item.data for item in items]), whole=are_whole(*items))


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> Value:
    if length_out is not None:
        if by is not None:
            raise Fault("gives seq both by and length.out. Leave one out.")
        return Value("number", np.linspace(from_, to, check_length(np.ceil(length_out))))
    by = (1 if to >= from_ else -1) if by is None else by
    steps = from_ + by * np.arange(
        check_length(np.floor((to - from_) / by + 1e-10) + 1), dtype=float
    )
    whole = isinstance(from_, int) and isinstance(by, int)
    return Value("number", np.minimum(steps, to) if by > 0 else np.maximum(steps, to), whole=whole)


_SMOOTH: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        "acos", "arccos", "arcsin", "arcsinh", "arctan", "asinh", "atan", "cos", "exp", "expm1",
        "log10", "log1p", "log2", "sin", "sqrt", "square", "tan", "tanh",
    )
} | {"plogis": lambda x: 1 / (1 + np.exp(-x)), "qlogis": lambda p: np.log(p / (1 - p))}  # fmt: skip
_STEPPED = {name: getattr(np, name) for name in ("abs", "ceil", "floor", "sign", "trunc")}
_LEARNING: dict[str, Callable[..., Value]] = {
    "center": curves.center, "scale": curves.scale, "standardize": curves.standardize,
    "poly": curves.poly, "bs": curves.bs, "ns": curves.ns, "cr": curves.cr, "cut": categories.cut,
}  # fmt: skip
_FACTORS: dict[str, Callable[..., Value]] = {
    "C": categories.factor, "ordered": categories.ordered, "as.ordered": categories.ordered,
    "relevel": categories.relevel,
}  # fmt: skip
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": _identity, **_FACTORS, **_LEARNING,
    "ifelse": _ifelse, "where": _where, "is.na": _is_na, "xor": _xor, "c": combine, "seq": _seq,
    "as.numeric": _as_numeric, "as.double": _as_numeric, "as.integer": _as_integer,
    "as.logical": _as_logical, "as.character": _as_character,
    "log": _log, "round": _round, "clip": _clip, "ceiling": _of_one(np.ceil),
    "pmax": _of_many(np.maximum, np.fmax), "pmin": _of_many(np.minimum, np.fmin),
    "maximum": _of_two(np.maximum), "minimum": _of_two(np.minimum), "power": _of_two(np.power),
    **{name: _of_one(function) for name, function in (_STEPPED | _SMOOTH).items()},
}  # fmt: skip
_WITHOUT_STEPS = {
    *_SMOOTH, "I", "log", "power", "as.numeric", "as.double", "center", "scale", "standardize",
    "poly", "bs", "ns", "cr", "+", "-", "*", "/", "**",
}  # fmt: skip

_OTHER_NAMES = {"data": "x", "min": "a_min", "max": "a_max"}
_SUMMARY = "Write the number out, or use center(x) or scale(x)."
_INSTEAD = {
    "offset": "Subtract it from the outcome, as in I(y - z) ~ x, which estimates the mean of the "
    "difference. For counts, give exposure= to Multilevel.",
    "max": "For the larger value in each row, write pmax(x, 0).",
    "min": "For the smaller value in each row, write pmin(x, 0).",
    "interaction": "Write C(a):C(b).",
    "cbind": "Fit each outcome alone, and join covariates with '+'.",
    "if_else": "Write ifelse(condition, yes, no).",
    "isin": "Write x %in% c(1, 2).",
    "isnan": "Write is.na(x).",
    "between": "Write x >= 1 & x <= 2.",
    "as.Date": "Write the date in quotes alone, as '2024-03-31'.",
    "s": "For a smooth curve, write ns(x, df=4).",
    "quantile": "Write the numbers out.",
    **dict.fromkeys(("mean", "median", "sd", "var", "sum"), _SUMMARY),
}


def has_steps(node: Node) -> bool:
    """Whether an expression has a threshold, a kink or a category anywhere."""
    return any(n.kind in ("call", "operator") and n.name not in _WITHOUT_STEPS for n in node.walk())


def learns(node: Node) -> bool:
    """Whether coding an expression takes more than one row of each combination of labels."""
    for call in (n for n in node.walk() if n.kind == "call"):
        if call.name in _FACTORS:
            found = call.parts[0].kind != "column" and call.parts[0].name not in _FACTORS
        elif call.name in ("ifelse", "where"):  # which may give labels
            found = all(part.kind != "number" for part in call.parts[1:])
        else:
            found = call.name in (*_LEARNING, "as.character", "is.na")
        if found:
            return True
    return False


@cache
def parameters(name: str) -> dict[str, Parameter]:
    """The parameters of a function, by the names that `arguments` matches."""
    return {key.rstrip("_"): p for key, p in signature(FUNCTIONS[name]).parameters.items()}


def check_call(call: Node) -> None:
    """Refuse a function that is not listed here, or arguments that it does not take."""
    if call.name in FUNCTIONS:
        try:
            arguments(call)
        except Fault as fault:
            raise Fault(f"The term {str(call)!r} {fault}") from None
    elif call.name not in CONTRASTS:
        remedy = f"Compute the column beforehand, or use {', '.join(FUNCTIONS)}."
        raise Fault(
            f"A formula cannot call {call.name!r}."
            + (f" {_INSTEAD[call.name]}" if call.name in _INSTEAD else "")
            + ("" if call.name in _INSTEAD else f"{suggestion(call.name, FUNCTIONS)} {remedy}")
        )


def arguments(call: Node) -> list[tuple[Parameter, Node]]:
    """Each argument with its parameter. As in R, those with a name are matched first."""
    known = {key: p for key, p in parameters(call.name).items() if not key.startswith("_")}
    free, matched = dict(known), []
    for part in (part for part in call.parts if part.kind == "keyword"):
        key = part.name.lower().replace(".", "_")
        parameter = free.pop(_OTHER_NAMES.get(key, key), None)
        if parameter is None or parameter.kind is Parameter.VAR_POSITIONAL:
            raise Fault(
                f"gives {call.name} an option that it does not take, {part.name}=. It takes "
                f"{', '.join(known)}, once each. To compare, write ==."
            )
        matched.append((parameter, part.parts[0]))
    for part in (part for part in call.parts if part.kind != "keyword"):
        key, parameter = next(iter(free.items()), ("", None))
        if parameter is None or parameter.kind is Parameter.KEYWORD_ONLY:
            count = sum(p.kind is not Parameter.KEYWORD_ONLY for p in known.values())
            raise Fault(f"gives {call.name} too many arguments: it takes {count}.")
        matched.append(
            (parameter if parameter.kind is Parameter.VAR_POSITIONAL else free.pop(key), part)
        )
    for key, parameter in free.items():
        if parameter.default is Parameter.empty and parameter.kind is not Parameter.VAR_POSITIONAL:
            raise Fault(f"lacks the argument {key!r} of {call.name}. Add it.")
    return matched
