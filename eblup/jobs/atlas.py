"""The `[map]` of a job: the shapes for its report, and the neighbours for its models."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted, listing
from design_based.inputs.labels import _outline
from eblup.files.borders import borders
from eblup.files.boundaries import read_boundaries
from eblup.jobs import keys
from eblup.jobs.section import Section
from eblup.report.matching import areas_of_shapes, placement, shape_labels, split_labels


class Atlas:
    """Models are made before the data is read, so they get a table that `link` fills later."""

    def __init__(self, section: Section) -> None:
        self._section = section = section.declared(keys.MAP)
        self.key, self._tolerance = section.columns("key", None), section["tolerance"]
        self.boundaries = read_boundaries(section.file("file"), section["layer"])
        self._neighbours: pd.DataFrame | None = None

    def neighbours(self) -> pd.DataFrame:
        """The one table that all the job's models share."""
        if self._neighbours is None:
            self._neighbours = pd.DataFrame()
        return self._neighbours

    def align(self, areas: pd.Index, names: Iterable[Mapping[str, str]]) -> None:
        """Check that the areas are on the map, which may have their names or their codes."""
        try:
            placement(self.boundaries, areas, self.key)
        except InputError as error:
            for known in names:
                other = {
                    _outline(a): b
                    for code, name in known.items()
                    for a, b in ((code, name), (name, code))
                }
                properties = [
                    {key: other.get(_outline(value), value) for key, value in shape.items()}
                    for shape in self.boundaries.properties
                ]
                with suppress(InputError):
                    placement(
                        renamed := replace(self.boundaries, properties=properties), areas, self.key
                    )
                    self.boundaries = renamed
                    return
            raise self._section.error(error) from None

    def link(self, cells: pd.Index) -> list[str]:
        """Find the borders between the job's areas, if a model asked. Gives the warnings.

        Where areas are split into groups, each cell borders on its own group next door.
        """
        if self._neighbours is None:
            return []
        try:
            key, part = placement(self.boundaries, cells, self.key)
            places, groups = split_labels(cells, part)
            area = areas_of_shapes(self.boundaries, areas := places.unique(), key)
            found, notes = borders(self.boundaries, area, areas, self._tolerance)
        except InputError as error:
            raise self._section.error(error) from None
        if groups is not None:
            cell = pd.DataFrame({"cell": cells, "area": places.astype(object), "group": groups})
            other = cell.set_axis(["other", "neighbour", "group"], axis=1)
            pairs = cell.merge(found.astype(object), on="area").merge(other, "left")
            found = pd.DataFrame({"area": pairs["cell"], "neighbour": pairs["other"]})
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
