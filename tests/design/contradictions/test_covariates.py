from dataclasses import replace

import numpy as np
import pytest

import design_based as db
import eblup
from tests.design.contradictions.cases import CENSUS, FORMULA, SAMPLE, heard, population, survey

X = CENSUS["x"]
GREG = db.Greg(FORMULA)
POVERTY = eblup.EmpiricalBest(FORMULA.replace("y", "income", 1), threshold=1500)


@pytest.mark.parametrize("weights", ["w", None])
@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("x", X * 1000, "has a mean of"),
        ("x", X / 12, "has a mean of"),
        ("x", X * 1.3, "has a mean of"),
        ("x", np.log(X), "has a mean of"),
        ("x", X - X.mean(), "has a mean of"),
        ("x", X.to_numpy()[::-1], "rises in the sample by"),
        ("x", X.mask(CENSUS["area"] == 3, X * 100), "1 area of the population (3;"),
        ("urban", CENSUS["urban"] + 1, "has a mean of"),
        ("urban", 1 - CENSUS["urban"], "has a mean of"),
        ("skewed", CENSUS["skewed"] / 1000, "has a mean of"),
        ("centred", CENSUS["centred"] * 20, "rises in the sample by"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_covariate_that_differs_is_named(column, values, message, weights):
    found = heard(GREG, survey(weights=weights), population(**{column: values}))
    assert found.startswith(f"The covariate {column!r}")
    assert message in found
    assert "also differ" not in found


@pytest.mark.parametrize(
    "estimator",
    [
        GREG,
        db.Synthetic("y", "g", auxiliary="x"),
        eblup.NestedError(FORMULA),
        eblup.BayesNestedError(FORMULA),
        eblup.FullerHarter("y", "x"),
        POVERTY,
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_every_estimator_that_reads_both_tables_checks(estimator):
    assert heard(estimator) == ""
    assert "The covariate 'x'" in heard(estimator, known=population(x=X * 12))


def test_a_wrapped_estimator_checks():
    sample = survey(SAMPLE.assign(huge=False))
    assert "covariate 'x'" in heard(db.WithOutliers(GREG, "huge"), sample, population(x=X * 12))


def test_sums_are_mended_by_totals():
    sums = CENSUS.groupby("area", as_index=False).agg(x=("x", "sum"), N=("x", "size"))
    wrong, right = (db.Population(sums, area="area", size="N", totals=t) for t in ((), "x"))
    assert "name it in totals=" in heard(db.Greg("y ~ x"), known=wrong)
    assert heard(db.Greg("y ~ x"), known=right) == ""


def test_a_sample_chosen_by_a_covariate_is_mended_by_its_weights():
    chance = np.where(CENSUS["urban"], 0.6, 0.05)
    rows = CENSUS.assign(w=1 / chance)[np.random.default_rng(1).random(len(CENSUS)) < chance]
    assert "give weights=" in heard(GREG, survey(rows, weights=None))
    assert heard(GREG, survey(rows)) == ""


def test_what_moves_no_estimate_is_spared():
    assert heard(eblup.FayHerriot("y ~ x"), known=population(x=X * 12)) == ""
    shrunk = population(idle=CENSUS["idle"] / 10 + 0.4)
    assert heard(db.Greg(f"{FORMULA} + idle"), known=shrunk) == ""


def test_the_spread_of_a_centred_covariate_counts_for_units_only():
    narrow = population(centred=CENSUS["centred"] / 10)
    assert "'centred' has a standard deviation of" in heard(POVERTY, known=narrow)
    assert heard(GREG, known=narrow) == ""


def test_a_large_sample_is_screened_and_then_reported_whole():
    sample = survey(CENSUS.assign(w=1.0))
    assert heard(GREG, sample) == ""
    assert f"mean of {X.mean():.4g} in the sample" in heard(GREG, sample, population(x=X * 12))


LOSSES = survey(SAMPLE.assign(income=SAMPLE["income"] * np.where(SAMPLE.index % 100, 1, -0.1)))


@pytest.mark.parametrize(("line", "share"), [(0.6, 0.6), (50, 0.5), (110, 0.6), (12_000, 0.6)])
def test_a_line_in_other_units_is_reported_despite_losses(line, share):
    found = heard(db.DirectIndicator("income", threshold=line), LOSSES)
    assert f"give median_share={share} and no threshold" in found
    assert heard(db.DirectIndicator("income", median_share=share), LOSSES) == ""


def test_a_share_in_percent_is_reported_and_a_low_line_is_not():
    assert "median_share=0.6" in heard(db.DirectIndicator("income", median_share=60))
    assert heard(db.DirectIndicator("income", threshold=300), LOSSES) == ""


@pytest.mark.parametrize("factor", [12, 1 / 12])
@pytest.mark.parametrize(
    ("model", "subject"),
    [
        (eblup.NestedError(FORMULA, error_scale="k"), "The square of error_scale='k'"),
        (replace(POVERTY, household_size="k"), "The household size 'k'"),
    ],
    ids=["error_scale", "household_size"],
)
def test_the_other_columns_that_both_tables_give_are_compared(model, subject, factor):
    k, mse = 1 + CENSUS.index % 7, "analytic" if "error_scale" in subject else None
    sample = survey(SAMPLE.assign(k=k[SAMPLE.index]))
    assert subject not in heard(model, sample, population(k=k), mse=mse)
    assert f"{subject} has a mean of" in heard(model, sample, population(k=k * factor), mse=mse)


@pytest.mark.parametrize("kind", [db.Synthetic, db.PostStratified, db.SampleDependent])
def test_groups_that_are_coded_otherwise_in_the_population_are_noticed(kind):
    swapped = population(urban=1 - CENSUS["urban"])
    assert "of 'urban', counted as 0 or 1, has a mean of" in heard(
        kind("y", "urban"), known=swapped
    )
    assert "group" not in heard(kind("y", "urban"))
    alike = SAMPLE.assign(y=SAMPLE["y"] - SAMPLE.groupby("urban")["y"].transform("mean"))
    assert "group" not in heard(kind("y", "urban"), survey(alike), swapped)
