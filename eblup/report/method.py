"""How a result was made, in words for a reader who is no statistician."""

import re

import numpy as np

from design_based.estimates import Estimates
from design_based.indicators import MEDIAN_SHARE
from eblup.report import text
from eblup.report.topic import Topic

_BORROWS = "combines each area’s own sample with the pattern across all areas"
_OF_AREAS = (
    "weighs each area’s own survey estimate against a prediction from what is known about it"
)
# By the start of an estimator's name, or else by its end.
_ESTIMATORS = {
    "Direct": "Each figure comes from the area’s own sample, with the survey’s weights.",
    "Expansion": "Each figure adds up the area’s own sample, with the survey’s weights.",
    "PostStratified": "Each figure comes from the area’s own sample, weighted to its population.",
    "Greg": "Each figure comes from the area’s own sample, corrected by a regression.",
    "Synthetic": "Rates from a wider sample are applied to each area’s population.",
    "Ratio": "Each figure is one estimated total divided by another.",
    "EmpiricalBest": f"A model of incomes, applied to the whole population, {_BORROWS}.",
    "AreaMultilevel": f"A multilevel model {_OF_AREAS}.",
    "Multilevel": f"A multilevel model {_BORROWS}.",
    "NestedError": f"A nested-error model {_BORROWS}.",
    "FayHerriot": f"A Fay-Herriot model {_OF_AREAS}.",
}
_ERRORS = {
    "posterior": "the model’s posterior distribution",
    "parametric bootstrap": "simulating the model many times",
    "ackknife": "leaving out each part of the sample in turn",
    "ootstrap": "drawing again from the sample many times",
    "Taylor": "the design of the survey",
}


def facts(topic: Topic) -> dict[str, str]:
    """Sentences by heading. None holds a figure for any area."""
    result = topic.checked.result
    found = {
        "Definition": "",
        "Covers": "",
        "Poverty line": _line(topic),
        "Method": _method(result),
    }
    if "unbenchmarked" in result.table:
        found["Benchmark"] = "The areas’ figures were adjusted to agree with published totals."
    found |= {"Benchmark": found.get("Benchmark", ""), "Uncertainty": _uncertainty(result)}
    return {heading: words for heading, words in (found | dict(topic.facts)).items() if words}


def _method(result: Estimates) -> str:
    call = result.estimator
    name = next(
        (n for n in re.findall(r"(\w+)\(", call) if n[0].isupper() and n != "Aggregated"), ""
    )
    ends = (
        words
        for known, words in _ESTIMATORS.items()
        if name.startswith(known) or name.endswith(known)
    )
    otherwise = f"Each area’s sample is combined with other areas’, by the {name} estimator."
    said = [_ESTIMATORS.get(name) or next(ends, otherwise)]
    formula = re.search(r"[(=](['\"])[^~]*~(.*?)\1[,)]", call)
    if formula and name != "Ratio":
        terms = re.sub(r"\(\s*1\s*\|.*?\)|'.*?'|\".*?\"", "", formula[2])
        found = re.findall(r"`(.+?)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*[(=])", terms)
        columns = [a or b for a, b in found if b not in ("TRUE", "FALSE", "Inf")]
        if columns:
            said.append(f"It draws on {text.series(dict.fromkeys(map(text.words, columns)))}.")
    if "Spatial" in name or "neighbours=<" in call:
        said.append("Neighbouring areas inform each other.")
    if result._rows == "periods":
        said.append(
            "So do periods." if "Neighbouring" in said[-1] else "Periods inform each other."
        )
    return " ".join(said)


def _line(topic: Topic) -> str:
    result = topic.checked.result
    lines = result.table.get("threshold")
    if re.search(r"threshold=['\"{]", result.estimator):
        return "Those below the line that applies to them count as poor."
    if lines is None or not np.isfinite(line := float(lines.iloc[0])):
        return ""
    if re.search(r"threshold=[-\d]", result.estimator):
        return f"Those below {line:,.12g} count as poor."
    share = re.search(r"median_share=([\d.]+)", result.estimator)
    # A median is some respondent's own income, so it is rounded.
    return (
        f"Those below {float(share[1]) if share else MEDIAN_SHARE:.0%} of the median count as "
        f"poor. That is about {float(f'{line:.3g}'):,.12g}."
    )


def _uncertainty(result: Estimates) -> str:
    if result.table["mse"].isna().all():
        return "It was not measured."
    how = next((words for sign, words in _ERRORS.items() if sign in result.mse_method), "")
    level = f"{100 * result.level:.4g}"
    return (
        f"Each figure has an interval that should hold the true value in about {level} of 100 "
        f"cases. It comes from {how or ('the model' if result.counts_bias else 'the sample')}"
        + (", and holds as far as the model does." if not result._by_design else ".")
        + ("" if result.counts_bias else " It counts the chance of sampling, but no bias.")
    )
