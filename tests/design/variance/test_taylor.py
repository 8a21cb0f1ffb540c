from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
from design_based.psus import Psus
from design_based.sample import Sample
from design_based.totals import Stack
from design_based.variance import taylor
from tests.design import formulas
from tests.design.cases import OPTIMAL, TYPICAL, assert_same, kind, tiny
from tests.synthetic import (
    CENSUS,
    POPULATION,
    SAMPLE,
    draw_sample,
    fit_quietly,
    survey_of,
    with_lonely_strata,
    with_missing_outcomes,
)

LONELY = with_lonely_strata(SAMPLE)
SAMPLES = {"full": SAMPLE, "missing": with_missing_outcomes(SAMPLE), "lonely": LONELY}
R_SURVEY = pd.read_csv(Path(__file__).with_name("r_survey.csv"), comment="#")
R_CASES = dict(iter(R_SURVEY.groupby(["sample", "lonely_psu", "fpc", "statistic"])))
# Expansion is svytotal, and 'centre' measures its lonely PSUs from their mean where R 4.1 uses 0.
R_CASES = {case: rows for case, rows in R_CASES.items() if case[1::2] != ("centre", "total")}


def variances(estimator, sample, **design):
    result = fit_quietly(estimator, survey_of(sample, **design), POPULATION, target="total")
    return result.table["mse"].to_numpy()


@pytest.mark.parametrize("case", R_CASES, ids=str)
def test_against_r_survey(case):
    sample, lonely_psu, fpc, statistic = case
    survey = survey_of(SAMPLES[sample], lonely_psu=lonely_psu, fpc="psus" if fpc else None)
    estimator = db.Direct("y") if statistic == "mean" else db.Expansion("y")
    table = fit_quietly(estimator, survey, target=statistic).table
    assert table["area"].tolist() == R_CASES[case]["area"].tolist()
    for column in ("estimate", "se"):
        assert_allclose(table[column], R_CASES[case][column], rtol=1e-11)


@pytest.mark.parametrize("estimator", TYPICAL, ids=kind)
def test_designs_against_the_dense_formula(estimator):
    u = formulas.linearised(estimator, SAMPLE, CENSUS)
    with_replacement = formulas.variance(u, SAMPLE)
    fractions = SAMPLE.assign(
        f=SAMPLE.groupby("stratum")["psu"].transform("nunique") / SAMPLE["psus"]
    )
    for design, expected in [
        ({}, with_replacement),
        ({"psu": None}, formulas.variance(u, SAMPLE, psu=None)),
        ({"fpc": 0.25}, 0.75 * with_replacement),
        ({"fpc": 20}, formulas.variance(u, SAMPLE.assign(psus=20), fpc="psus")),
        ({"fpc": "f"}, formulas.variance(u, SAMPLE, fpc="psus")),
    ]:
        assert_allclose(variances(estimator, fractions, **design), expected, rtol=1e-7)


def test_a_simple_random_sample_has_the_textbook_variance():
    survey = db.Survey(SAMPLE.assign(area=1), area="area", fpc=1000)
    row = db.Expansion("y").fit(survey, target="total").table.iloc[0]
    assert row["estimate"] == pytest.approx(1000 * SAMPLE["y"].mean())
    assert row["mse"] == pytest.approx(1000**2 * (1 / len(SAMPLE) - 1 / 1000) * SAMPLE["y"].var())


@pytest.mark.parametrize("fpc", [None, "psus"])
@pytest.mark.parametrize("estimator", TYPICAL, ids=kind)
def test_lonely_psus_against_the_dense_formula(estimator, fpc):
    u = formulas.linearised(estimator, LONELY, CENSUS)
    certainty = formulas.variance(u, LONELY, fpc=fpc)
    pair = LONELY["stratum"].isin([2, 4])
    joined = LONELY.assign(
        stratum=LONELY["stratum"].mask(pair, 2),
        psu=LONELY["psu"] + 100 * LONELY["stratum"],
        psus=LONELY["psus"].mask(pair, 10 + 8),
    )
    # An area's own sample is averaged over the strata that it reaches, a pool over all five.
    reached = LONELY.groupby("area")["stratum"].agg(set)
    own = [len(strata) / len(strata - {2, 4}) for strata in reached]
    inflation = 5 / 3 if isinstance(estimator, db.Synthetic) else np.array([*own, 5 / 3])
    for choice, expected in {
        "certainty": certainty,
        "centre": formulas.variance(u, LONELY, fpc=fpc, centre=True),
        "average": certainty * inflation,
        "collapse": formulas.variance(u, joined, fpc=fpc),
    }.items():
        mse = variances(estimator, LONELY, fpc=fpc, lonely_psu=choice)
        assert_allclose(mse, expected, rtol=1e-7, err_msg=choice)


@pytest.mark.parametrize(
    ("lonely", "joined"),
    [
        ([2], {2: 3}),
        ([5], {5: 4}),
        ([1, 3, 5], {3: 1, 5: 1}),
        ([1, 2, 4, 5], {2: 1, 5: 4}),
    ],
)
def test_which_strata_are_collapsed(lonely, joined):
    sample = with_lonely_strata(SAMPLE, lonely)
    by_hand = sample.assign(psu=sample["psu"] + 100 * sample["stratum"])
    assert_same(
        db.Synthetic("y").fit(survey_of(sample, lonely_psu="collapse"), POPULATION),
        db.Synthetic("y").fit(survey_of(by_hand.replace({"stratum": joined})), POPULATION),
    )


def test_a_lonely_psu_is_refused_only_when_a_variance_is_wanted():
    with pytest.raises(db.InputError, match="Strata 2, 4 .*certainty.*centre.*average.*collapse"):
        db.Direct("y").fit(survey_of(LONELY))
    assert db.Direct("y").fit(survey_of(LONELY), mse=None).table["estimate"].notna().all()


def test_a_stratum_taken_whole_is_not_lonely():
    sample = LONELY.assign(psus=LONELY["psus"].mask(LONELY["stratum"].isin([2, 4]), 1))
    assert_allclose(
        variances(db.Direct("y"), sample, fpc="psus"),
        variances(db.Direct("y"), LONELY, fpc="psus", lonely_psu="certainty"),
    )


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (tiny("ab", [1, 2], psu=1), "only one PSU, so no design variance"),
        (survey_of(with_lonely_strata(SAMPLE, range(6)), lonely_psu="average"), "to average"),
        (
            survey_of(
                LONELY[LONELY["stratum"] <= 2].replace({"psus": {12: 5}}),
                fpc="psus",
                lonely_psu="collapse",
            ),
            "Stratum 2 .* none to join it to",
        ),
    ],
)
def test_designs_without_a_variance_are_refused(survey, message):
    with pytest.raises(db.InputError, match=message):
        db.Direct("y").fit(survey)


@pytest.mark.parametrize("lonely_psu", ["centre", "average"])
@pytest.mark.parametrize("estimator", TYPICAL, ids=kind)
def test_the_path_for_large_problems_gives_the_same(estimator, lonely_psu, monkeypatch):
    survey = survey_of(LONELY, fpc="psus", lonely_psu=lonely_psu)
    small = fit_quietly(estimator, survey, POPULATION)
    monkeypatch.setattr(taylor, "_MOST_PRODUCTS", 0)
    assert_same(fit_quietly(estimator, survey, POPULATION), small)


@pytest.mark.parametrize("lonely_psu", ["centre", "average"])
def test_the_path_for_large_problems_gives_the_same_after_calibration(lonely_psu, monkeypatch):
    survey = survey_of(LONELY, fpc="psus", lonely_psu=lonely_psu)
    survey = survey.calibrate("~ age", POPULATION).calibrate("~ sex + z", POPULATION)
    estimators = db.Direct("y"), db.Synthetic("y", "sex"), db.Synthetic("z", "sex")
    small = [fit_quietly(estimator, survey, POPULATION) for estimator in estimators]
    monkeypatch.setattr(taylor, "_MOST_PRODUCTS", 0)
    for estimator, expected in zip(estimators, small, strict=True):
        assert_same(fit_quietly(estimator, survey, POPULATION), expected)


def test_the_path_for_large_problems_takes_no_rounding_error_for_a_variance(monkeypatch):
    monkeypatch.setattr(taylor, "_MOST_PRODUCTS", 0)
    result = fit_quietly(db.Synthetic("y", "sex"), survey_of(SAMPLE.assign(y=0.7)), POPULATION)
    assert result.table["mse"].isna().all()


def stack_of(samples, lonely_psu):
    """A census read as a sample, and samples of its rows laid end to end."""
    rows = pd.concat([sample.assign(member=i) for i, sample in enumerate(samples)])
    rows = rows.assign(h=rows.groupby(["member", "stratum"]).ngroup())
    psu = rows.groupby(["h", "psu"]).ngroup().to_numpy()
    strata = rows.groupby("h")
    design = Psus(
        psu,
        rows["h"].groupby(psu).first().to_numpy(),
        (strata["psu"].nunique() / strata["psus"].first()).to_numpy(),
        pd.RangeIndex(len(strata)),
        lonely_psu,
    )
    unit = pd.Index(CENSUS["y"]).get_indexer(rows["y"])
    member, weights = rows["member"].to_numpy(), rows["w"].to_numpy()
    stack = Stack(len(samples), unit, member, weights, np.ones(len(rows)), lambda: design)
    return Sample(survey_of(CENSUS, weights=None), POPULATION), stack


@pytest.fixture(scope="module")
def samples():
    return [LONELY, draw_sample(CENSUS, 7, 2), with_lonely_strata(draw_sample(CENSUS, 8), [1])]


@pytest.mark.parametrize(("lonely_psu", "most_products"), [("average", np.inf), ("centre", 0)])
@pytest.mark.parametrize("estimator", [*TYPICAL, OPTIMAL], ids=kind)
def test_a_stack_equals_its_single_fits(estimator, lonely_psu, most_products, samples, monkeypatch):
    surveys = [survey_of(sample, fpc="psus", lonely_psu=lonely_psu) for sample in samples]
    singles = [fit_quietly(estimator, survey, POPULATION).table for survey in surveys]
    monkeypatch.setattr(taylor, "_MOST_PRODUCTS", most_products)
    census, stack = stack_of(samples, lonely_psu)
    plan = estimator.plan(census, "mean")
    evaluation, error = plan(stack), taylor.Taylor().error(census, plan, stack)
    estimates = np.where(evaluation.withheld, np.nan, evaluation.estimate)
    assert_allclose(estimates, [table["estimate"] for table in singles], rtol=1e-11)
    assert_allclose(error.mse, [table["mse"] for table in singles], rtol=1e-9)
