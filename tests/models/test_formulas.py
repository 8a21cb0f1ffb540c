"""Formulas as users type them, against the same columns computed beforehand."""

import re
import warnings

import numpy as np
import pytest

import design_based as db
from tests.problems import area_means, area_table, assert_same, fit_areas, fit_units, units


def with_columns(table):
    x, b, c = table["x"], table["g"] == "b", table["g"] == "c"
    made = {"b": b, "c": c, "code": 3 + 2 * b + 7 * c, "one": 1, "x2": x**2, "logx": np.log(x)}
    return table.assign(**made, high=x > 3, xb=x * b, xc=x * c, count=1 * (x > 3) + 1 * b)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("factor(code)", "b + c"),
        ("as.factor(code)", "b + c"),
        ("C(g, contr.sum)", "b + c"),
        ("g - 1", "b + c"),
        ("x + one - 1", "x"),
        ("log(x)", "logx"),
        ("np.log(x)", "logx"),
        ("I(exp(log(x, 2) * log(2)))", "x"),
        ("x + I(x^2)", "x + x2"),
        ("poly(x, 2)", "x + x2"),
        ("scale(x) + I(scale(x)^2)", "x + x2"),
        ("I(x > 3)", "high"),
        ("factor(x > 3)", "high"),
        ("I(g == 'b')", "b"),
        ("I(1 * (x > 3) + (g == 'b'))", "count"),
        ("I((x > 3) + (g == 'b'))", "count"),
        ("ifelse(g %in% c('b', 'c'), 1, 0)", "I(b | c)"),
        ("relevel(g, ref = 'c')", "b + c"),
        ("cut(x, c(-Inf, 3, Inf))", "high"),
        ("0 + b", "b"),
        ("x:b", "x + xb"),
        ("(x + g)^2", "x + b + c + xb + xc"),
    ],
)
def test_terms(typed, plain):
    table, data = with_columns(area_table(sd_u=3)), [with_columns(t) for t in units()]
    assert_same(fit_areas(table, f"y ~ {typed}"), fit_areas(table, f"y ~ {plain}"))
    assert_same(fit_units(*data, f"y ~ {typed}"), fit_units(*data, f"y ~ {plain}"))


@pytest.mark.parametrize("name", ["x.1", "mean age", "año", "class", "C", "`a-b (%)`", "`2020`"])
def test_odd_column_names(name):
    sample, census = units()
    renamed = [
        t.rename(columns={"x": name.strip("`"), "y": "net income"}) for t in (sample, census)
    ]
    fit = fit_units(*renamed, f"net income ~ scale({name}) + g")
    assert_same(fit, fit_units(sample, census))
    assert f"scale({name.strip('`')})" in fit.params


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "outcome ~ covariates"),
        ("y ~ X", "Did you mean 'x'"),
        ("y ~ 0", "no terms"),
        ("y ~ x + (1 | area)", "Remove the random effect"),
        ("y ~ offset(x)", r"cannot call 'offset'.* I\(y - z\) ~ x"),
        ("y ~ log(x - 3)", "is undefined"),
        ("y ~ maximum(x, level, k)", "too many arguments"),
        ("y ~ I(x - x[1])", "by position"),
        ("y ~ x + I(2 * x + 1)", r"'I\(2 \* x \+ 1\)' is a linear combination of 'Intercept', 'x'"),
    ],
)
def test_refused_formulas(formula, message):
    with pytest.raises(db.InputError, match=message):
        fit_units(*units(), formula)


def test_a_spline_that_is_extended_far_beyond_the_sample_is_warned_about():
    sample, census = units()
    census.loc[0, "x"] = 1.1 * sample["x"].max()
    assert not fit_units(sample, census, "y ~ bs(x, df=4)").warnings
    census.loc[0, "x"] = 100
    for spline, warned in (("bs", True), ("ns", False)):
        with warnings.catch_warnings(action="ignore", category=db.EstimationWarning):
            said = fit_units(sample, census, f"y ~ {spline}(x, df=4)").warnings
        assert any(re.search(r"s\(x\) .* far beyond", note) for note in said) == warned


def test_the_two_natural_splines_are_one_model():
    knots = "knots=c(2, 3)"
    assert_same(*(fit_units(*units(), f"y ~ {name}(x, {knots})") for name in ("cr", "ns")))


def test_a_logical_is_a_share_in_a_row_of_means():
    sample, census = (t.assign(urban=t["x"] > 3) for t in units())
    means = area_means(census).assign(urban=census.groupby("area")["urban"].mean().to_numpy())
    fit = fit_units(sample, db.Population(means, area="area", size="N"), "y ~ 0 + urban + x")
    assert_same(fit, fit_units(sample, census, "y ~ urban + x"))
    assert list(fit.params.index) == ["urban[False]", "urban[True]", "x"]


@pytest.mark.parametrize(
    "term",
    ["log(x)", "I(x^2)", "x:k", "I(x > 3)", "poly(x, 2)", "maximum(x, 0)", "g", "C(g)", "level:g",
     "pmax(x, 0)", "ifelse(x, x, 0)", "cut(x, c(-Inf, 3, Inf))", "ns(x, 2)", "I(x %% 100)"],
)  # fmt: skip
def test_terms_that_averaging_would_falsify_are_refused(term):
    sample, census = units()
    means = area_means(census).assign(g=lambda t: np.array(list("abc"))[t["area"] % 3])
    with pytest.raises(db.InputError, match="cannot be had from means"):
        fit_units(sample, db.Population(means, area="area", size="N"), f"y ~ {term}")


@pytest.mark.parametrize("term", ["scale(x)", "I(x / 10 + k)", "x:level", "log(level)", "x:region"])
def test_terms_that_survive_averaging_equal_the_census(term):
    sample, census = units()
    sample, census, means = (
        t.assign(region=np.where(t["area"] < 7, "north", "south"))
        for t in (sample, census, area_means(census))
    )
    fit = fit_units(sample, db.Population(means, area="area", size="N"), f"y ~ {term}")
    assert_same(fit, fit_units(sample, census, f"y ~ {term}"))


def test_identical_units_allow_any_term():
    sample, census = (t.assign(x=t["x"].round()) for t in units())
    patterns = census.groupby(["area", "x"], as_index=False).size()
    population = db.Population(patterns, area="area", size="size", identical=True)
    assert_same(*(fit_units(sample, p, "y ~ log(x)") for p in (population, census)))


@pytest.mark.parametrize(
    "term",
    [
        "C(sqrt(maximum(-1, minimum(x, 0))))",
        "I(log(x) > 0)",
        "where(x^0.5 < 1, 0, x)",
        "C(where(log(x) > 1, 'high', 'low'))",
    ],
)
def test_an_undefined_value_does_not_pass_for_false_or_the_first_category(term):
    table = area_table()
    table.loc[5, "x"] = -1
    with pytest.raises(db.InputError, match=r"is undefined in 1 row \(index 5\)"):
        fit_areas(table, f"y ~ {term}")


def test_an_undefined_value_in_the_branch_not_taken_is_harmless():
    table = area_table().assign(z=lambda t: np.log(np.where(t["x"] > 2, t["x"] - 2, 1)))
    assert_same(fit_areas(table, "y ~ where(x - 2 > 0, log(x - 2), 0)"), fit_areas(table, "y ~ z"))


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("center(x) + maximum(center(x), 0)", "x + maximum(z, 0)"),
        ("I(center(x) > 0)", "I(z > 0)"),
        ("where(center(x) > 0, center(x), 0)", "maximum(z, 0)"),
        ("I(scale(x) * scale(x))", "I(z^2)"),
    ],
)
def test_the_population_is_centred_on_the_samples_mean(typed, plain):
    mean = units()[0]["x"].mean()
    tables = [table.assign(z=table["x"] - mean) for table in units()]
    assert_same(fit_units(*tables, f"y ~ {typed}"), fit_units(*tables, f"y ~ {plain}"))
