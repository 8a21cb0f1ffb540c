from datetime import date, datetime, time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import design_based as db
from eblup.files.table_file import Kind
from tests.files.reading import DATA, column, noted

MOMENT = datetime(2024, 5, 17, 13, 5, 9)
SAS_DAYS = (MOMENT - datetime(1960, 1, 1)).days
SAS_SECONDS = (MOMENT - datetime(1960, 1, 1)).total_seconds()
SPSS_SECONDS = (MOMENT - datetime(1582, 10, 14)).total_seconds()
SPSS, STATA, SAS = pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport


@pytest.mark.parametrize(
    ("write", "form", "number", "shown"),
    [
        (STATA, "%tdDD/NN/CCYY", SAS_DAYS, "2024-05-17"),
        (STATA, "%-dCY-N-D", -1, "1959-12-31"),
        (STATA, "%tcCCYY.NN.DD_HH:MM", 1000 * SAS_SECONDS + 250, "2024-05-17 13:05:09.25"),
        (STATA, "%tC", 1000 * (SAS_SECONDS + 27), "2024-05-17 13:05:09"),
        (STATA, "%tcHH:MM", 1000 * SAS_SECONDS, "13:05:09"),
        (STATA, "%tw", 64 * 52 + 51, "2024W52"),
        (STATA, "%tmMon_CCYY", -1, "1959-12"),
        (STATA, "%tq", 64 * 4 + 1, "2024Q2"),
        (STATA, "%th", 64 * 2 + 1, "2024H2"),
        (STATA, "%ty", 2024, 2024),
        (STATA, "%tg", 5, 5),
        (SPSS, "DATE9", SPSS_SECONDS, "2024-05-17"),
        (SPSS, "EDATE40", SPSS_SECONDS, "2024-05-17"),
        (SPSS, "DATETIME22.1", SPSS_SECONDS, "2024-05-17 13:05:09"),
        (SPSS, "QYR8", SPSS_SECONDS, "2024Q2"),
        (SPSS, "MOYR8", SPSS_SECONDS, "2024-05"),
        (SPSS, "WKYR10", SPSS_SECONDS, "2024W20"),
        (SPSS, "TIME10", 36 * 3600 + 60, "36:01:00"),
        (SPSS, "MONTH3", 5, 5),
        (SPSS, "DATE11", SPSS_SECONDS + 20 * 146_097 * 86_400, "10024-05-17"),  # 400 years a cycle
        (SAS, "DATE7.", SAS_DAYS, "2024-05-17"),
        (SAS, "DDMMYY10.", SAS_DAYS, "2024-05-17"),
        (SAS, "WORDDATE18.", SAS_DAYS, "2024-05-17"),
        (SAS, "MONYY7.", SAS_DAYS, "2024-05"),
        (SAS, "YYQ6.", SAS_DAYS, "2024Q2"),
        (SAS, "YEAR4.", SAS_DAYS, 2024),
        (SAS, "DATETIME16.", SAS_SECONDS, "2024-05-17 13:05:09"),
        (SAS, "DTDATE9.", SAS_SECONDS, "2024-05-17"),
        (SAS, "TOD8.", SAS_SECONDS, "13:05:09"),
        (SAS, "YEARS3.", 12, 12),
    ],
)
def test_a_number_is_read_as_the_date_that_its_format_shows(tmp_path, write, form, number, shown):
    table = pd.DataFrame({"v": [np.nan, number], "none": np.nan, "k": 1.0})
    write(table, tmp_path / "t", variable_format={"v": form, "none": form})
    read, notes = noted(tmp_path / "t")
    assert (read["v"][1], notes) == (shown, "")
    assert pd.isna(read["v"][0])
    assert read["none"].isna().all()


def test_a_time_is_seconds_as_a_number_and_a_date_is_no_number(tmp_path):
    path, table = tmp_path / "t", pd.DataFrame({"t": [90.0], "q": [SPSS_SECONDS]})
    SPSS(table, path, variable_format={"t": "TIME8", "q": "QYR8"})
    assert column(path, "t", Kind.NUMBER) == ([90], "")
    assert "dates or times, which were taken as categories" in column(path, "q", Kind.COVARIATE)[1]
    with pytest.raises(db.InputError, match="plain numbers, but holds '2024Q2'"):
        column(path, "q", Kind.NUMBER)


def test_the_times_of_r_are_those_of_their_own_zone():
    table, notes = noted(DATA / "classes.rds")
    expected = {
        "berlin": ["2024-04-01 00:30:00", "2023-12-31 23:59:59.5"],
        "lima": ["2024-04-01 00:30:00", "2023-12-31 23:59:59.5"],
        "far": ["inf", "10183-09-21"],
        "quarter": ["2024Q2", "1959Q4"],
        "month": ["2024-02", "1959-12"],
        "clock": ["07:30:00", "36:00:00"],
        "no_zone": ["2024-03-31 22:30:00", "1970-01-01"],
    }
    assert table[list(expected)].dropna(how="all").to_dict("list") == expected
    assert notes.count("no known time zone") == notes.count("'no_zone'") == 1


def test_the_times_of_parquet(tmp_path):
    table = pd.DataFrame(
        {
            "quarter": pd.PeriodIndex(["2024Q1", None], freq="Q"),
            "fiscal": pd.PeriodIndex(["2024Q1", None], freq="Q-MAR"),
            "month": pd.PeriodIndex(["1969-12", None], freq="M"),
            "berlin": pd.DatetimeIndex(["2024-04-01", None], tz="Europe/Berlin"),
            "day": [date(2024, 1, 31), None],
            "clock": [time(7, 30), None],
            "span": pd.to_timedelta([1.5, None], "min"),
        }
    )
    table.to_parquet(tmp_path / "t")
    read = noted(tmp_path / "t")[0]
    expected = ["2024Q1", "2024Q1", "1969-12", "2024-04-01", "2024-01-31", "07:30:00", 90]
    assert read.iloc[0].tolist() == expected
    assert read.iloc[1].isna().all()


@pytest.mark.parametrize("kept", ["pandas", "ARROW"])
def test_either_note_of_a_period_is_enough(tmp_path, kept):
    table = pa.table(pd.DataFrame({"q": pd.period_range("2024Q4", periods=2, freq="Q")}))
    bare = pa.table({"q": [219, 220]}, metadata=table.schema.metadata)
    pq.write_table(bare if kept == "pandas" else table.replace_schema_metadata(), tmp_path / "t")
    assert noted(tmp_path / "t")[0]["q"].tolist() == ["2024Q4", "2025Q1"]


def test_the_timestamps_of_spark_do_not_overflow(tmp_path):
    table = pa.table({"t": [datetime(9999, 12, 31), datetime(1600, 1, 1, 12)]})
    pq.write_table(table, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    assert noted(tmp_path / "t")[0]["t"].tolist() == ["9999-12-31", "1600-01-01 12:00:00"]
