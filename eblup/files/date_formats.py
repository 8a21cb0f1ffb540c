"""The numbers that Stata, SPSS, SAS and R show as dates, periods or times."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from design_based.inputs.dates import spell_clock, spell_distinct, spell_moments
from design_based.inputs.table import Array
from eblup.files.table_file import StoredColumn

_DAY = 86_400
# Stata's %tC counts the leap second that came just before each of these months.
_LEAPS = np.array([
    "1972-07", "1973-01", "1974-01", "1975-01", "1976-01", "1977-01", "1978-01", "1979-01",
    "1980-01", "1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01",
    "1992-07", "1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01",
    "2012-07", "2015-07", "2017-01",
], dtype="M8[ms]")  # fmt: skip


class Calendar(NamedTuple):
    """Numbers count `step` of a `unit` from an `origin`, and show the `period` that they fall in.

    The unit is seconds, months, Stata's weeks, or seconds with leap seconds. The period is one of
    `spell_moments`, or `clock` for hours and minutes, or `time of day` for those of a moment.
    """

    period: str
    origin: str = "1960-01"
    step: float = 1
    unit: str = "seconds"


_SPSS = "1582-10-14"
_SEPARATED = "[BCDNPS]?"
_STATA_CLOCK = r"(?:Hh|HH|hH|hh|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|[:_.])+"
# Patterns of whole format names, without the width that SPSS and SAS put last. A SAS format that
# shows a part of a date and no year, such as MONNAME, gives the whole date.
_FORMATS = {
    "Stata": {
        rf"%-?t[cC]{_STATA_CLOCK}": Calendar("time of day", step=0.001),
        r"%-?tc.*": Calendar("moment", step=0.001),
        r"%-?tC.*": Calendar("moment", step=0.001, unit="leap"),
        r"%-?t?d.*": Calendar("day", step=_DAY),
        r"%-?tw.*": Calendar("week", unit="weeks"),
        r"%-?tm.*": Calendar("month", unit="months"),
        r"%-?tq.*": Calendar("quarter", step=3, unit="months"),
        r"%-?th.*": Calendar("half", step=6, unit="months"),
    },
    "SPSS": {
        "[AEJS]?DATE": Calendar("day", _SPSS),
        "DATETIME|YMDHMS": Calendar("moment", _SPSS),
        "QYR": Calendar("quarter", _SPSS),
        "MOYR": Calendar("month", _SPSS),
        "WKYR": Calendar("week", _SPSS),
        "[DM]?TIME": Calendar("clock"),
    },
    "SAS": {
        rf"DATE|(DDMMYY|MMDDYY|YYMMDD){_SEPARATED}|(WEEK|WORD)DAT[EX]|([BE]|IS)8601DA|JULIAN|"
        r"JULDAY|PDJUL[GI]|DAY|DOWNAME|WEEKDAY|MONNAME|MONTH|QTRR?|(YY)?WEEK[UVW]|MINGUO|NENGO|"
        r"HE?B?DATE|NLDATE(L|M|S|MD[LMS]?|MN|W|WN|YW)?|[A-Z]{3}DF(DD|DE|DN|DWN|MN|WDX|WKX)": (
            Calendar("day", step=_DAY)
        ),
        rf"MONYY|YYMON|(MMYY|YYMM){_SEPARATED}|NLDATEYM[LMS]?|[A-Z]{{3}}DFMY": (
            Calendar("month", step=_DAY)
        ),
        rf"YYQR?{_SEPARATED}|YYQZ|NLDATEYQ[LMS]?": Calendar("quarter", step=_DAY),
        "YEAR|NLDATEYR": Calendar("year", step=_DAY),
        r"DATETIME|DATEAMPM|MDYAMPM|([BE]|IS)8601(DT|DX|DZ|LX)|[A-Z]{3}DFDT|"
        r"NLDATM(AP|L|M|S|W|WZ|Z|MD[LMS]?|MN|WN|YW)?": Calendar("moment"),
        "DTDATE|DTWKDATX|([BE]|IS)8601DN|NLDATMDT": Calendar("day"),
        "DTMONYY|NLDATMYM[LMS]?": Calendar("month"),
        "DTYYQC|NLDATMYQ[LMS]?": Calendar("quarter"),
        "DTYEAR|NLDATMYR": Calendar("year"),
        "TIME|HHMM|HOUR|MMSS|([BE]|IS)8601(TM|TX|TZ|LZ)|NLTIME": Calendar("clock"),
        "TOD|TIMEAMPM|NLTIMAP|NLDATMT[MZ]": Calendar("time of day"),
    },
    "R": {  # the classes of base R, and of zoo, tsibble, hms and data.table
        "yearqtr": Calendar("quarter", "0000-01", 12, "months"),
        "yearmon": Calendar("month", "0000-01", 12, "months"),
        "yearquarter": Calendar("quarter", "1970-01", _DAY),
        "yearmonth": Calendar("month", "1970-01", _DAY),
        "Date|yearweek": Calendar("day", "1970-01", _DAY),
        "POSIXct": Calendar("moment", "1970-01"),
        "hms|ITime": Calendar("clock"),
    },
}


def calendar_of(program: str, shown_as: str) -> Calendar | None:
    """How a program's format or class shows numbers, if as dates or times."""
    if program.startswith(("SPSS", "SAS")):
        shown_as = re.sub(r"\d*(\.\d*)?$", "", shown_as.upper())
    formats = _FORMATS[program.split()[0]]
    return next((found for name, found in formats.items() if re.fullmatch(name, shown_as)), None)


def as_dates(numbers: Any, calendar: Calendar, zone: str | None = None) -> StoredColumn:
    """Arrow numbers as the text that they stand for. Times keep their seconds too."""

    def spell(values: Array) -> Array:
        counts = values.astype(float) * calendar.step
        dated = np.abs(counts) < (1e15 if calendar.unit in ("seconds", "leap") else 1e8)
        spelt = values.astype(str).astype(object)  # Inf, and what is too far off for any date
        if calendar.period in ("clock", "time of day"):
            seconds = counts[dated].round(3)
            spelt[dated] = spell_clock(seconds if calendar.period == "clock" else seconds % _DAY)
        else:
            moments = _moments(counts[dated], calendar)
            if zone is not None:
                local = pc.local_timestamp(pa.array(moments, pa.timestamp("ms", zone)))
                moments = local.to_numpy(zero_copy_only=False)
            spelt[dated] = spell_moments(moments, calendar.period)
        return spelt

    seconds = numbers if calendar.period == "clock" else None
    return StoredColumn(spell_distinct(numbers, spell), seconds, timed=calendar.period != "year")


def _moments(counts: Array, calendar: Calendar) -> Array:
    if calendar.unit == "months":  # zoo's twelfths of a year are not exact
        return np.datetime64(calendar.origin, "M") + np.floor(counts + 1e-4).astype("m8[M]")
    if calendar.unit == "weeks":  # every year has 52
        years, weeks = np.divmod(np.floor(counts).astype(np.int64), 52)
        return (np.datetime64(calendar.origin, "Y") + years).astype("M8[D]") + 7 * weeks
    moments = np.datetime64(calendar.origin, "ms") + np.round(counts * 1000).astype("m8[ms]")
    if calendar.unit == "leap":
        second = np.timedelta64(1, "s")
        moments -= second * np.searchsorted(
            _LEAPS + second * np.arange(len(_LEAPS)), moments, "right"
        )
    return moments
