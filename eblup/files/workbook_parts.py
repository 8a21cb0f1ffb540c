"""The parts of an .xlsx archive, found by their relationships since their names are free."""

import io
import posixpath
import shutil
from functools import cached_property
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree
from zipfile import ZIP_DEFLATED, ZipFile

from design_based.errors import InputError
from eblup.files.limits import check_bytes


class WorkbookParts:
    """An opened archive. `awaits_calculation` if it does not vouch for its formulas' values."""

    def __init__(self, data: bytes, path: Path) -> None:
        self._archive = ZipFile(io.BytesIO(data))
        self._names = {_plain(name): name for name in self._archive.namelist()}
        check_bytes(sum(part.file_size for part in self._archive.infolist()), path, " unpacked")
        main = self._links("").get("officeDocument", "xl/workbook.xml")
        self._book = self._xml(main if main.endswith(".xml") else None)
        if not self._book.tag.endswith("workbook"):
            raise InputError(
                f"{path} is a zip archive but not an .xlsx workbook. Unpack it or, if it is "
                "another kind of spreadsheet, save it as .xlsx."
            )
        self._parts = self._links(main)
        self.awaits_calculation = any(
            how.get("fullCalcOnLoad") in ("1", "true") or how.get("calcOnSave") in ("0", "false")
            for how in self._book.iterfind("{*}calcPr")
        )

    def open_sheet(self, name: str) -> IO[bytes]:
        """A sheet's XML."""
        entry = next(e for e in self._book.iterfind("{*}sheets/{*}sheet") if e.get("name") == name)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        return self._archive.open(self._names[self._parts[link]])

    def styles(self) -> Any:
        """The root of the styles, which is empty if there are none."""
        return self._xml(self._parts.get("styles"))

    def shared_length(self, index: int) -> int:
        """The characters in one of the strings that the cells share."""
        return self._shared_lengths[index] if index < len(self._shared_lengths) else 0

    def repacked(self) -> io.BytesIO:
        """The same parts in a new archive."""
        content = io.BytesIO()
        with ZipFile(content, "w", ZIP_DEFLATED, compresslevel=1) as archive:
            for name in self._names.values():
                with self._archive.open(name) as part, archive.open(name, "w") as copy:
                    shutil.copyfileobj(part, copy)
        content.seek(0)
        return content

    @cached_property
    def _shared_lengths(self) -> list[int]:
        lengths = []
        named = (name for name in self._names if name.endswith("sharedstrings.xml"))
        if name := self._names.get(self._parts.get("sharedStrings") or next(named, "")):
            with self._archive.open(name) as part:
                for _, element in ElementTree.iterparse(part):
                    if element.tag.rpartition("}")[2] == "si":
                        lengths.append(sum(map(len, element.itertext())))
                        element.clear()
        return lengths

    def _links(self, source: str) -> dict[str, str]:
        """The parts that one part links to, both by the link's id and by its type."""
        folder, name = posixpath.split(source)
        return {
            key: _plain(posixpath.join("/", folder, link.get("Target", "")))
            for link in self._xml(posixpath.join(folder, "_rels", f"{name}.rels"))
            for key in (link.get("Id"), link.get("Type", "").rpartition("/")[2])
        }

    def _xml(self, name: str | None) -> Any:
        if name not in self._names:
            return ElementTree.Element("absent")
        return ElementTree.fromstring(self._archive.read(self._names[name]))


def _plain(name: str) -> str:
    """Names of parts ignore letter case, and some writers use backslashes."""
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/").lower()
