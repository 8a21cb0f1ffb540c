"""Choosing subgroups by a regression tree."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db

RNG = np.random.default_rng(0)
CENSUS = pd.DataFrame({"area": RNG.integers(4, size=6000), "age": RNG.integers(15, 80, 6000)})
CENSUS["sex"], CENSUS["idle"] = RNG.choice(["f", "m"], 6000), RNG.choice(list("abcde"), 6000)
CENSUS["band"] = pd.cut(CENSUS["age"], [14, 19, 40, 64, 99], labels=["15", "20", "41", "65"])
WORKING = CENSUS["age"].between(20, 64)
CENSUS["y"] = 1 * (RNG.random(6000) < 0.1 + WORKING * (0.4 + 0.35 * (CENSUS["sex"] == "m")))


def between(frame, labels):
    return frame["y"].groupby(labels, observed=True).transform("mean").var() / frame["y"].var()


def test_it_finds_the_groups_that_made_the_data():
    groups = db.choose_subgroups(CENSUS, "y", ["age", "sex", "idle"])
    assert groups.table["group"].tolist() == [
        "age <= 19",
        "19 < age <= 64 and sex = f",
        "19 < age <= 64 and sex = m",
        "age > 64",
    ]
    labels = groups.label(CENSUS)
    assert groups.explained == pytest.approx(between(CENSUS, labels))
    assert_allclose(groups.table["mean"], CENSUS["y"].groupby(labels, observed=True).mean())
    assert_allclose(groups.table["share"], labels.value_counts(normalize=True, sort=False))


def test_only_free_categories_put_the_young_with_the_old():
    free = CENSUS.assign(band=CENSUS["band"].cat.as_unordered())
    assert db.choose_subgroups(free, "y", "band").table["group"][0] == "band = 15 or 65"
    assert db.choose_subgroups(CENSUS, "y", "band").table["group"][0] == "band = 15"


def test_a_split_is_the_best_of_all_there_are():
    subsets = (one for k in (1, 2) for one in combinations("abcde", k))
    best = max(between(CENSUS, CENSUS["idle"].isin(one)) for one in subsets)
    found = db.choose_subgroups(CENSUS, "y", "idle", most=2, least_gain=0)
    assert found.explained == pytest.approx(best)


def test_a_weight_counts_as_so_many_rows():
    rows = CENSUS.assign(w=CENSUS.index % 3)
    weighted = db.choose_subgroups(rows, "y", ["age", "sex"], weights="w")
    repeated = db.choose_subgroups(rows.loc[rows.index.repeat(rows["w"])], "y", ["age", "sex"])
    pd.testing.assert_frame_equal(weighted.table, repeated.table)


def test_the_limits_stop_the_tree():
    assert db.choose_subgroups(CENSUS, "y", "age", least_share=0.2).table["share"].min() >= 0.2
    none = db.choose_subgroups(CENSUS, "y", "idle")
    assert (none.explained, none.label(CENSUS[:2]).tolist()) == (0, ["all", "all"])


def test_a_combination_that_was_not_seen_gets_a_group():
    seen = pd.DataFrame({"a": list("xxxxyy"), "b": list("ppqprr"), "y": [0, 0, 1, 0, 9, 9]})
    groups = db.choose_subgroups(seen, "y", ["a", "b"])
    assert groups.label(pd.DataFrame({"a": ["x"], "b": "r"}))[0] == "a = x and b = p or r"
    with pytest.raises(db.InputError, match="1 'b' value in the table but not in the data.*'s'"):
        groups.label(pd.DataFrame({"a": ["x"], "b": "s"}))


def test_the_groups_serve_an_estimator():
    label = db.choose_subgroups(CENSUS, "y", ["age", "sex"]).label
    survey = db.Survey(CENSUS[::5].assign(group=label), area="area")
    population = db.Population(CENSUS.assign(group=label), area="area")
    plain, grouped = (db.PostStratified("y", g).fit(survey, population) for g in (None, "group"))
    assert grouped.table["mse"].sum() < 0.75 * plain.table["mse"].sum()


def test_a_missing_outcome_is_left_out():
    with pytest.warns(db.EstimationWarning, match="Left out 3,000 units"):
        found = db.choose_subgroups(CENSUS.assign(y=CENSUS["y"][::2]), "y", "sex")
    pd.testing.assert_frame_equal(found.table, db.choose_subgroups(CENSUS[::2], "y", "sex").table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": []}, "columns to split on"),
        ({"by": "Sex"}, "Did you mean 'sex'"),
        ({"most": 0}, "most must be"),
        ({"least_gain": 2}, "least_gain must be a share"),
        ({"data": CENSUS.assign(y=1)}, "does not vary"),
        ({"data": CENSUS.assign(age=CENSUS["age"][1:])}, "'age' of the data is missing"),
        ({"data": CENSUS.assign(w=-1), "weights": "w"}, "is negative"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(db.InputError, match=message):
        db.choose_subgroups(**{"data": CENSUS, "y": "y", "by": "age"} | options)
