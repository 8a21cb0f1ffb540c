"""Frames of every library and storage give the same result, and are never changed."""

import dataclasses
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import design_based as db
from design_based.frames import frame_of, integer_index, names_of
from tests.design.cases import assert_same
from tests.synthetic import (
    CENSUS,
    POPULATION,
    SAMPLE,
    fit_quietly,
    survey_of,
    with_missing_outcomes,
)

ESTIMATOR = db.Composite(db.Direct("y"), db.Synthetic("y", "sex", "z", pool="strata"), 0.5)
GAPPY = with_missing_outcomes(SAMPLE)
TEXT = ["area", "sex"]
CONVERSIONS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda t: t.astype(object),
    "categorical": lambda t: t.astype(dict.fromkeys([*TEXT, "stratum", "psu", "y"], "category")),
    "unused categories": lambda t: t.astype({"area": pd.CategoricalDtype(list("abcdefgh"))}),
    "repeated index": lambda t: t.set_axis([0] * len(t)),
    "polars": pl.from_pandas,
    "polars lazy": lambda t: pl.from_pandas(t).lazy(),
    "polars categorical": lambda t: pl.from_pandas(t[::-1]).cast(
        dict.fromkeys(TEXT, pl.Categorical)
    ),
    "arrow": pa.Table.from_pandas,
    "arrow dictionary": lambda t: pa.Table.from_pandas(t[::-1].drop(columns="area")).append_column(
        "area", pa.array(t["area"][::-1].tolist()).dictionary_encode()
    ),
}


@pytest.mark.parametrize("name", CONVERSIONS)
def test_any_frame_gives_the_same(name):
    survey = survey_of(CONVERSIONS[name](GAPPY), fpc="psus")
    population = db.Population(CONVERSIONS[name](CENSUS), area="area")
    expected = fit_quietly(ESTIMATOR, survey_of(GAPPY, fpc="psus"), POPULATION)
    assert_same(fit_quietly(ESTIMATOR, survey, population), expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.astype({"y": "boolean"}),
        lambda t: t.astype({"y": "boolean"}).astype({"y": "bool[pyarrow]"}),
        lambda t: t.astype({"y": "Int8"}),
        lambda t: t.astype({"y": "float32"}),
        lambda t: t.assign(y=[None if np.isnan(y) else bool(y) for y in t["y"]]),
        lambda t: t.assign(y=[None if np.isnan(y) else Decimal(y) for y in t["y"]]),
        lambda t: pl.from_pandas(t).cast({"y": pl.Boolean}),
    ],
)
def test_an_outcome_of_any_type_is_read_as_zero_and_one(convert):
    sample = GAPPY.assign(y=GAPPY["poor"].where(GAPPY["y"].notna()))
    expected = fit_quietly(db.Direct("y"), survey_of(sample))
    assert_same(fit_quietly(db.Direct("y"), survey_of(convert(sample))), expected)


@pytest.mark.parametrize("name", ["is.poor", "is poor", "pobreza_año", "poor (%)"])
def test_a_boolean_outcome_with_an_unusual_name(name):
    survey = survey_of(SAMPLE.assign(**{name: SAMPLE["poor"] == 1}))
    assert_same(db.Direct(name).fit(survey), db.Direct("poor").fit(survey))


def test_the_users_frames_are_not_changed_and_later_changes_do_not_reach_a_fit():
    sample, census = SAMPLE.copy(), CENSUS.assign(N=2, z=2 * CENSUS["z"])
    survey, population = survey_of(sample), db.Population(census, area="area", size="N", totals="z")
    before = ESTIMATOR.fit(survey, population)
    pd.testing.assert_frame_equal(sample, SAMPLE)
    pd.testing.assert_frame_equal(census, CENSUS.assign(N=2, z=2 * CENSUS["z"]))
    sample.loc[:, ["y", "w", "z"]] = 1.0
    census.loc[:, "N"] = 9
    census.loc[:, "sex"] = "f"
    assert_same(ESTIMATOR.fit(survey, population), before)


@pytest.mark.parametrize(
    ("thing", "field"), [(survey_of(SAMPLE), "area"), (POPULATION, "size"), (ESTIMATOR, "k")]
)
def test_inputs_and_estimators_are_frozen(thing, field):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(thing, field, 2)


def test_inputs_and_estimators_can_be_pickled():
    inputs = (survey_of(SAMPLE), POPULATION)
    expected = ESTIMATOR.fit(*inputs)
    estimator, copies = pickle.loads(pickle.dumps((ESTIMATOR, inputs)))
    assert_same(estimator.fit(*copies), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("sample.csv", "data frame for the sample, not a str"),
        (SAMPLE[:0], "no rows in the sample"),
        (SAMPLE.set_index("area"), "call .reset_index"),
        (SAMPLE.rename(columns={"area": "Area"}), "Did you mean 'Area'"),
        (SAMPLE.rename(columns={"z": "w"}), "Several columns of the sample are called 'w'"),
        (SAMPLE.assign(w="1,5"), "'w' of the sample must hold numbers, but holds '1,5'"),
        (SAMPLE.assign(y=SAMPLE["sex"]), "'y' of the sample must hold numbers"),
    ],
)
def test_a_frame_that_cannot_be_read(data, message):
    with pytest.raises(db.InputError, match=message):
        db.Direct("y").fit(survey_of(data))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([3, 1]),
        pd.Index([0.5, 1.5]),
        pd.Index(["a", "b"]),
        pd.Index(["a", 1]),
        pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
        pd.to_datetime(["2020", "2021"]),
        pd.to_datetime(["2020", "2021"], utc=True),
        pd.period_range("2020", periods=2, freq="Q"),
        pd.CategoricalIndex(["b", "a"]),
        np.array(["a", "b"]),
        np.array(["a", "b"], dtype=object),
    ],
)
def test_a_table_from_blocks_is_the_one_that_pandas_makes(labels):
    columns = {"area": labels, "n": np.arange(2), "y": np.ones(2), "own": np.ones(2, dtype=bool)}
    table = frame_of(columns)
    pd.testing.assert_frame_equal(table, pd.DataFrame(columns))
    first = labels[0]
    table.iloc[0] = table.iloc[1]
    assert (labels[0], columns["n"][0]) == (first, 0)


@pytest.mark.parametrize("names", [["a", "b"], ["a", 2020], [1, 2], [("a", 1), ("a", 2)]])
def test_the_short_ways_to_labels_give_what_pandas_does(names):
    assert names_of(pd.DataFrame([[1, 2]], columns=names)) == tuple(names)
    assert names_of(pd.DataFrame([[1, 2]], columns=pd.Index(names))) == tuple(names)
    codes = np.array([3, 7], dtype=np.int32)
    pd.testing.assert_index_equal(integer_index(codes), pd.Index(codes), exact=True)
