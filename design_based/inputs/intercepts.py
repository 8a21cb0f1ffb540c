"""The random intercepts of a formula, written as in lme4: `(1 | region)`."""

import re

from design_based.errors import InputError

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


def split_intercepts(text: str) -> tuple[str, list[tuple[str, ...]]]:
    """The right side of a formula without its random intercepts, and the columns of each.

    `(1 | a:b)` is one effect for each pair, and `(1 | a/b)` is that and `(1 | a)`.

    Examples
    --------
    >>> split_intercepts("x + (1 | region/town) + I(a | b)")
    ('x + I(a | b)', [('region',), ('region', 'town')])
    """
    masked = re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text)
    groupings: list[tuple[str, ...]] = []
    for start, end in reversed(_bracketed_terms(masked)):
        bar = re.search(r"\|+", _outermost(masked[start + 1 : end - 1]))
        before, after = masked[:start].rstrip(), masked[end:].lstrip()
        if bar is None:
            continue
        left, right = text[start + 1 : start + 1 + bar.start()], start + 1 + bar.end()
        if left.strip() != "1":
            raise InputError(
                f"{text[start:end]} asks for a random slope, and only random intercepts can be "
                f"fitted. Write (1 | {text[right : end - 1].strip()}), and let a slope differ by "
                "an interaction. For 'or', write I(a | b)."
            )
        if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise InputError(f"Join {text[start:end]} to the other terms by '+' alone.")
        groupings[:0] = _groupings(text[right : end - 1], masked[right : end - 1])
        start = len(before[:-1].rstrip())
        text, masked = text[:start] + text[end:], masked[:start] + masked[end:]
    return text.strip().removeprefix("+").strip() or "1", list(dict.fromkeys(groupings))


def _bracketed_terms(masked: str) -> list[tuple[int, int]]:
    """The spans of the outermost brackets that are no function's."""
    pairs = re.finditer(r"(?<![\w.\s])\s*(\(_*\))", _outermost(masked))
    return [pair.span(1) for pair in pairs]


def _outermost(masked: str) -> str:
    """The text with all that is inside brackets blanked."""
    depth, shown = 0, ""
    for character in masked:
        depth -= character == ")"
        shown += "_" if depth > 0 else character
        depth += character == "("
    return shown


def _groupings(text: str, masked: str) -> list[tuple[str, ...]]:
    names: list[str] = []
    found = []
    for part in re.finditer(r"([^:/]*)([:/]|$)", masked):
        name = text[slice(*part.span(1))].strip()
        if not re.fullmatch(r"`[^`]+`|[^\W\d][\w. ]*", name):
            raise InputError(
                f"In (1 |{text}), name columns after the bar, joined by ':' or '/'. Put a name "
                "with unusual characters in `backticks`."
            )
        names.append(name.strip("`"))
        if part[2] != ":":
            found.append(tuple(names))
        if not part[2]:
            break
    return found
