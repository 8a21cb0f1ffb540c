"""SAS transport files, which may hold several data sets."""

import re
from functools import cache
from itertools import pairwise
from pathlib import Path

from design_based.errors import InputError
from eblup.files.header import choose_part
from eblup.files.statistical import StatisticalFile
from eblup.files.table_file import Options, TableFile

_RECORD = 80
_HEADER = rb"HEADER RECORD\*{7}(LIBRARY|LIBV8  |MEMBER |MEMBV8 ) HEADER RECORD!{7}"


def open_transport(path: Path, data: bytes, column: str | None, options: Options) -> TableFile:
    """A data set of a SAS transport file: the one named by `sheet`, or the only one with `column`.

    pyreadstat knows only files of one data set, and would take the others for rows of the first.
    """
    if len(data) % _RECORD:
        raise InputError(
            f"Cannot read {path} as a SAS transport file: it ends within a record. Copy it again."
        )
    starts = [found.start() for found in re.finditer(_HEADER, data) if found.start() % _RECORD == 0]
    members: dict[str, slice] = {}
    for start, end in pairwise([*starts, len(data)]):
        if data.startswith(b"MEMB", start + 20):
            at, length = start + 2 * _RECORD + 8, 32 if data.startswith(b"V8", start + 24) else 8
            name = data[at : at + length].decode("latin-1").strip()
            members[f"{name} ({len(members) + 1})" if name in members else name] = slice(start, end)
    if len(members) < 2:
        return StatisticalFile(path, data, "SAS transport", options)

    @cache
    def member(name: str) -> StatisticalFile:
        # Files that were joined end to end each bring a library's header of three records.
        before = (at for at in starts if at < members[name].start)
        library = max(at for at in before if data.startswith(b"LIB", at + 20))
        alone = data[library : library + 3 * _RECORD] + data[members[name]]
        return StatisticalFile(path, alone, "SAS transport", options)

    notes: list[str] = []
    chosen = choose_part(
        "data set",
        list(members),
        lambda name: [member(name).names],
        path,
        column,
        options.sheet,
        notes,
    )
    member(chosen).notes.extend(notes)
    return member(chosen)
