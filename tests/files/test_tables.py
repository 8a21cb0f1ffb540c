import numpy as np
import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import design_based as db
import eblup
from eblup.files import opening
from eblup.files.tables import workbook_bytes, write_frame
from tests.report.cases import estimates
from tests.synthetic import SAMPLE, fit_quietly, survey_of

NAMES = dict(zip("abcdef", ["=1+1", "007", "<script>", "$a$", "+44", "http://a"], strict=True))
RESULT = db.Direct("y").fit(survey_of(SAMPLE.assign(area=SAMPLE["area"].map(NAMES))))


@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx"])
def test_every_format_holds_the_table_with_its_classes(tmp_path, ending):
    path = tmp_path / f"out.{ending}"
    eblup.write_table(RESULT, path, quality=eblup.Quality(0.04, 0.06))
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}[ending](path)
    assert read["area"].tolist() == RESULT.table["area"].tolist()
    np.testing.assert_allclose(read["mse"], RESULT.table["mse"], rtol=1e-14)
    expected = pd.cut(read["cv"], [0, 0.04, 0.06, 9], labels=["release", "caution", "suppress"])
    assert read["quality"].tolist() == expected.tolist()


def test_a_spreadsheet_keeps_text_as_text(tmp_path):
    eblup.write_table(RESULT, tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1:]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}


def test_sheet_names_are_made_legal(tmp_path):
    names = ["a" * 40, "a" * 41, "x/y", "History"]
    (tmp_path / "out.xlsx").write_bytes(workbook_bytes(dict.fromkeys(names, RESULT.table)))
    assert len(openpyxl.load_workbook(tmp_path / "out.xlsx").sheetnames) == 4


def test_an_area_of_several_columns_gets_a_column_for_each(tmp_path):
    result = fit_quietly(db.Direct("y"), survey_of(SAMPLE, area=["area", "sex"]))
    eblup.write_table(result, tmp_path / "out.parquet")
    read = pd.read_parquet(tmp_path / "out.parquet")
    assert list(zip(read["area_1"], read["area_2"], strict=True)) == result.table["area"].tolist()


@pytest.mark.parametrize(
    ("labels", "rows", "expected"),
    [
        ([("n", 2024), ("s", 2024)], "periods", {"area": "n", "time": 2024}),
        (
            [(("n", 1), 2024), (("s", 1), 2024)],
            "periods",
            {"area_1": "n", "area_2": 1, "time": 2024},
        ),
        ([("n", 2024), ("s", 2024)], "areas", {"area_1": "n", "area_2": 2024}),
    ],
)
def test_pairs_are_headed_as_the_rows_that_they_compare(tmp_path, labels, rows, expected):
    result = estimates(labels, [5, 7], _rows=rows)
    for written in (result, eblup.differences(result, pairs="all", correlation=0)):
        eblup.write_table(written, tmp_path / "out.csv")
        assert pd.read_csv(tmp_path / "out.csv").iloc[0, : len(expected)].to_dict() == expected


@pytest.mark.parametrize(
    ("n", "cv", "flag", "expected"),
    [
        (9, 0.165, "", "release"),
        (9, 0.166, "", "caution"),
        (9, 0.333, "", "caution"),
        (9, 0.334, "", "suppress"),
        (4, 0.01, "", "suppress"),
        (9, np.nan, "one_psu", "suppress"),
        (9, 0.0, "zero_variance", "suppress"),
        (9, 0.1, "zero_variance,borrowed_variance", "release"),
        (9, 0.0, "fully_enumerated", "release"),
        (9, 0.1, "thin_cell", "caution"),
        (9, 0.1, "negative", "suppress"),
    ],
)
def test_quality_classes(n, cv, flag, expected):
    table = pd.DataFrame({"n": [n], "cv": cv, "flag": flag})
    assert eblup.Quality(min_n=5).classify(table).tolist() == [expected]


def test_thresholds_in_percent_are_refused():
    with pytest.raises(db.InputError, match="as fractions"):
        eblup.Quality(16.5, 33.3)


def test_labels_survive_a_workbook(tmp_path):
    labels = [
        "<r>a</r>",
        "_x0041_",
        "a\x01b",
        " a ",
        "{=1}",
        True,
        123456789012,
        10**16 + 1,
        10**30,
    ]
    (tmp_path / "out.xlsx").write_bytes(workbook_bytes({"a": pd.DataFrame({"area": labels})}))
    rows = CalamineWorkbook.from_path(tmp_path / "out.xlsx").get_sheet_by_index(0).to_python()
    assert [row[0] for row in rows[1:]] == [*labels[:-2], *map(str, labels[-2:])]
    assert rows[6][0] is True


@pytest.mark.parametrize("label", ["a" * 40_000, "_x0041_x0042_"], ids=len)
def test_a_label_that_a_workbook_would_change_is_refused(tmp_path, label):
    table = pd.DataFrame({"area": [label]})
    with pytest.raises(db.InputError, match="cannot hold the label.*Use CSV or Parquet"):
        write_frame(table, tmp_path / "out.xlsx")
    for name in ("out.csv", "out.parquet"):
        write_frame(table, tmp_path / name)
        assert eblup.read_table(tmp_path / name)["area"].tolist() == [label]


def test_an_ending_gets_its_format_or_is_refused(tmp_path):
    eblup.write_table(RESULT, tmp_path / "out.PQ")
    assert len(pd.read_parquet(tmp_path / "out.PQ")) == len(RESULT.table)
    promised = {ending for _, endings in opening._FORMATS.values() for ending in endings.split()}
    for ending in promised - {".xlsx", ".parquet", ".pq"}:
        with pytest.raises(db.InputError, match="cannot be written"):
            eblup.write_table(RESULT, tmp_path / f"out{ending}")
