"""The `[map]` of a job: the shapes for its report, and the neighbours for its models."""

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted, listing
from eblup.files.borders import borders
from eblup.files.boundaries import read_boundaries
from eblup.jobs.section import Section
from eblup.report.matching import areas_of_shapes, find_key, shape_labels


class Atlas:
    """Models are made before the data is read, so they get a table that `link` fills later."""

    def __init__(self, section: Section) -> None:
        self._section = section.allow("file", "key", "layer", "tolerance")
        self.key, self._tolerance = section.columns("key", None), section.get("tolerance", float, 0)
        self.boundaries = read_boundaries(section.file("file"), section.get("layer", str, None))
        self._neighbours: pd.DataFrame | None = None

    def neighbours(self) -> pd.DataFrame:
        """The one table that all the job's models share."""
        if self._neighbours is None:
            self._neighbours = pd.DataFrame()
        return self._neighbours

    def link(self, areas: pd.Index) -> list[str]:
        """Find the borders between the job's areas, if a model asked. Gives the warnings."""
        if self._neighbours is None:
            return []
        try:
            key = find_key(self.boundaries, areas, self.key)
            area = areas_of_shapes(self.boundaries, areas, key)
            found, notes = borders(self.boundaries, area, areas, self._tolerance)
        except InputError as error:
            raise self._section.error(error) from None
        if len(absent := areas[~np.isin(np.arange(len(areas)), area)]):
            notes.append(
                f"The models take {counted(len(absent), 'area')} with no shape on the map for "
                f"islands: {listing(absent)}. Check the labels."
            )
        names = shape_labels(self.boundaries, key)
        if spare := [name for name, code in zip(names, area, strict=True) if code < 0]:
            notes.append(
                f"The neighbours leave out {counted(len(spare), 'shape')} of the map that the data "
                f"lacks: {listing(spare)}. An area with no sample needs a row to take part."
            )
        for name, column in found.items():
            self._neighbours[name] = column
        return notes
