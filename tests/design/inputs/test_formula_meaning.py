"""Names of coefficients, tables that store a column differently, and remedies that work."""

import numpy as np
import pandas as pd
import pytest

import design_based as db
import eblup
from design_based.inputs.table import Table
from design_based.inputs.terms import code_covariates, read_outcome
from eblup.files.columns import covariate_kinds
from eblup.files.opening import open_table

STEPS = ["none", "primary", "secondary", "higher"]
FRAME = pd.DataFrame(
    {
        "x": [1.0, 3, 5, 7],
        "k": [1, 2, 1, 2],
        "u": [True, False, False, True],
        "v": ["yes", "no", "yes", "yes"],
        "code": ["01", "02", "10", "01"],
        "f": pd.Categorical(STEPS, STEPS),
        "o": pd.Categorical(STEPS, STEPS, ordered=True),
        "day": pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01", "2024-03-01"]),
        "hours": [40, np.nan, np.nan, 10],
        "in work": ["Yes", "No", "No", "Yes"],
    }
)
TABLE = Table(FRAME, "the sample")


def population(**columns):
    return Table(FRAME.assign(**columns), "the population")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("u + I(x>4) + x:u + x", ["u", "I(x > 4)", "x", "x:u"]),
        ("x:u", ["x:u[False]", "x:u[True]"]),
        ("factor(k) + C(u) + v", ["C(k)[T.2]", "C(u)[T.True]", "v[T.yes]"]),
        ("o", ["o[T.primary]", "o[T.secondary]", "o[T.higher]"]),
        ("C(k, Sum) + C(v, Treatment('yes'))", ["C(k, Sum)[S.1]", "C(v, Treatment('yes'))[T.no]"]),
        ("np.log(x) + {x+1} + I(-x^2)", ["log(x)", "x + 1", "I(-x ** 2)"]),
        ("C(where(x>4,1,2))", ["C(where(x > 4, 1, 2))[T.2]"]),
        (
            "poly(x,2) + poly(k,raw=TRUE)",
            ["poly(x, 2)[1]", "poly(x, 2)[2]", "poly(k, raw=True)[0]"],
        ),
        ("v:C(k)", ["C(k)[T.2]", "v[T.yes]:C(k)[1]", "v[T.yes]:C(k)[2]"]),
        ("cut(x, c(0, 4, 8))", ["cut(x, c(0, 4, 8))[T.(4,8]]"]),
    ],
)
def test_names_of_coefficients(text, names):
    assert code_covariates(text, TABLE)[0].names == ["Intercept", *names]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1", [1, 1, 1, 1]),
        ("x > 2 & x < 6", [0, 1, 1, 0]),
        ("where(u, hours, 0)", [40, 0, 0, 10]),
        ("u & hours > 30", [1, 0, 0, 0]),
        ("ifelse(x > 2, log(x - 2), NA)", [np.nan, 0, np.log(3), np.log(5)]),
        ("where(u, f, 'none') == 'none'", [1, 1, 1, 0]),
        ("day >= '2024-02-01'", [0, 1, 1, 1]),
        ("day == '2024-03-01'", [0, 0, 1, 1]),
        ("2 * x % 4", [2, 2, 2, 2]),
        ("2 * x %% 4", [2, 6, 2, 6]),
        ("floor(log(1000 * k, 10))", [3, 3, 3, 3]),
    ],
)
def test_outcomes(text, values):
    np.testing.assert_allclose(read_outcome(text, TABLE), values)


@pytest.mark.parametrize(
    ("text", "advice", "followed", "values"),
    [
        ("v", "v == 'yes'", None, [1, 0, 1, 1]),
        ("in work", "`in work` == 'Yes'", None, [1, 0, 0, 1]),
        ("v == 1", "v == 'yes'", None, [1, 0, 1, 1]),
        ("v == TRUE", "v == 'yes'", None, [1, 0, 1, 1]),
        ("!v", "v == 'yes'", "!v == 'yes'", [0, 1, 0, 0]),
        ("code == 1", "as.numeric(as.character(code))", "{} == 1", [1, 0, 0, 1]),
        ("code > 2", "as.numeric(as.character(code))", "{} > 2", [0, 0, 1, 0]),
        ("f >= 'secondary'", "f %in% c('secondary', 'higher')", None, [0, 0, 1, 1]),
        (
            "f > 'none'",
            "ordered(f, levels=c(",
            "{}" + f"{str(STEPS)[1:-1]})) > 'none'",
            [0, 1, 1, 1],
        ),
        ("o > 'Primary'", "'primary'", "o > {}", [0, 0, 1, 1]),
        ("k == c(1, 3)", "%in% c(1, 3)", "k {}", [1, 0, 1, 0]),
        ("4 < x < 6", "4 < x & x < 6", None, [0, 0, 1, 0]),
        ("u && k == 1", "&", "u {} k == 1", [1, 0, 0, 0]),
        ("not u", "!", "{}u", [0, 1, 1, 0]),
        ("k = 1", "==", "k {} 1", [1, 0, 1, 0]),
        ("max(x - 4, 0)", "pmax(x, 0)", "pmax(x - 4, 0)", [0, 0, 1, 3]),
        ("x - mean(x)", "center(x)", None, [-3, -1, 1, 3]),
        ("ifelse(u, f, 'a') == 'a'", "as.character(f)", "ifelse(u, {}, 'a') == 'a'", [0, 1, 1, 0]),
        (
            "cut(x, c(1, 4, 7), FALSE)",
            "-Inf to Inf",
            "cut(x, c(-Inf, 4, Inf), FALSE)",
            [1, 1, 2, 2],
        ),
        ("2024", "1", None, [1, 1, 1, 1]),
    ],
)
def test_a_refusal_names_a_form_that_works(text, advice, followed, values):
    with pytest.raises(db.InputError) as refusal:
        read_outcome(text, TABLE)
    assert advice in str(refusal.value)
    np.testing.assert_allclose(read_outcome((followed or "{}").format(advice), TABLE), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k + x > 3", "inside I"),
        ("v %in% c('yes')", r"inside I"),
        ("x / 10", r"I\(x / 10\)"),
        ("day", r"C\(day\)"),
        ("log(hours)", "'hours' of the sample is missing in 2 rows"),
        ("poly(k, 2)", "more than 2 different values"),
        ("cut(x, 1:1e9)", "100,000 values"),
        ("relevel(v, 'maybe')", "'no', 'yes'"),
    ],
)
def test_refused_covariates(text, message):
    with pytest.raises(db.InputError, match=message):
        code_covariates(text, TABLE)


def test_a_covariate_may_be_known_where_its_column_is_missing():
    x = code_covariates("is.na(hours) + ifelse(is.na(hours), 0, hours)", TABLE)[1]
    assert x[:, 1:].tolist() == [[0, 40], [1, 0], [1, 0], [0, 10]]


@pytest.mark.parametrize("text", ["k", "k + v", "log(k)", "x:k"])
def test_categories_in_the_population_do_not_become_a_slope(text):
    other = population(k=FRAME["k"].astype("category"))
    with pytest.raises(db.InputError, match=r"Write C\(k\)"):
        code_covariates(text, TABLE)[0].matrix(other)
    coding, x = code_covariates("C(k) + I(k == 1):x", TABLE)
    assert (coding.matrix(other) == x).all()


@pytest.mark.parametrize("text", ["u", "x:u"])
def test_a_logical_is_not_matched_with_codes_of_1_and_2(text):
    with pytest.raises(db.InputError, match="not between 0 and 1"):
        code_covariates(text, TABLE)[0].matrix(population(u=[1, 2, 2, 1]))


@pytest.mark.parametrize(
    "text", ["I(o >= 'secondary')", "as.numeric(o)", "relevel(f, 'none')", "cut(x, 2)"]
)
def test_other_rows_take_the_order_and_the_breaks_of_the_sample(text):
    coding, x = code_covariates(text, TABLE)
    last = Table(FRAME.astype({"o": str, "f": str})[2:], "the population")
    assert (coding.matrix(last) == x[2:]).all()


def test_a_logical_has_one_published_total():
    survey = db.Survey(FRAME.assign(a=1, w=10.0), area="a", weights="w")
    for formula, known in (("~ 0 + u", {"u": 25}), ("~ k + u", {"u": 25, "k": {1: 20, 2: 20}})):
        total = db.Expansion("u").fit(survey.calibrate(formula, known), target="total", mse=None)
        assert total.table["estimate"][0] == pytest.approx(25)


def test_a_streamed_population_is_coded_as_one_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("design_based.inputs.streamed.BATCH_ROWS", 3)
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"a": range(12), "x": np.arange(12.0), "N": 50})
    areas["o"] = pd.Categorical(np.repeat(STEPS, 3), STEPS, ordered=True)
    areas.to_parquet(tmp_path / "areas.parquet")
    sample = pd.DataFrame({"a": np.arange(120) % 12, "y": rng.normal(size=120)})
    survey = db.Survey(sample.assign(y=sample["y"] + sample["a"] % 3), area="a")

    def fit(rows, term):
        model = eblup.FayHerriot(f"y ~ {term}")
        return model.fit(survey, db.Population(rows, area="a", size="N"), mse=None).params

    relevelled = "relevel(factor(o, ordered=FALSE), 'none')"
    for term in ("ifelse(x > 8, 'high', 'low')", "cut(x, 3)", "ns(x, 2)", relevelled):
        assert fit(tmp_path / "areas.parquet", term).to_dict() == pytest.approx(
            fit(areas, term).to_dict()
        )
    given = fit(tmp_path / "areas.parquet", f"I(ordered(o, levels={STEPS}) >= 'secondary')")
    assert given.tolist() == pytest.approx(fit(areas, "I(o >= 'secondary')").tolist())


def test_t_for_true_is_not_taken_for_a_files_column_t():
    with pytest.raises(db.InputError, match="TRUE or FALSE in full"):
        covariate_kinds("I(u == T)", ["u", "t"], "a.csv")
    assert list(covariate_kinds("I(u == TRUE)", ["u", "t"], "a.csv")) == ["u"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_command_reads_true_and_false_as_a_logical(suffix, tmp_path):
    frame = FRAME[["k", "x"]].assign(u=pd.array([True, False, None, True]), b=[1, 0, 0, 1])
    path = tmp_path / f"a.{suffix}"
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(path, index=False)
    rows = open_table(path, "k").read(covariate_kinds("x:u + b", frame.columns, path.name)).dropna()
    names = code_covariates("x:u + k:b", Table(rows.assign(k=2), "the sample"))[0].names
    assert names == ["Intercept", "x:u[False]", "x:u[True]", "k:b"]
