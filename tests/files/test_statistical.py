"""The data sets, labels and encodings of Stata, SPSS, SAS and R."""

from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

import design_based as db
from eblup import read_table
from eblup.files.table_file import Kind
from tests.files.reading import DATA, column, noted


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("library_header", [240, 0], ids=["one library", "files joined"])
def test_one_data_set_of_a_transport_file_is_chosen(version, library_header):
    tables = {"ONE": {"area": ["a", "b", "c"], "y": [1, 2, 3]}, "TWO": {"region": [5, 6]}}
    for name, table in tables.items():
        pyreadstat.write_xport(
            pd.DataFrame(table), name, file_format_version=version, table_name=name
        )
    Path("t").write_bytes(Path("ONE").read_bytes() + Path("TWO").read_bytes()[library_header:])
    with pytest.raises(db.InputError, match="data sets .*'ONE', 'TWO'.*--sheet"):
        read_table("t")
    assert read_table("t", sheet=1).to_dict("list") == tables["ONE"]
    assert read_table("t", sheet="two").to_dict("list") == tables["TWO"]
    assert "Took data set 'TWO'" in noted("t", area="region")[1]


@pytest.mark.parametrize(
    ("codes", "form", "shown"), [([1.0, 2], "N3", ["001", "002"]), (["N", "S"], "A1", ["N", "S"])]
)
@pytest.mark.parametrize("kind", [Kind.AREA, Kind.CATEGORY, Kind.ANY])
def test_padded_and_text_codes_give_their_labels_when_asked(codes, form, shown, kind):
    labels = {"v": dict(zip(codes, ["North", "South"], strict=True))}
    table = pd.DataFrame({"v": codes})
    pyreadstat.write_sav(table, "t", variable_value_labels=labels, variable_format={"v": form})
    assert column("t", "v", kind, value_labels="text") == (["North", "South"], "")
    assert column("t", "v", kind) == (shown, "")


def stata(version, encoding):
    """A file with Łódź in a name, a short and a long string and a label, as `encoding` has it."""
    stored = "Łódź".encode(encoding)
    mark = "Q" * len(stored)
    table = pd.DataFrame({mark: [mark, ""], "story": [mark, ""], "code": [1, 1]})
    long = {"convert_strl": ["story"]} if version > 114 else {}
    table.to_stata(
        "t", write_index=False, version=version, value_labels={"code": {1: mark}}, **long
    )
    Path("t").write_bytes(Path("t").read_bytes().replace(mark.encode(), stored))


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize(
    ("saved", "named", "word"),
    [("utf-8", None, "Łódź"), ("cp1250", "cp1250", "Łódź"), ("iso8859_2", "latin2", "Łódź"),
     ("cp1250", None, "£ódŸ"), ("iso8859_2", "latin-1", "£ód¼")],
)  # fmt: skip
def test_the_encoding_of_stata_text_is_named_or_guessed_aloud(version, saved, named, word):
    stata(version, saved)
    table, notes = noted("t", encoding=named, value_labels="text")
    assert [table.columns[0], *table.iloc[0]] == [word] * 4
    assert table["story"].isna().tolist() == [False, True]
    assert notes.count(f"Windows-1252, which gives '{word}'") == (word == "£ódŸ")


def test_a_transport_file_in_an_older_encoding_is_read():
    pyreadstat.write_xport(pd.DataFrame({"town": ["Qvora"]}), "t")
    Path("t").write_bytes(Path("t").read_bytes().replace(b"Qvora", b"\xc9vora"))
    assert read_table("t", encoding="latin-1")["town"].tolist() == ["Évora"]
    assert "Windows-1252, which gives 'Évora'" in noted("t")[1]


def test_the_vectors_of_r_keep_their_missing_values_however_they_are_saved():
    table = noted(DATA / "classes.rds", value_labels="text")[0]
    expected = {
        "named": ["x", "y"],
        "named_count": [1, 3],
        "named_truth": [1, 0],
        "na_level": ["x", "y"],
        "school": ["none", "higher"],
        "from_integers": [100_000, 7],
        "from_doubles": [100_000, 0.3],
        "sex": ["Man", "Woman"],
    }
    assert table[list(expected)].dropna(how="all").to_dict("list") == expected
    assert table[["sorted", "falling"]].to_numpy().T.tolist() == [[1, 2, 3], [3, 2, 1]]
    assert table["school"].dtype == pd.CategoricalDtype(["none", "primary", "higher"], True)
    assert column(DATA / "classes.rds", "from_doubles", Kind.CATEGORY)[0][::2] == ["1e+05", "0.3"]


@pytest.mark.parametrize(
    ("start", "cause"), [(b"**COMPRESSED** **COMPRESSED**", "CPORT"), (b"ARROW1\0\0", "Feather")]
)
def test_a_format_that_is_not_read_is_named(start, cause):
    Path("t.xpt").write_bytes(start)
    with pytest.raises(db.InputError, match=cause):
        read_table("t.xpt")
