"""A Parquet file means the same whether it is streamed or read whole."""

import json

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import design_based as db
import eblup
from design_based.inputs import streamed

SCHOOL = pd.CategoricalDtype(["none", "primary", "secondary", "higher"], ordered=True)
TABLE = pd.DataFrame(
    {
        "school": pd.Series(["higher", "none", "none", "secondary"], dtype=SCHOOL),
        "kind": pd.Categorical([30, 10, 20, 10]),
        "quarter": pd.period_range("2024Q1", periods=4, freq="Q"),
        "day": pd.date_range("2024-04-01", periods=4, tz="Europe/Berlin"),
        "N": [5, 6, 7, 8],
    }
).set_axis(pd.RangeIndex(101, 109, 2, name="area"))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(streamed, "BATCH_ROWS", 3)


def stream(path, *names):
    rows = streamed.ParquetRows(path, "the population")
    return pd.concat(batch.frame for batch in rows.batches(names or rows.header.frame.columns))


@pytest.mark.parametrize("read", [stream, eblup.read_table])
def test_what_pandas_keeps_in_the_metadata_is_read(tmp_path, read):
    TABLE.to_parquet(tmp_path / "t", row_group_size=2)
    table = read(tmp_path / "t")
    assert table["area"].tolist() == [101, 103, 105, 107]
    assert (table["school"].dtype, table["school"].tolist()) == (SCHOOL, TABLE["school"].tolist())
    assert table["kind"].cat.codes.tolist() == [2, 0, 1, 0]
    assert table["quarter"].tolist() == ["2024Q1", "2024Q2", "2024Q3", "2024Q4"]
    assert table["day"].tolist() == [f"2024-04-0{day}" for day in (1, 2, 3, 4)]


@pytest.mark.parametrize("group", ["school", "kind", "quarter", "day"])
def test_a_streamed_file_matches_the_frame_that_it_was_saved_from(tmp_path, group):
    TABLE.to_parquet(tmp_path / "t")
    frame = TABLE.reset_index()
    survey = db.Survey(pd.concat([frame] * 2).assign(y=range(8), w=3), area="area", weights="w")
    ours, theirs = (
        db.Synthetic("y", group).fit(survey, db.Population(data, area="area", size="N"), mse=None)
        for data in (tmp_path / "t", frame)
    )
    pd.testing.assert_frame_equal(ours.table, theirs.table)


def test_an_order_that_the_files_do_not_show_is_not_made_up(tmp_path):
    TABLE.to_parquet(tmp_path / "a", use_dictionary=False)
    assert not eblup.read_table(tmp_path / "a")["school"].cat.ordered
    TABLE.to_parquet(tmp_path / "a")
    backwards = TABLE["school"].cat.reorder_categories(SCHOOL.categories[::-1])
    TABLE.assign(school=backwards).to_parquet(tmp_path / "b")
    assert not stream(tmp_path)["school"].cat.ordered


@pytest.mark.parametrize("read", [stream, eblup.read_table])
def test_an_order_of_numbers_is_said_to_be_assumed_and_is_kept_as_text(tmp_path, read):
    table = pd.DataFrame({"grade": pd.Categorical([1, 3, 2], [3, 2, 1], ordered=True)})
    table.to_parquet(tmp_path / "t")
    with pytest.warns(db.EstimationWarning, match="taken to ascend: 1, 2, 3. Save .* as text"):
        assert read(tmp_path / "t")["grade"].cat.codes.tolist() == [0, 2, 1]
    table["grade"].cat.rename_categories(str).to_frame().to_parquet(tmp_path / "t")
    assert (read(tmp_path / "t")["grade"] > "2").tolist() == [True, False, False]


def test_a_column_of_128_bits_spares_the_others(tmp_path):
    wide = pl.Series([1, 2**100], dtype=pl.Int128)
    day = pl.Series(TABLE["day"][:2].dt.tz_convert("Europe/Berlin"))
    pl.DataFrame({"id": wide, "day": day, "ids": [[1], [2]]}).cast(
        {"ids": pl.List(pl.Int128)}
    ).write_parquet(tmp_path / "t")
    with pytest.warns(db.EstimationWarning, match="'ids?' .* left out"):
        assert eblup.read_table(tmp_path / "t").to_dict("list") == {
            "day": ["2024-04-01", "2024-04-02"]
        }
    assert stream(tmp_path / "t", "day")["day"].tolist() == ["2024-04-01", "2024-04-02"]


def add(path, region="north", **more):
    return {"add": {"path": path, "partitionValues": {"region": region}, **more}}


@pytest.fixture
def lake(tmp_path):
    """A Delta Lake table in which each file's one row holds its name. It returns its `commit`."""
    (tmp_path / "_delta_log").mkdir()
    for name in ("old", "kept", "region=north/a b", "region=north/gone", "never committed"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pq.write_table(pa.table({"file": [name]}), tmp_path / name)

    def commit(version, *actions):
        lines = "".join(json.dumps(action) + "\n" for action in actions)
        (tmp_path / "_delta_log" / f"{version:020}.json").write_text(lines)

    commit(0, add("old"), add("kept", None), add("region=north/gone"))
    removed = ({"remove": {"path": name}} for name in ("old", "region=north/gone"))
    commit(1, add("region=north/a%20b"), *removed)
    return commit


def test_a_delta_lake_gives_only_its_current_files(tmp_path, lake):
    table = stream(tmp_path).fillna("missing")
    assert table.to_numpy().tolist() == [["kept", "missing"], ["region=north/a b", "north"]]
    assert stream(tmp_path / "region=north")["file"].tolist() == ["region=north/a b"]
    rows = streamed.ParquetRows(tmp_path, "the population")
    lake(2, {"remove": {"path": "kept"}})
    with pytest.raises(db.InputError, match="has changed"):
        next(rows.batches(["file"]))


def test_a_checkpoint_stands_for_the_commits_before_it(tmp_path, lake):
    log = tmp_path / "_delta_log"
    (log / f"{0:020}.json").unlink()
    with pytest.raises(db.InputError, match="lacks version 0"):
        stream(tmp_path)
    kind = pa.struct({"path": pa.string(), "partitionValues": pa.map_(pa.string(), pa.string())})
    added = pa.array([{"path": "kept", "partitionValues": [("region", "south")]}, None], kind)
    pq.write_table(pa.table({"add": added}), log / f"{0:020}.checkpoint.parquet")
    assert stream(tmp_path)["region"].tolist() == ["south", "north"]


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (add("old", deletionVector={"pathOrInlineDv": "x"}), "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"protocol": {"readerFeatures": ["catalogManaged"]}}, "'catalogManaged'"),
        (add("../other/file"), "other folders"),
        ({"add": {}}, "damaged"),
    ],
)
def test_a_delta_lake_that_would_be_misread_is_refused(tmp_path, lake, action, cause):
    lake(2, action)
    with pytest.raises(db.InputError, match=cause):
        stream(tmp_path)


@pytest.mark.parametrize(
    ("mark", "name"),
    [(".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_other_tables_that_keep_old_rows_are_refused(tmp_path, mark, name):
    for file in (tmp_path / mark, tmp_path / "data" / "a.parquet"):
        file.parent.mkdir()
        TABLE.to_parquet(file)
    for path in (tmp_path, tmp_path / "data"):
        with pytest.raises(db.InputError, match=name):
            stream(path)


def test_odd_columns_that_are_not_used_do_no_harm(tmp_path):
    nowhere = pa.array([0], pa.timestamp("s", "No/Where"))
    table = pa.table([[7], [1], [2], nowhere], ["area", "x", "x", "t"], metadata={"pandas": "{"})
    pq.write_table(table, tmp_path / "t")
    assert stream(tmp_path / "t", "area")["area"].tolist() == [7]
    pq.write_table(table.select(["area", "t"]), tmp_path / "t")
    with pytest.warns(db.EstimationWarning, match="'t' .* left out"):
        assert eblup.read_table(tmp_path / "t").to_dict("list") == {"area": [7]}
