"""Opening a table's file, whatever its format."""

import re
from dataclasses import fields
from pathlib import Path
from typing import Any

from design_based.errors import InputError
from eblup.files.delimited import DelimitedFile
from eblup.files.limits import within_memory
from eblup.files.table_file import Options
from eblup.files.table_file import TableFile as TableFile
from eblup.files.unpacking import read_bytes

READING_OPTIONS = tuple(option.name for option in fields(Options))

# How each format's files start, and the endings that promise it.
_FORMATS = {
    "Excel": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", ".xlsx .xlsm"),
    "Parquet": (rb"PAR1[\x00-\x08\x15-\x19]", ".parquet .pq"),
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", ".dta"),
    "SPSS": (rb"\$FL[23]", ".sav .zsav"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", ".sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", ".xpt"),
    "R": (
        rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00\x00|A\r?\n[23]\r?\n\d{6}\s",
        ".rds .rda .rdata",
    ),
}
_NOT_READ = {
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\* ",
    "a SAS format catalogue": rb"\x00{12}\xc2\xea\x81\x63",
    "an SPSS portable file": rb"(?s).{40}ASCII SPSS PORT FILE",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00",
    "packed with Zstandard": rb"\x28\xb5\x2f\xfd",
}


def open_table(path: Path, column: str | None, **options: Any) -> TableFile:
    """Open a table that has a column called `column`, with any of the `READING_OPTIONS`.

    The content decides the format. A format's library is imported only when it is needed.
    """
    chosen = Options(**options)
    with within_memory(path):
        return _open(path, read_bytes(path), column, chosen)


def _open(path: Path, data: bytes, column: str | None, chosen: Options) -> TableFile:
    match _format(data, path):
        case None:
            return DelimitedFile(path, data, column, chosen)
        case "Excel":
            from eblup.files.workbook import WorkbookFile

            return WorkbookFile(path, data, column, chosen)
        case "Parquet":
            from eblup.files.parquet import ParquetFile

            return ParquetFile(path, data, chosen)
        case "R":
            from eblup.files.r_data import RFile

            return RFile(path, data, column, chosen)
        case "SAS transport":
            from eblup.files.transport import open_transport

            return open_transport(path, data, column, chosen)
        case program:
            from eblup.files.statistical import StatisticalFile

            return StatisticalFile(path, data, program, chosen)


def _format(data: bytes, path: Path) -> str | None:
    """The format that the content shows, or None for text, which may have any ending."""
    for name, (start, _) in _FORMATS.items():
        if re.match(start, data):
            return name
    for name, start in _NOT_READ.items():
        if re.match(start, data):
            raise InputError(
                f"{path} is {name}, which is not read. Save the table as CSV or Parquet."
            )
    for name, (_, endings) in _FORMATS.items():
        if path.suffix.lower() in endings.split() and b"\0\0\0\0" in data[:4096]:
            raise InputError(
                f"{path} has the ending of {name} files, but does not start like one. "
                "Copy or save it again."
            )
    if re.match(rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)", data):
        raise InputError(f"{path} is a web page or XML, not a table. Save it as CSV or .xlsx.")
    return None
