"""How a result was made, in words for a reader who is no statistician."""

import numpy as np

from design_based.estimates import Estimates
from design_based.inputs.intercepts import split_intercepts
from design_based.inputs.syntax import Parser
from eblup.assessment.panels import areas_and_periods
from eblup.report import text
from eblup.report.topic import Topic

_ERRORS = {
    "posterior": "the model’s posterior distribution",
    "parametric bootstrap": "simulating the model many times",
    "ackknife": "leaving out each part of the sample in turn",
    "ootstrap": "drawing again from the sample many times",
    "Taylor": "the design of the survey",
}
MULTIPLE = {
    "bonferroni": "The intervals were widened so that all of them should hold at once.",
    "fdr": "The intervals were widened so that few of those that leave out 0 do so by chance.",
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
    if periods := unsampled_periods(result):
        found["Prediction"] = (
            f"No area has a sample in {text.series(periods)}. Those figures are the model’s "
            "predictions from the other periods."
        )
    if "unbenchmarked" in result.table:
        found["Benchmark"] = "The areas’ figures were adjusted to agree with published totals."
    found |= {"Benchmark": found.get("Benchmark", ""), "Uncertainty": _uncertainty(result)}
    return {heading: words for heading, words in (found | dict(topic.facts)).items() if words}


def unsampled_periods(result: Estimates) -> list[str]:
    """Those of a panel in which no area has a sample, as in a forecast."""
    periods = areas_and_periods(result)[1]
    if periods is None or "reading" in result.table:  # a change has the flags of both its periods
        return []
    unsampled = result.table["flag"].str.contains("no_sample").groupby(periods.codes).all()
    return [text.label(period) for period in periods.levels[unsampled.to_numpy(bool)]]


def _method(result: Estimates) -> str:
    about = result._about
    said = [about.get("how", f"The figures come from {result.estimator}.")]
    if columns := _columns(about.get("terms", "1")):
        said.append(f"It draws on {text.series(dict.fromkeys(map(text.words, columns)))}.")
    if about.get("neighbours"):
        said.append("Neighbouring areas inform each other.")
    if result._rows == "periods":
        said.append(
            "So do periods." if "Neighbouring" in said[-1] else "Periods inform each other."
        )
    return " ".join(said)


def _columns(terms: str) -> list[str]:
    parser = Parser(split_intercepts(terms)[0])
    parser.tree()
    return list(parser.columns.values())


def _line(topic: Topic) -> str:
    lines, about = topic.checked.result.table.get("threshold"), topic.checked.result._about
    if about.get("line") == "own":
        return "Those below the line that applies to them count as poor."
    if lines is None or not np.isfinite(line := float(lines.iloc[0])):
        return ""
    if about.get("line") == "fixed":
        return f"Those below {line:,.12g} count as poor."
    # A median is some respondent's own income, so it is rounded.
    rounded = f"about {float(f'{line:.3g}'):,.12g}"
    if "median_share" not in about:
        return f"Those below {rounded} count as poor."
    return (
        f"Those below {about['median_share']:.0%} of the median count as poor. That is {rounded}."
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
        + (f" {MULTIPLE[result._about['multiple']]}" if result._about.get("multiple") else "")
    )
