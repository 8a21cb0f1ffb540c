"""Which warnings to read first."""

import re

SERIOUS, ORDINARY, TRIVIAL = range(3)

# What says that published figures may be wrong, or may give something away.
_SERIOUS = re.compile(
    r"bias|far off|informative|too (small|short)|beyond sampling error|further from the direct"
    r"|weights add up|weights are far|Benchmarking closed|by subtraction|own units"
)
# What only records how a file was read, where there was one sensible way.
_TRIVIAL = re.compile(
    r"^(Skipped \S+ lines? of text|Took (column|line|sheet|table)|Matched column"
    r"|Column .* was read (as its|with a decimal)|The map leaves out)"
)


def weight(message: str) -> int:
    """A warning's weight. One that is not known to be trivial is never folded away.

    >>> sorted(["Skipped 1 line of text.", "Left out 2 units.", "It suggests bias."], key=weight)
    ['It suggests bias.', 'Left out 2 units.', 'Skipped 1 line of text.']
    """
    return TRIVIAL if _TRIVIAL.match(message) else SERIOUS if _SERIOUS.search(message) else ORDINARY
