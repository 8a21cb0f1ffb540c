"""Which columns of a file a formula uses, and what for."""

import re
from collections.abc import Callable, Iterable

from design_based.errors import InputError
from design_based.inputs.formula import Side, parse_outcome, parse_side
from design_based.inputs.intercepts import split_intercepts
from eblup.files.header import same_name
from eblup.files.table_file import Kind


def covariate_kinds(terms: str, names: Iterable[str], source: str) -> dict[str, Kind]:
    """The columns among `names` that one side of a formula uses, as it spells them."""
    terms, groupings = split_intercepts(terms)
    groups = {column: Kind.CATEGORY for columns in groupings for column in columns}
    return groups | _kinds(parse_side, terms, list(names), source)


def outcome_kinds(outcome: str, names: Iterable[str], source: str) -> dict[str, Kind]:
    """The column that an outcome is, or the columns that it is computed from."""
    names = list(names)
    if any(same_name(outcome, name) for name in names):
        return {outcome: Kind.NUMBER}
    return _kinds(parse_outcome, outcome, names, source)


def _kinds(
    parse: Callable[..., Side], terms: str, names: list[str], source: str
) -> dict[str, Kind]:
    spellings = [
        spelling
        for name in names
        for spelling in re.findall(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", terms, re.IGNORECASE)
    ]
    for letter in {"T", "F"}.intersection(spellings).difference(names):
        if re.search(rf"=\s*{letter}(?![\w.(])", terms):
            raise InputError(
                f"In {terms!r}, {letter} could be a truth value or the column {letter.lower()!r} "
                f"of {source}. Write TRUE or FALSE in full, or the column as it is spelt there."
            )
    uses = parse(terms, tuple(dict.fromkeys([*names, *spellings])), source).columns
    # An alias that starts with `_c` stands for the column inside C().
    as_values = {name for alias, name in uses.items() if not alias.startswith("_c")}
    return {name: Kind.COVARIATE if name in as_values else Kind.CATEGORY for name in uses.values()}
