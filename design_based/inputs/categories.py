"""The functions of a formula that make factors. `_state` keeps the first table's levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import listing
from design_based.inputs.labels import locate
from design_based.inputs.operators import sorts_alike_everywhere
from design_based.inputs.values import Fault, Value, spell
from design_based.inputs.vetting import MOST_COLUMNS, check_length

State = dict[str, Any]

_ENDLESS = {-np.inf: "-Inf", np.inf: " Inf"}  # R's names have this space


def contrast(name: str) -> Any:
    """formulaic's class for one of `syntax.CONTRASTS`."""
    from formulaic.transforms import TRANSFORMS

    family, _, member = name.partition(".")
    return getattr(TRANSFORMS[family], member) if member else TRANSFORMS[name]


def factor(
    x: Value,
    contrasts: Any = None,
    *,
    levels: Any = None,
    labels: Any = None,
    ordered: Any = None,
    _state: State,
) -> Value:
    """R's `factor` and `C` in one. A value outside the given `levels` is undefined."""
    own = as_labels(x).observed()
    if levels is None:
        result = _learnt(replace(own, numbered=_is_in_r_order(own)), own.levels, _state)
    else:
        given = pd.Index(_listed(levels))
        if given.has_duplicates:
            raise Fault("gives a level twice. List each once.")
        result = replace(own.recoded(_find(own.levels, given), given), numbered=True)
    if (labels is not None or ordered) and not result.numbered:
        raise Fault(
            f"relies on the order of {listing(own.levels, 4)}, which depends on the language. "
            "Give it with levels=c(...)."
        )
    if labels is not None:
        result = _labelled(result, labels)
    if ordered and contrasts is None:
        contrasts = contrast("contr.poly")()
    ordered = x.ordered if ordered is None else bool(ordered)
    return replace(result, kind="factor", ordered=ordered, contrast=contrasts, absent=None)


def ordered(x: Value, levels: Any = None, labels: Any = None, *, _state: State) -> Value:
    """A factor whose levels compare by their order."""
    return factor(x, levels=levels, labels=labels, ordered=True, _state=_state)


def relevel(x: Value, ref: Any, *, _state: State) -> Value:
    """The level `ref` comes first. A number is a position, as in R."""
    if not x.is_labels or x.ordered:
        raise Fault(f"needs a factor with no order. Write factor({x}, ordered=FALSE) for {x}.")
    if "levels" in _state:
        return replace(_learnt(x, x.levels, _state), kind="factor")
    at = _find(pd.Index([ref]), x.levels)[0] if isinstance(ref, str) else ref - 1
    if at not in range(len(x.levels)):
        raise Fault(f"has no level {ref!r}. Use one of {listing(map(spell, x.levels), 12)}.")
    order = np.argsort(np.arange(len(x.levels)) != at, kind="stable")
    return replace(_learnt(x, x.levels[order], _state), kind="factor")


def cut(
    x: Value,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
    *,
    _state: State,
) -> Value:
    """The interval that each number falls in. One number as `breaks` asks for so many."""
    values = x.numbers()
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, _listed(breaks))
    edges = _state["breaks"]
    if len(edges) > MOST_COLUMNS:
        raise Fault(f"has more than {MOST_COLUMNS:,} breaks. Use fewer.")
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return Value("number", np.where(codes < 0, np.nan, codes + 1), whole=True)
    names = _intervals(edges, int(dig_lab), right, include_lowest)
    result = Value("factor", codes, pd.Index(names), ordered=bool(ordered_result), numbered=True)
    if ordered_result:
        result = replace(result, contrast=contrast("contr.poly")())
    return result if labels is None else _labelled(result, labels)


def as_labels(x: Value) -> Value:
    """Numbers and logicals as a factor. Labels stay as they are."""
    if x.is_labels:
        return x
    codes, levels = pd.factorize(x.numbers(), sort=True)
    whole = x.whole and (levels == np.round(levels)).all() and (np.abs(levels) < 2**53).all()
    stored = bool if x.kind == "logical" else int if whole else float
    return Value("factor", codes, pd.Index(levels.astype(stored)))


def _is_in_r_order(x: Value) -> bool:
    """R sorts text by the language, and '10' before '2', where `read_labels` does neither."""
    digits = all(isinstance(level, str) and level.isdigit() for level in x.levels)
    sorted_here = x.kind == "text" or (digits and not x.numbered)
    return not sorted_here or sorts_alike_everywhere(map(spell, x.levels))


def _learnt(x: Value, levels: pd.Index, state: State) -> Value:
    """`x` with the levels that it was given in the first table."""
    levels = state.setdefault("levels", levels)
    x = replace(x.observed(), numbered=state.setdefault("numbered", x.numbered), absent=None)
    found = locate(x.levels, levels)
    if (found < 0).any():
        raise NewLevels(x.levels[found < 0])
    return x.recoded(found, levels)


class NewLevels(Fault):
    """A factor has levels that it did not have in the first table."""

    def __init__(self, levels: pd.Index) -> None:
        super().__init__(
            f"has categories outside those that it was fitted to: {listing(levels, 10)}. Merge "
            "each with another, or recode or remove those rows."
        )


def _find(labels: pd.Index, among: pd.Index) -> Any:
    position = {spell(label): i for i, label in enumerate(among)}
    found = locate(labels, among)
    return np.array([position.get(spell(x), i) for x, i in zip(labels, found, strict=True)], int)


def _listed(option: Any) -> list[Any]:
    return option if isinstance(option, list) else [option]


def _labelled(x: Value, labels: Any) -> Value:
    """Levels that are given one label are merged."""
    labels = _listed(labels)
    if len(labels) != len(x.levels):
        raise Fault(f"has {len(x.levels)} levels but {len(labels)} labels. Give one to each.")
    positions, levels = pd.factorize(np.array([spell(label) for label in labels], dtype=object))
    return x.recoded(positions, pd.Index(levels))


def _breaks(values: Any, breaks: list[Any]) -> Any:
    if len(breaks) == 1:
        low, high = np.nanmin(values), np.nanmax(values)
        if not (breaks[0] >= 2 and 0 < high - low < np.inf):
            raise Fault("needs 2 or more intervals, and values that vary. List the breaks.")
        edges = low + np.arange(check_length(breaks[0]) + 1) * ((high - low) / int(breaks[0]))
        edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
        return edges
    edges = np.sort(np.array(breaks, dtype=float))
    if not (edges[1:] > edges[:-1]).all():
        raise Fault("has a break that is repeated or missing. List each once.")
    return edges


def _intervals(edges: Any, digits: int, right: bool, closed: bool) -> list[str]:
    """Names such as (0,5], with as many digits as tell the breaks apart."""
    for shown in range(min(max(digits, 1), 17), 18):
        ends = [_ENDLESS.get(edge, f"{edge + 0.0:.{shown}g}") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    last = len(ends) - 2
    return [
        ("[" if not right or (closed and i == 0) else "(")
        + f"{ends[i]},{ends[i + 1]}"
        + ("]" if right or (closed and i == last) else ")")
        for i in range(last + 1)
    ]
