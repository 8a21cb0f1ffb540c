import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

import design_based as db
from eblup.files import limits
from eblup.files.reading import read_table
from eblup.files.table_file import Kind
from tests.files.formats import WRITERS, save
from tests.files.reading import DATA, column, noted

PLAIN = pd.DataFrame(
    {"area": ["01", "02", "10"], "count": [1, np.nan, 3], "rate": [0.5, np.nan, 1.25]}
)
TABLE = PLAIN.assign(town=["Évora", None, "Beja"], people=[100_000_000_000, 20, 3])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(content, **options):
    Path("t.csv").write_text(content, encoding="utf-8")
    return noted("t.csv", **options)


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_table_under_any_name(ending):
    path = Path(save(TABLE, f"t.{ending}"))
    assert_same(read_table(path), TABLE)
    assert_same(read_table(shutil.copy(path, "misnamed.xls")), TABLE)
    assert read_table(path, area="people")["people"].tolist() == ["100000000000", "20", "3"]


@pytest.mark.parametrize("ending", [*WRITERS][1:])
@pytest.mark.parametrize("lost", [slice(-37), slice(100), slice(8, None)], ids=str)
def test_a_damaged_file_is_refused(ending, lost):
    path = Path(save(pd.concat([TABLE] * 100), f"t.{ending}"))
    content = path.read_bytes()
    # The last bytes of a Stata file are only its closing tags.
    path.write_bytes((content[:-200] if ending == "dta" else content)[lost])
    with pytest.raises(db.InputError, match=f"t.{ending}"):
        read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        "area,count,rate\n01,1,0.5\n02,,NA\n10,3,1.25",
        "area;count;rate\n01;1;0,5\n02;.;\n10;3;1,25",
        "Rates, by area; 2024\n\narea\tcount\trate\n01\t1\t0,5\n02\t\t\n10\t3\t1,25",
        "Rates,,\narea,count,rate\n01,1,0.5\n02,,NA\n10,3,1.25\n\nSource: the office",
    ],
)
def test_the_header_is_found_without_a_name(content):
    assert_same(text(content)[0], PLAIN)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("area,2019,2020\na,NA,1", {"area": ["a"], "2019": [np.nan], "2020": [1]}),
        ("x\n0,5\n1,25", {"x": [0.5, 1.25]}),
        ("a;b\n0,5;1\n1,25;2", {"a": [0.5, 1.25], "b": [1, 2]}),
        ("id,ok\n12345678901234567,TRUE", {"id": ["12345678901234567"], "ok": [True]}),
        ("age,day\n15-24,01.02.2024", {"age": ["15-24"], "day": ["01.02.2024"]}),
    ],
)
def test_types_are_inferred(content, expected):
    table, notes = text(content)
    assert_same(table, pd.DataFrame(expected))
    assert notes == ""


def test_what_is_doubtful_is_warned_about_or_refused():
    table, notes = text(",x,y\nu,1,1\nv,two,2\nw,3,3")
    assert table.to_dict("list") == {"x": ["1", "two", "3"], "y": [1, 2, 3]}
    assert "'two' on line 3" in notes
    assert "no name in t.csv: column 1" in notes
    with pytest.raises(db.InputError, match="--decimal"):
        text("a;x\nu;1.234")
    assert text("a;x\nu;1.234", decimal=",")[0]["x"].tolist() == [1234]


def test_area_names_columns_that_stay_text():
    table = text("Country,code,x\nNA,1.10,1\nZA,1.1,2", area=["country", "code"])[0]
    assert table.to_dict("list") == {"country": ["NA", "ZA"], "code": ["1.10", "1.1"], "x": [1, 2]}


@pytest.mark.parametrize("name", ["plain.sas7bdat.gz", "plain.dta.gz", "list.rds", "plain.xls.gz"])
def test_files_of_other_programs(name):
    """The missing rate is tagged in the SAS and Stata files."""
    table, notes = noted(DATA / name)
    assert_same(table, PLAIN)
    assert ("old .xls format" in notes) == ("xls" in name)


def test_the_column_types_of_r():
    table, notes = noted(DATA / "kinds.rds")
    expected = PLAIN.assign(
        truth=pd.array([True, None, False], dtype="boolean"),
        town=["Évora", None, "São João"],
        size=pd.Categorical(["small", None, "large"], ["small", "large"]),
        code=pd.Categorical(["10", "5", "20"]),
        day=["2024-01-31", None, "1969-12-31"],
        id=["12345678901234567", None, "3"],
        answer=[1, 2, np.nan],
        scaled=[-1, 0, 1],
        row=[1, 2, 3],
    )
    assert_same(table, expected)
    assert "'nested'" in notes
    with pytest.raises(db.InputError, match="neither plain numbers nor text"):
        column(DATA / "kinds.rds", "nested", Kind.NUMBER)


def test_a_factor_gives_its_levels_and_never_their_positions():
    assert column(DATA / "kinds.rds", "code", Kind.NUMBER)[0] == [10, 5, 20]
    assert column(DATA / "kinds.rds", "code", Kind.AREA)[0] == ["10", "5", "20"]
    values, notes = column(DATA / "kinds.rds", "code", Kind.COVARIATE)
    assert values == ["10", "5", "20"]
    assert "taken as categories" in notes


def test_one_of_several_r_objects_is_chosen():
    with pytest.raises(db.InputError, match="'plain', 'other'.*--sheet"):
        read_table(DATA / "several.rda")
    assert_same(read_table(DATA / "several.rda", sheet="plain"), PLAIN)
    assert "Took data frame 'other'" in noted(DATA / "several.rda", area="region")[1]
    with pytest.raises(db.InputError, match="no data frame"):
        read_table(DATA / "vector.rds")


def test_the_user_defined_missing_values_of_spss_are_missing():
    table = pd.DataFrame({"y": [1.5, 99, -2, 4]})
    pyreadstat.write_sav(table, "t.sav", missing_ranges={"y": [99, {"lo": -9, "hi": -1}]})
    np.testing.assert_array_equal(read_table("t.sav")["y"], [1.5, np.nan, np.nan, 4])


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
@pytest.mark.parametrize(
    ("labels", "kind", "option", "values", "note"),
    [
        ({11: "b", 12: "a", 20: "c"}, Kind.AREA, None, ["11", "12", "20"], "as its codes"),
        ({11: "b", 12: "a", 20: "c"}, Kind.AREA, "text", ["b", "a", "c"], ""),
        ({1: "b", 2: "a", 3: "c"}, Kind.AREA, None, ["b", "a", "c"], "as its value labels"),
        ({1: "b", 2: "a", 3: "c"}, Kind.AREA, "codes", ["1", "2", "3"], ""),
        ({1: "a", 2: "a", 3: "c"}, Kind.AREA, None, ["1", "2", "3"], "as its codes"),
        ({1: "b", 2: "a", 3: "c"}, Kind.CATEGORY, None, [1, 2, 3], ""),
        ({1: "b", 2: "a", 3: "c"}, Kind.COVARIATE, None, [1, 2, 3], "use C()"),
        ({1: "a", 2: "É", 3: "z"}, Kind.COVARIATE, None, ["a", "É", "z"], "as its value labels"),
        ({1: "10", 2: "25", 3: "7"}, Kind.NUMBER, None, [10, 25, 7], "as its value labels"),
        ({0: "no", 1: "yes"}, Kind.NUMBER, "text", [0, 1], ""),
        ({5: None, 8: None, 99: "Refused"}, Kind.NUMBER, None, [5, 8, 99], "99 = 'Refused'"),
    ],
)
def test_value_labels(write, labels, kind, option, values, note):
    named = {code: label for code, label in labels.items() if label}
    write(pd.DataFrame({"v": list(labels)}), "t", variable_value_labels={"v": named})
    found, notes = column("t", "v", kind, value_labels=option)
    assert found == values
    assert note in notes if note else notes == ""


def test_areas_that_share_a_label_are_not_merged():
    labels = {"v": {1: "Union", 2: "Union"}}
    pyreadstat.write_sav(pd.DataFrame({"v": [1, 2]}), "t", variable_value_labels=labels)
    with pytest.raises(db.InputError, match="several codes the label 'Union'"):
        read_table("t", area="v", value_labels="text")


@pytest.mark.parametrize(
    ("write", "form"),
    [
        (pyreadstat.write_sav, "N3"),
        (pyreadstat.write_dta, "%03.0f"),
        (pyreadstat.write_xport, "Z3"),
    ],
)
def test_a_format_with_leading_zeros_gives_the_code(write, form):
    write(pd.DataFrame({"v": [7.0, 120]}), "t", variable_format={"v": form})
    assert read_table("t")["v"].tolist() == ["007", "120"]
    assert column("t", "v", Kind.NUMBER)[0] == [7, 120]


@pytest.mark.parametrize("ending", ["dta", "parquet"])
def test_codes_that_single_precision_has_rounded_are_refused(ending):
    save(pd.DataFrame({"area": np.float32([20_000_001, 20_000_000])}), f"t.{ending}")
    with pytest.raises(db.InputError, match="more digits"):
        read_table(f"t.{ending}", area="area")


def test_the_column_types_of_parquet():
    columns = {
        "money": pa.array(["0.10", None]).cast(pa.decimal128(9, 2)),
        "kind": pa.array(["b", "a"]).dictionary_encode(),
        "day": pa.array([0, 1], pa.date32()),
        "nothing": pa.nulls(2),
        "nested": pa.array([[1], [2]]),
    }
    pq.write_table(pa.table(columns), "t", row_group_size=1)
    expected = {
        "money": [0.1, np.nan],
        "kind": pd.Categorical(["b", "a"], ["b", "a"]),
        "day": ["1970-01-01", "1970-01-02"],
        "nothing": [np.nan] * 2,
    }
    assert_same(noted("t")[0], pd.DataFrame(expected))


def test_a_file_too_large_is_refused_unread():
    with open("t.csv", "wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(db.InputError, match="limit of 2 GiB"):
        read_table("t.csv")


@pytest.mark.parametrize("ending", ["gz", "xlsx", "parquet", "rds"])
def test_the_unpacked_size_is_limited(ending, monkeypatch):
    table = pd.DataFrame({"area": [f"{i:01000}" for i in range(300)]})
    if ending == "gz":
        Path("t.gz").write_bytes(gzip.compress(table.to_csv().encode()))
    else:
        save(table, f"t.{ending}")
    monkeypatch.setattr(limits, "MOST_BYTES", 100_000)
    with pytest.raises(db.InputError, match="limit of .* unpacked"):
        read_table(f"t.{ending}")


@pytest.mark.parametrize("ending", ["parquet", "dta", "zsav", "xpt"])
def test_the_number_of_cells_is_limited(ending, monkeypatch):
    monkeypatch.setattr(limits, "MOST_CELLS", 14)
    with pytest.raises(db.InputError, match="3 rows by 5 columns"):
        read_table(save(TABLE, f"t.{ending}"))


def test_a_compact_r_sequence_is_not_expanded_past_the_limit():
    with pytest.raises(db.InputError, match="2,000,000,000 rows"):
        read_table(DATA / "huge.rds")


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "rds"])
def test_truth_values_stay_truth_values(tmp_path, ending):
    gappy = pd.array([True, None, False], dtype="boolean")
    table = pd.DataFrame({"urban": [True, False, True], "gappy": gappy, "one": [1, 0, 1]})
    path = tmp_path / f"t.{ending}"
    if ending == "rds":
        rdata.write_rds(path, table)
    else:
        save(table.assign(empty=None), path)
    found = read_table(path)
    pd.testing.assert_frame_equal(found[table.columns], table)
    assert found.select_dtypes(["bool", "boolean"]).shape[1] == 2
