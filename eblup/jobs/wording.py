"""The library's messages as the author of a job file needs them: with its keys, not with Python."""

import json
import re
from collections.abc import Callable

_CALL = r"(?:db\.|eblup\.|design_based\.)?([A-Z]\w+)\(((?:[^()]|\([^()]*\))*)\)"
_METHODS = r"(?:db\.|eblup\.)?(?:Borrowed|DesignMse|Jackknife|\w*Bootstrap)\("


def _method(call: str) -> str:
    """An error method as the value of `mse`."""
    found = re.fullmatch(_CALL, call)
    if found is None:
        return call
    name, inner = found[1], found[2].strip(". ")
    if not inner:
        return f'"{name}"'
    if not inner.isdigit() and (nested := re.fullmatch(_CALL, inner)):
        return f'{{ type = "{name}", variance = {{ type = "{nested[1]}" }} }}'
    return f'{{ type = "{name}", {"replicates = " * inner.isdigit()}{inner} }}'


_REWRITES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (
        r"[Pp]ass --([\w-]+) (\w+)",
        lambda m: f'set {m[1].replace("-", "_")}="{m[2]}" beside its file',
    ),
    (r"(?<=\. )set (?=\w+=)", "Set "),
    (r"--(sheet|encoding|decimal|value-labels)\b", lambda m: m[1].replace("-", "_")),
    (r"survey\.calibrate\('(.*?)', population\)", r'a [calibration] with formula="\1"'),
    (r"Population\.from_means", "means_only=True under [population]"),
    (r"Survey\((?:\.\.\., )?(\w+)=\)", r"\1 under [sample]"),
    (r"Population\(\.\.\., (\w+)=(?:\.\.\.)?\)", r"\1 under [population]"),
    (r"the Survey no weights=", "[sample] no weights"),
    (r": \.fit\(survey, Population\(\.\.\.\)\)", ": add a [population]"),
    (r"Pass a Population made from", "Give a [population] that is"),
    (r"Use \.fit\(survey, population\)", "Use a [sample]"),
    (r"geojson_key=, or key under \[map\] in a job file", "key under [map]"),
    (r" \(eblup\.\w+\)", ""),
    (r"Pass sizes=, by area\.", "Give a [population], or size under [areas]."),
    (r"For several, call fit_many\.", 'For several, use each=[...] and indicator="{each}".'),
    (
        r"For several outcomes, fit an estimator to each\.",
        'For several, use each=[...] and "{each}".',
    ),
    (rf"(?={_METHODS}){_CALL}", lambda m: _method(m[0])),
    (r"\bmse=None", 'mse="none"'),
    (r"\b([a-z_]+)=(True|False)\b", lambda m: f"{m[1]}={m[2].lower()}"),
    (r"\b([a-z_]+)='([^']*)'", lambda m: f"{m[1]}={json.dumps(m[2], ensure_ascii=False)}"),
    (r"\b([a-z_]+)=(?=[\s,.:;)]|$)", r"\1"),
    (r"\b([a-z_]+)=(?=[\"\[{\d-]|true|false)", r"\1 = "),
]


def in_job_terms(message: object) -> str:
    """A message of the library, with each option written as a job file has it.

    >>> in_job_terms("Use mse=Borrowed(Jackknife()), or smooth=False.")
    'Use mse = { type = "Borrowed", variance = { type = "Jackknife" } }, or smooth = false.'
    """
    text = str(message)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text
