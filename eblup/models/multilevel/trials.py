"""The trial of further terms, by their score at the fit of the formula as it was written."""

from collections.abc import Iterator

import numpy as np

from eblup.models.multilevel.adapting import Terms, called_for, candidates
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel import estimation
from eblup.models.multilevel.remainder import Remainder

_VALUES_AT_ONCE = 2**21


def adapted(data: Data, remainder: Remainder, solution: estimation.Solution) -> Data | None:
    """The data with the terms that the sample calls for, if there are any."""
    covariates, area = remainder.census.covariates, remainder.area
    x, curves = covariates.units, not remainder.population.are_means
    offered = [
        Terms.of(one, data.loaded(one.raw(x, area)), data.loaded(x), data.to_x)
        for one in candidates(data.names, x, covariates.means, curves)
    ]
    added = []
    for batch in _batches(offered, _VALUES_AT_ONCE // len(x)):
        trial = data.with_terms([(terms, np.inf) for terms in batch], x, area)
        score, information = estimation.scores(trial.problem(trial.y), solution)
        for terms, end in zip(batch, np.cumsum([terms.count for terms in batch]), strict=True):
            own = slice(end - terms.count, end)
            if scale := called_for(score[own], information[own, own]):
                added.append((terms, scale))
    if not added:
        return None
    remainder.sample.notes.append(
        f"The sample plainly calls for {' and '.join(t.candidate.name for t, _ in added)}, so the "
        "model was given such terms, shrunk towards 0. The coefficients are the formula's own "
        "linear part. adapt=False fits the formula as it is."
    )
    return data.with_terms(added, x, area)


def _batches(offered: list[Terms], columns: int) -> Iterator[list[Terms]]:
    """Each set is judged alone. A small sample tries all at once, and a large one saves memory."""
    batch: list[Terms] = []
    for terms in (terms for terms in offered if terms.count):
        if batch and sum(own.count for own in [*batch, terms]) > columns:
            yield batch
            batch = []
        batch.append(terms)
    if batch:
        yield batch
