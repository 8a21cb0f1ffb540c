"""What suppression alone does not hide."""

import numpy as np
import pandas as pd

from design_based.errors import counted, listing
from design_based.estimates import Estimates, row_labels
from design_based.inputs.labels import locate
from eblup.jobs.entries import Entry
from eblup.jobs.job import Job

# Without min_n, this many respondents or fewer are few.
_FEW = 2


def subtraction_notes(job: Job, entry: Entry) -> list[str]:
    """A warning if a row with few respondents is the only one withheld from a published sum."""
    results = entry.shown
    if any(result._rows == "periods" or not result._additive for result in results.values()):
        return []

    def hidden(result: Estimates) -> np.ndarray:
        return np.asarray(job.quality.classify(result.table, result.level) == "suppress")

    rows = {
        level: locate(pd.Index(job.levels.regions(level), tupleize_cols=False), row_labels(r.table))
        for level, r in results.items()
    }
    found = []
    for level, result in results.items():
        withheld = hidden(result) & result.table["estimate"].notna().to_numpy()
        few = withheld & result.table["n"].between(1, max(job.quality.min_n - 1, _FEW)).to_numpy()
        for wider in (other for other in results if other != level and few.any()):
            pairs = np.column_stack([rows[level], rows[wider]])
            own, within = np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0).T
            if len(own) == len(set(own)):  # the wider level is made of whole rows of this one
                alone = np.bincount(within, withheld[own])[within] == 1
                exposed = own[few[own] & alone & ~hidden(results[wider])[within]]
                found += result.table["area"].iloc[exposed].tolist()
    if not (found := list(dict.fromkeys(found))):
        return []
    return [
        f"{entry.name} is suppressed in {counted(len(found), 'area')} with few respondents "
        f"({listing(found)}), but can be worked out roughly by subtraction from a published sum. "
        "If that discloses too much, merge those areas with others, or publish fewer decimals."
    ]
