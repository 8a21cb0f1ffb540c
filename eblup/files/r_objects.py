"""The objects of rdata's parser as Arrow arrays.

rdata's own conversion loses the NAs of a named vector, and pads all text to the longest value.
R saves some vectors as a recipe (ALTREP): a sequence, a wrapper, or numbers to turn into text.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from rdata.missing import is_na
from rdata.parser import CharFlags, RObjectType

from design_based.inputs.dates import spell_distinct

_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)


def pairs(node: Any) -> dict[str, Any]:
    """The items of one of R's linked lists, by name."""
    found = {}
    while node is not None and node.info.type is RObjectType.LIST:
        name = _symbol(node.tag)
        found[name], node = node.value
    return found


def attributes(item: Any) -> dict[str, Any]:
    """An object's attributes, by name."""
    return pairs(item.value[2] if item.info.type is RObjectType.ALTREP else item.attributes)


def kind(item: Any) -> RObjectType:
    """An object's type, which is ALTREP only for a recipe other than a wrapper."""
    return _unwrapped(item).info.type


def items(item: Any) -> list[Any]:
    """The items of a list, and none of anything else."""
    return _unwrapped(item).value if kind(item) is RObjectType.VEC else []


def length(item: Any) -> int:
    """The length of a vector, found without expanding it."""
    item = _unwrapped(item)
    recipe, state = _recipe(item)
    if recipe.startswith("compact_"):
        return int(state.value[0])
    if recipe == "deferred_string":
        return length(state.value[0])
    return len(item.value) if item.info.type in (*_NUMBERS, RObjectType.STR) else 0


def values(item: Any, decode: Callable[[list[bytes]], list[str]]) -> Any:
    """A vector of numbers or text, or else None. `decode` gets text that names no encoding."""
    item = _unwrapped(item)
    recipe, state = _recipe(item)
    if recipe.startswith("compact_"):
        count, start, step = map(int, state.value)
        sequence = np.arange(start, start + count * step, step)
        return pa.array(sequence.astype(float) if recipe == "compact_realseq" else sequence)
    if recipe == "deferred_string":
        return _as_character(values(state.value[0], decode), int(state.value[1].value[0]))
    if item.info.type in _NUMBERS:
        return pa.array(np.ma.getdata(item.value), mask=np.ma.getmaskarray(item.value))
    if item.info.type is not RObjectType.STR:
        return None
    stored = [
        (text.value, text.info.gp & (CharFlags.UTF8 | CharFlags.LATIN1)) for text in item.value
    ]
    distinct = [key for key in dict.fromkeys(stored) if key[0] is not None]
    unmarked = [key for key in distinct if not key[1]]
    texts = dict(zip(unmarked, decode([text for text, _ in unmarked]), strict=True))
    for text, mark in distinct:
        if mark:
            texts[text, mark] = text.decode() if mark & CharFlags.UTF8 else _latin1(text)
    return pa.array([texts.get(key) for key in stored], pa.large_string())


def _latin1(text: bytes) -> str:
    """R takes what is marked Latin-1 as Windows-1252, which has the euro sign and Š."""
    try:
        return text.decode("cp1252")
    except UnicodeError:
        return text.decode("latin-1")


def _as_character(numbers: Any, scipen: int) -> Any:
    """As R writes numbers: to 15 digits, and with an exponent if that is shorter."""
    if pa.types.is_integer(numbers.type):
        return numbers.cast(pa.large_string())

    def spell(number: float) -> str:
        if not np.isfinite(number):
            return str(number).replace("nan", "NaN").replace("inf", "Inf")
        rounded = float(f"{number:.15g}")
        fixed = np.format_float_positional(number if abs(number) >= 1e15 else rounded, trim="-")
        scientific = np.format_float_scientific(rounded, trim="-")
        return scientific if len(fixed) > len(scientific) + scipen else fixed

    doubles = numbers.to_numpy()
    return spell_distinct(
        pa.array(doubles, mask=is_na(doubles)), lambda each: list(map(spell, each))
    )


def _recipe(item: Any) -> tuple[str, Any]:
    if item.info.type is not RObjectType.ALTREP:
        return "", None
    return _symbol(item.value[0].value[0]), item.value[1]


def _unwrapped(item: Any) -> Any:
    recipe, state = _recipe(item)
    return _unwrapped(state.value[0]) if recipe.startswith("wrap_") else item


def _symbol(node: Any) -> str:
    return (node.referenced_object or node).value.value.decode(errors="replace")
