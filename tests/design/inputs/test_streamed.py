import numpy as np
import pandas as pd
import pytest

import design_based as db
import eblup
from design_based.inputs import streamed
from design_based.rows.stored import StoredRows
from tests.incomes import CENSUS, FORMULA, LINE, SAMPLE, SURVEY

ROWS = CENSUS.drop(columns="income").sample(frac=1, random_state=1).reset_index(drop=True)
CELLS = ROWS.assign(N=ROWS.index % 4, x=ROWS["x"] * (ROWS.index % 4))
MODEL = eblup.EmpiricalBest(FORMULA, threshold=LINE, household_size="persons", draws=4)


@pytest.fixture(autouse=True)
def small_batches_and_never_the_whole(monkeypatch):
    monkeypatch.setattr(streamed, "BATCH_ROWS", 700)
    monkeypatch.setattr(StoredRows, "whole", lambda _: pytest.fail("read whole"))


@pytest.fixture
def written(tmp_path):
    def write(rows, **options):
        rows.to_parquet(tmp_path / "census.parquet", **options)
        return tmp_path / "census.parquet"

    return write


def agree(fit, path, rows, **options):
    ours, theirs = (fit(db.Population(data, **{"area": "area"} | options)) for data in (path, rows))
    pd.testing.assert_frame_equal(ours.table, theirs.table, rtol=1e-7)
    assert ours.warnings == theirs.warnings


def nested(population, formula=FORMULA, survey=SURVEY):
    return eblup.NestedError(formula).fit(survey, population, mse=None)


def test_empirical_best_agrees_with_memory(written):
    options = {"regions": "region", "mse": eblup.ParametricBootstrap(16, seed=1)}
    ours, theirs = (
        MODEL.fit_many(SURVEY, db.Population(data, area="area"), ["gap", "gini"], **options)
        for data in (written(ROWS), CENSUS)
    )
    for key in theirs:
        pd.testing.assert_frame_equal(ours[key].table, theirs[key].table, rtol=1e-7)


@pytest.mark.parametrize(
    "layout", [{"row_group_size": 50}, {"partition_cols": ["area"]}, {"partition_cols": ["kind"]}]
)
def test_any_layout_of_the_files_agrees(written, layout):
    agree(nested, written(ROWS, **layout), ROWS)


def test_sizes_totals_and_rows_without_units(written):
    agree(nested, written(CELLS), CELLS, size="N", totals="x")
    with pytest.raises(db.InputError, match=r"mean of 'I\(x \*\* 2\)' cannot be had"):
        nested(db.Population(written(CELLS), area="area", size="N"), "income ~ I(x^2)")


def test_a_covariate_that_varies_only_between_batches_is_not_area_level(written):
    sample = SAMPLE.assign(z=SAMPLE["area"] % 5 + 1.0)
    rows = ROWS.assign(N=2, z=ROWS["area"] % 5 + 1.0)

    def fit(population):
        return nested(population, "log(income) ~ x + log(z)", db.Survey(sample, area="area"))

    agree(fit, written(rows), rows, size="N")
    varied = written(rows.assign(z=rows["z"] + (rows.index // 700 == 1)))
    with pytest.raises(db.InputError, match="cannot be had from means"):
        fit(db.Population(varied, area="area", size="N"))


def test_labels_keep_their_zeros_and_may_be_several_columns(written):
    rows, sample = (t.assign(area=t["area"].map("{:02}".format)) for t in (ROWS, SAMPLE))
    survey = db.Survey(sample, area=["area", "kind"])
    path = written(rows, partition_cols=["area"])
    agree(lambda p: nested(p, "income ~ x", survey), path, rows, area=["area", "kind"])


def test_files_may_differ_in_how_they_store_a_column(tmp_path):
    rows = ROWS.assign(x=np.where(ROWS.index < 900, ROWS["x"].round(), ROWS["x"]))
    rows[:900].astype({"x": "int8", "kind": "category"}).to_parquet(tmp_path / "a.parquet")
    rows[900:][rows.columns[::-1]].to_parquet(tmp_path / "b.parquet", index=True)
    rows[:0].to_parquet(tmp_path / "c.parquet")
    (tmp_path / "_SUCCESS").touch()
    agree(nested, str(tmp_path), rows)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("area", np.nan, r"'area' of the population is missing in 1 row \(row 1501\)"),
        ("x", np.inf, r"'x' of the population is infinite in 1 row \(row 1501\)"),
        ("kind", "guest", "'kind' value in the population but not in the sample: 'guest'"),
        ("persons", 0, "'persons' of the population is not positive"),
    ],
)
def test_a_fault_in_a_late_batch_is_found(written, column, value, message):
    path = written(ROWS.assign(**{column: ROWS[column].mask(ROWS.index == 1500, value)}))
    with pytest.raises(db.InputError, match=message):
        MODEL.fit(SURVEY, db.Population(path, area="area"), mse=None)


def test_an_area_without_units_and_a_missing_column_are_refused(written):
    path = written(ROWS.assign(N=ROWS["area"]))
    with pytest.raises(db.InputError, match="size is 0 in areas 0"):
        db.Population(path, area="area", size="N")
    with pytest.raises(db.InputError, match="no column 'Area'.*Did you mean 'area'"):
        db.Population(path, area="Area")


def test_a_file_that_has_changed_is_refused(written):
    population = db.Population(written(ROWS), area="area")
    written(ROWS[:1000])
    with pytest.raises(db.InputError, match="has changed"):
        nested(population)


def test_what_is_not_one_parquet_table_is_refused(tmp_path):
    def refused(path, message):
        with pytest.raises(db.InputError, match=message):
            db.Population(path, area="area")

    refused(tmp_path, "holds no files")
    refused(tmp_path / "a.parquet", "does not exist")
    ROWS[:0].to_parquet(tmp_path / "a.parquet")
    refused(tmp_path, "no rows")
    ROWS.to_parquet(tmp_path / "a.parquet")
    ROWS.drop(columns="x").to_parquet(tmp_path / "b.parquet")
    refused(tmp_path, "b.parquet differs from .*a.parquet in having the columns 'x'")
    ROWS.astype({"area": str}).to_parquet(tmp_path / "b.parquet")
    refused(tmp_path, "in the type of a column")
    (tmp_path / "b.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:-100])
    refused(tmp_path, "b.parquet as Parquet")
    ROWS.to_csv(tmp_path / "census.csv")
    refused(tmp_path / "census.csv", "read_table")


@pytest.mark.parametrize("values", [[True, False], [0.0, -0.5, 2.0, 1e-7], ["1.1", "1.10"]])
def test_folders_may_be_named_by_truth_values_and_fractions(written, values):
    rows, sample = (t.assign(z=np.resize(values, len(t))) for t in (ROWS, SAMPLE))
    survey, path = db.Survey(sample, area="area"), written(rows, partition_cols=["z"])
    agree(lambda p: nested(p, "income ~ x + z", survey), path, rows)
