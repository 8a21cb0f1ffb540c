"""Aggregation and benchmarking."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests import problems
from tests.assessment.regions_study import area_level, measure
from tests.design.cases import sizes, tiny
from tests.synthetic import fit_quietly, flagged

METHODS = ["ratio", "difference", "mse"]
TABLE = problems.area_table()
REGION, SIZE = TABLE["g"], TABLE["N"]
MEANS = problems.fit_areas(TABLE, "y ~ x", "moments")
TOTALS = problems.fit_areas(TABLE, "y ~ x", "moments", target="total", size="N")
FIGURES = TOTALS.table["estimate"].groupby(REGION).sum() * [1.03, 0.98, 1.01]
REGION_SIZE = SIZE.groupby(REGION).sum()
SURVEY = tiny("aaaabbbbccc", [1, 0, 0, 1, 1, 1, 1, 0, 0, 1, 0])
POPULATION = sizes(a=40, b=20, c=3)


def test_regions_have_the_mse_of_the_full_covariance_matrix():
    loadings, members = TOTALS._shared_error["loadings"], pd.get_dummies(REGION).to_numpy(float)
    covariance = loadings @ loadings.T
    dense = replace(TOTALS, _shared_error={"covariance": covariance.copy()})
    np.fill_diagonal(covariance, TOTALS.table["mse"])
    for result in (TOTALS, dense):
        table = eblup.aggregate(result, REGION).table
        assert table["area"].tolist() == list("abc")
        assert_allclose(table["estimate"], TOTALS.table["estimate"] @ members)
        assert_allclose(table["mse"], np.diag(members.T @ covariance @ members))
    assert_allclose(eblup.aggregate(TOTALS, None).table["mse"], covariance.sum())


def test_the_whole_of_a_balanced_model_is_as_good_as_the_plain_mean():
    table = TABLE.dropna().assign(v=2.0, N=1)
    result = problems.fit_areas(table, "y ~ 1", "moments", target="total", size="N")
    whole = eblup.aggregate(result, None).table
    assert_allclose(whole["estimate"], table["y"].sum())
    assert_allclose(whole["mse"], 2.0 * len(table) + 2 * result.table["g3"].sum())


def test_means_are_weighted_by_size_and_matched_by_label():
    shuffled = {str(area): region for area, region in REGION[::-1].items()}
    means = eblup.aggregate(MEANS, shuffled, sizes=SIZE.sample(frac=1, random_state=0)).table
    totals, columns = eblup.aggregate(TOTALS, REGION).table, ["estimate", "se", "lower", "upper"]
    assert_allclose(means[columns] * REGION_SIZE.to_numpy()[:, None], totals[columns])


def test_labels_of_several_parts():
    model = eblup.FayHerriot("y ~ x", "moments")
    result = model.fit_areas(TABLE, area=["g", "area"], variance="v", size="N", target="total")
    regions = TABLE.assign(region=REGION).set_index(["g", "area"])["region"]
    moved = eblup.benchmark(result, FIGURES, regions=regions)
    assert_allclose(eblup.aggregate(moved, regions.to_dict()).table["estimate"], FIGURES)


def test_an_area_alone_keeps_its_mse_even_below_the_shared_part():
    for result in (TOTALS, replace(TOTALS, table=TOTALS.table.assign(mse=1.0))):
        assert_allclose(eblup.aggregate(result, TABLE["area"]).table["mse"], result.table["mse"])


def test_an_area_without_an_mse_leaves_its_region_without_one():
    table = TOTALS.table.assign(mse=TOTALS.table["mse"].mask(TABLE["area"] == 1))
    with pytest.warns(db.EstimationWarning, match="Areas 1 have no estimate or no MSE"):
        result = eblup.aggregate(replace(TOTALS, table=table), REGION)
    assert result.table["mse"].isna().tolist() == [False, True, False]
    assert flagged(result, "incomplete") == ["b"]


@pytest.mark.parametrize("mse", [db.Jackknife(), db.DesignMse(db.Jackknife())])
def test_independence_is_never_assumed(mse):
    sample, census = problems.units()
    inputs = db.Survey(sample, area="area"), db.Population(census, area="area")
    for estimator in (db.Synthetic("y"), eblup.NestedError("y ~ x", "moments")):
        with pytest.raises(db.InputError, match=r"Aggregated\(estimator, regions\)"):
            eblup.aggregate(fit_quietly(estimator, *inputs, target="total", mse=mse), None)
    with pytest.raises(db.InputError, match="model's own areas"):
        eblup.aggregate(eblup.aggregate(TOTALS, REGION), None)


def test_a_result_remembers_its_sizes_unless_it_is_a_ratio():
    whole = eblup.aggregate(db.Direct("y").fit(SURVEY, POPULATION, mse=None), None).table
    assert_allclose(whole[["n", "estimate", "mse"]], [[11, (20 + 15 + 1) / 63, np.nan]])
    rate = db.Ratio(db.Direct("y"), db.Synthetic("y")).fit(SURVEY, POPULATION, mse=None)
    with pytest.raises(db.InputError, match="its denominators"):
        eblup.benchmark(rate, 1.0)


@pytest.mark.parametrize("method", METHODS)
def test_benchmarked_areas_add_up(method, tmp_path):
    moved = eblup.benchmark(TOTALS, FIGURES[::-1], regions=REGION, sizes=SIZE, method=method)
    table, old = moved.table, TOTALS.table
    shift = table["estimate"] - old["estimate"]
    pull = {"ratio": old["estimate"], "difference": SIZE, "mse": old["mse"]}[method]
    assert_allclose(shift / pull, (shift / pull).groupby(REGION).transform("first"))
    assert_allclose(table["mse"], old["mse"] + shift**2)
    assert_allclose(table["cv"], np.sqrt(table["mse"]) / table["estimate"])
    for limit in ("lower", "upper"):
        reach = (old[limit] - old["estimate"]) / old["se"]
        assert_allclose(table[limit], table["estimate"] + reach * table["se"])
    assert table["unbenchmarked"].equals(old["estimate"])
    assert table["flag"].tolist() == old["flag"].tolist()
    assert type(moved) is eblup.ModelEstimates

    eblup.save(moved, tmp_path / "moved.eblup")
    regions = eblup.aggregate(eblup.load(tmp_path / "moved.eblup"), REGION).table
    before = eblup.aggregate(TOTALS, REGION).table
    assert_allclose(regions["estimate"], FIGURES)
    assert_allclose(regions["mse"], before["mse"] + (before["estimate"] - FIGURES.to_numpy()) ** 2)

    means = eblup.benchmark(MEANS, FIGURES / REGION_SIZE, regions=REGION, sizes=SIZE, method=method)
    assert_allclose(means.table["estimate"] * SIZE, table["estimate"])
    assert_allclose(eblup.aggregate(means, REGION).table["estimate"], FIGURES / REGION_SIZE)


@pytest.mark.parametrize("method", METHODS)
def test_exact_areas_stay_and_intervals_keep_their_shape(method):
    result = db.Direct("y").fit(SURVEY, POPULATION)
    old, table = result.table, eblup.benchmark(result, 0.6, method=method).table
    assert table["estimate"] @ [40, 20, 3] == pytest.approx(0.6 * 63)
    assert table[old.columns].iloc[2].equals(old.iloc[2])
    assert table["lower"].between(0, table["estimate"]).all()
    assert table["upper"].between(table["estimate"], 1).all()
    nudged = eblup.benchmark(result, 36 / 63 + 1e-9, method=method).table
    assert_allclose(nudged[["lower", "upper"]], old[["lower", "upper"]], rtol=1e-6)


def test_impossible_values_are_flagged():
    result = db.Direct("y").fit(SURVEY, POPULATION)
    with pytest.warns(db.EstimationWarning, match="outside 0 to 1"):
        assert flagged(eblup.benchmark(result, 0.85), "out_of_range") == ["b"]
    with pytest.warns(db.EstimationWarning, match="negative"):
        assert flagged(eblup.benchmark(result, 0.05, method="difference"), "negative") == ["a"]


def test_a_large_gap_is_warned_about():
    with pytest.warns(db.EstimationWarning, match="figure for 'b' is") as caught:
        moved = eblup.benchmark(TOTALS, FIGURES * [1, 1.5, 1], regions=REGION)
    assert moved.warnings == (str(caught[0].message),)


@pytest.mark.parametrize(
    ("result", "totals", "options", "message"),
    [
        (MEANS, FIGURES, {"sizes": SIZE}, "holds area means"),
        (TOTALS, FIGURES / REGION_SIZE, {}, "holds area totals"),
        (TOTALS, FIGURES / 1000, {}, "same units"),
        (MEANS, FIGURES / REGION_SIZE, {}, "Pass sizes="),
        (MEANS, FIGURES, {"sizes": SIZE * 0}, "not positive"),
        (TOTALS, 1e5, {}, "a figure for each region"),
        (TOTALS, FIGURES, {"regions": None}, "must be one number"),
        (TOTALS, FIGURES[1:], {}, "not in totals: 'a'"),
        (TOTALS, {**FIGURES, "d": 1.0}, {}, "'d', which are not among"),
        (TOTALS, {**FIGURES, "b": np.nan}, {}, "totals is missing for region 'b'"),
        (TOTALS, {**FIGURES, "b": "many"}, {}, "must hold numbers"),
        (TOTALS, FIGURES, {"regions": REGION[1:]}, "not in regions: 0"),
        (TOTALS, FIGURES, {"regions": {**REGION, "3": "a"}}, "3 more than once"),
        (TOTALS, FIGURES, {"regions": {**REGION, 3: None}}, "missing in 1 row .area 3"),
        (TOTALS, FIGURES, {"regions": "g"}, "dict or a pandas Series"),
        (TOTALS, FIGURES, {"method": "rato"}, "Did you mean 'ratio'"),
        (TOTALS.table, FIGURES, {}, "result of a fit"),
        (replace(TOTALS, table=TOTALS.table[::-1]), FIGURES, {}, "sorted, removed"),
        (eblup.benchmark(TOTALS, FIGURES.sum()), FIGURES, {}, "already benchmarked"),
    ],
)
def test_bad_options_are_refused(result, totals, options, message):
    with pytest.raises(db.InputError, match=message):
        eblup.benchmark(result, totals, **{"regions": REGION} | options)


@pytest.mark.parametrize(
    ("y", "population", "figure", "method", "message"),
    [
        ([1, 2, 3, 4], sizes(a=9, b=9, c=9), 2.5, "ratio", "'c' have no estimate"),
        ([1, 2, 3, 4], sizes(a=2, b=2), 2.6, "ratio", "No area can move"),
        ([1, 2, -3, -4], sizes(a=9, b=9), -1.1, "ratio", "positive and negative"),
        ([1, 2, 30, 40], sizes(a=3, b=2), 13, "ratio", "turn the sign"),
        ([1, 1, 3, 4], sizes(a=9, b=9), 2.3, "mse", "needs every area's MSE"),
        ([1, 0, 0, 1], sizes(a=3, b=3), 1.2, "ratio", "a percentage"),
        ([1, 9, 1, 9], sizes(a=50, b=50), 500, "ratio", "not a total"),
    ],
)
def test_what_cannot_be_benchmarked_is_refused(y, population, figure, method, message):
    result = fit_quietly(db.Direct("y"), tiny("aabb", y), population)
    with pytest.raises(db.InputError, match=message):
        eblup.benchmark(result, figure, method=method)


def test_the_mses_agree_with_simulated_errors():
    ratio = measure(area_level(100, methods=["ratio"], exact=False))["ratio"]
    # Three standard errors of the simulation, with 4,000 areas, 400 regions and 100 wholes.
    assert ratio["survey figures, ratio"] == pytest.approx(1, abs=0.12)
    assert ratio["survey figures, regions"] == pytest.approx(1, abs=0.21)
    assert ratio["Fay-Herriot, regions"] == pytest.approx(1, abs=0.21)
    # Half of the whole's MSE is the covariance between areas, so its log is 5 standard errors away.
    assert np.log(ratio["Fay-Herriot, whole"]) == pytest.approx(0, abs=0.42)
    assert np.log(ratio["Fay-Herriot, whole, as if independent"]) < -0.42
