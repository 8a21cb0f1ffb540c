"""What calamine does not tell of an .xlsx sheet: its extent, errors, and codes shown as `007`."""

import re
from itertools import product
from pathlib import Path
from xml.parsers import expat

from eblup.files.limits import check_bytes, check_sheet
from eblup.files.workbook_parts import WorkbookParts

Place = tuple[int, int]
UNCALCULATED = "#FORMULA never calculated"


class SheetMarkup:
    """One pass over a sheet's XML. Places are (row, column), counted from 0.

    `errors` has the text of cells that calamine would give as empty, and `masks` the number
    formats that pad a code with zeros, such as `00-000`. `doubtful` are the formulas whose saved 0
    may or may not have been calculated.
    """

    def __init__(self, parts: WorkbookParts, sheet: str, path: Path) -> None:
        self.errors: dict[Place, str] = {}
        self.masks: dict[Place, str] = {}
        self.doubtful: set[Place] = set()
        self._source = f"Sheet {sheet!r} of {path}"
        self._styles, self._parts = _padding_styles(parts), parts
        self._row = self._column = -1
        self._rows = self._columns = self._bytes = 0
        self._type = self._tag = ""
        self._calculated: set[int] = set()  # columns in which some formula has a real value
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.CharacterDataHandler = self._start, self._text
        with parts.open_sheet(sheet) as part:
            parser.ParseFile(part)
        for place in [place for place in self.doubtful if place[1] not in self._calculated]:
            self.doubtful.remove(place)
            self.errors[place] = UNCALCULATED

    @property
    def memory(self) -> int:
        """About the bytes that loading the sheet takes, in calamine and then in Python."""
        return 48 * self._rows * self._columns + 2 * self._bytes

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._tag = tag = tag.rpartition(":")[2]
        if tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
        elif tag == "c":
            self._type = attributes.get("t", "")
            reference = attributes.get("r")
            self._row, self._column = (
                _place(reference) if reference else (self._row, self._column + 1)
            )
            if mask := self._styles.get(attributes.get("s", "0")):
                self.masks[self._row, self._column] = mask
        elif tag in ("v", "is", "f"):
            self._reach(self._row, self._column)
            if tag == "f":
                self._formula(attributes)

    def _reach(self, row: int, column: int) -> None:
        if row >= self._rows or column >= self._columns:
            self._rows, self._columns = max(self._rows, row + 1), max(self._columns, column + 1)
            check_sheet(self._rows, self._columns, self._source)

    def _formula(self, attributes: dict[str, str]) -> None:
        """Count a formula's cells as never calculated, until their values come."""
        last = self._row, self._column
        if self._type == "str":  # its value may be empty text
            if self._parts.awaits_calculation:
                self.doubtful.add(last)
            return
        if attributes.get("t") == "array" and "ref" in attributes:
            last = _place(attributes["ref"].rpartition(":")[2])
            self._reach(*last)
        places = product(range(self._row, last[0] + 1), range(self._column, last[1] + 1))
        self.errors |= dict.fromkeys(places, UNCALCULATED)

    def _text(self, text: str) -> None:
        if self._tag != "v" or not (text := text.strip()):
            return
        place = self._row, self._column
        if self._type == "s":
            # calamine copies a shared string to each cell that holds it.
            self._bytes += self._parts.shared_length(int(text))
            check_bytes(self._bytes, self._source, " unpacked")
        if self._type == "e":
            self.errors[place] = text
            self.doubtful.discard(place)
        elif self.errors.pop(place, None) or place in self.doubtful:
            # Programs that cannot calculate save 0, and ask Excel to calculate on opening.
            if self._parts.awaits_calculation and text == "0":
                self.doubtful.add(place)
            else:
                self.doubtful.discard(place)
                self._calculated.add(self._column)


def _place(reference: str) -> Place:
    letters, number = reference.rstrip("0123456789"), 0
    for letter in letters.replace("$", "").upper():
        number = 26 * number + ord(letter) - 64
    return int(reference[len(letters) :]) - 1, number - 1


def masked(number: float, mask: str) -> str | None:
    """A whole number as its format shows it: 7 under `00-000` is `00-007`."""
    if number < 0 or number % 1:
        return None
    digits = list(str(int(number)).zfill(mask.count("0")))
    shown = [digits.pop() if sign == "0" else sign for sign in reversed(mask)]
    return "".join(digits + shown[::-1])


def _padding_styles(parts: WorkbookParts) -> dict[str, str]:
    styles, masks = parts.styles(), {}
    for entry in styles.iterfind("{*}numFmts/{*}numFmt"):
        mask = re.sub(r'[\\"]', "", entry.get("formatCode", "").partition(";")[0])
        if re.fullmatch("0[-0 ]*0", mask):
            masks[entry.get("numFmtId")] = mask
    formats = (style.get("numFmtId") for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(i): masks[number] for i, number in enumerate(formats) if number in masks}
