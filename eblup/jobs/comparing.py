"""The comparisons that an estimate asks for within its own results."""

from dataclasses import replace

import eblup
from design_based.errors import InputError, check_choice, check_count
from design_based.estimates import Estimates, row_labels
from design_based.inputs.labels import locate
from eblup.assessment.panels import areas_and_periods, same_area
from eblup.assessment.quality import Quality, no_better_than
from eblup.jobs.fitting import Fitter
from eblup.jobs.section import Section
from eblup.jobs.sources import AreaSource
from eblup.models.core.model import Model

_COLUMNS = {
    "estimate": "difference",
    "lower": "difference_lower",
    "upper": "difference_upper",
    "reading": "difference_reading",
}


def check_comparisons(section: Section, job: Section, fitter: Fitter) -> None:
    """Refuse `lag`, `differences` and `multiple` where they cannot be met."""
    check_choice("multiple", section["multiple"], (None, "bonferroni", "fdr"))
    if "multiple" in section and not ("lag" in section or section["differences"]):
        raise InputError("multiple adjusts the comparisons of lag or of differences. Give one.")
    if "lag" in section:
        check_count("lag", section["lag"], 1)
        source = fitter.source
        if not isinstance(source, AreaSource) or "time" not in source.columns | fitter.columns:
            raise InputError("lag needs a table of [areas] with time. Else give a [previous].")
        if "previous" in job:
            raise InputError("lag and [previous] would both give the change. Leave one out.")
    of_means = fitter.options["target"] == "mean" and not fitter.is_simulated
    by_model = not getattr(fitter.options["mse"], "by_design", False)
    if section["differences"] and not (
        isinstance(fitter.estimator, Model) and of_means and by_model
    ):
        raise InputError(
            "differences needs a model of means with its own MSE, which knows what an area's error "
            "shares with the nation's. Choose such a model, or leave differences out."
        )


def with_differences(result: Estimates, multiple: str | None) -> Estimates:
    """A result with columns for each row's difference from the mean of all."""
    found = eblup.differences(result, multiple=multiple).table
    columns = {name: found[column].to_numpy() for column, name in _COLUMNS.items()}
    return replace(result, table=result.table.assign(**columns))


def change_within(result: Estimates, section: Section, quality: Quality) -> Estimates:
    """A panel's changes, classed by both periods, since a change would give either away."""
    change = eblup.change(result, lag=section["lag"], multiple=section["multiple"])
    periods, classes = areas_and_periods(result)[1], quality.classify(result.table, result.level)
    assert periods is not None
    now = locate(row_labels(change.table), row_labels(result.table))
    then = same_area(result)[now, periods.levels.get_indexer(change.table["reference"])]
    return no_better_than(change, classes.iloc[now], classes.iloc[then])
