"""The `[previous]` of a job: an earlier release, and each figure's change since."""

import json
from pathlib import Path

import pandas as pd

import eblup
from design_based.errors import InputError, listing
from design_based.estimates import Estimates, row_labels
from design_based.inputs.labels import locate
from eblup.assessment.quality import Quality, no_better_than
from eblup.files.release import MANIFEST
from eblup.jobs import keys
from eblup.jobs.section import Section


class Previous:
    """`period` is what the earlier release was about, and `quality` is how it was classed."""

    def __init__(self, section: Section, names: list[str]) -> None:
        self.section = section = section.declared(keys.PREVIOUS)
        if not -1 <= section["correlation"] <= 1:
            raise section.error(f"correlation must lie from -1 to 1, not {section['correlation']}.")
        folder = section.file("release")
        try:
            manifest = json.loads((folder / MANIFEST).read_bytes())
            options, written = manifest["options"], list(manifest["outputs"])
            self.quality = Quality(**options.get("quality", {}))
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            raise section.error(
                f"{folder} holds no release: it has no {MANIFEST} that a job wrote. Run the "
                "earlier job first, or leave [previous] out."
            ) from None
        self.period: str = options.get("period", "the previous release")
        self._files = {n: folder / f"{n}.eblup" for n in names if f"{n}.eblup" in written}
        self.paths: list[Path] = [folder / MANIFEST, *self._files.values()]
        absent = [name for name in names if name not in self._files]
        note = f"No change is given for {listing(absent)}, which the release in {folder} lacks."
        self.notes = [note] * bool(absent)

    def change(self, name: str, result: Estimates, quality: Quality) -> Estimates | None:
        """A result less the earlier one, classed by both, since it would give either away."""
        if name not in self._files:
            return None
        try:
            earlier = eblup.load(self._files[name])
            change = eblup.change(result, earlier, correlation=self.section["correlation"])
        except InputError as error:
            raise self.section.error(f"{name}: {error}") from None
        known = (*result.warnings, *earlier.warnings)
        self.notes += [f"The change in {name}: {w}" for w in change.warnings if w not in known]

        def classes(side: Estimates, limits: Quality) -> pd.Series:
            rows = locate(row_labels(change.table), row_labels(side.table))
            return limits.classify(side.table, side.level).iloc[rows]

        return no_better_than(change, classes(result, quality), classes(earlier, self.quality))
