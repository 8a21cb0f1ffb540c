import numpy as np
import pandas as pd
import pytest

import design_based as db
from design_based.inputs import vetting
from design_based.inputs.table import Table
from design_based.inputs.terms import code_covariates, read_outcome

ROWS = 6000
NAMES = [f"v{i}" for i in range(40)]
FRAME = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (ROWS, 40)), columns=NAMES).assign(
    x=np.arange(1.0, ROWS + 1),
    g=["a", "b", "c"] * (ROWS // 3),
    name=[f"n{i}" for i in range(ROWS)],
    p=np.arange(ROWS) % 100,
    q=np.arange(ROWS) // 100,
)
TABLE = Table(FRAME, "the sample")
# Python ends these strings elsewhere than a reader that pairs up single quotes does.
HIDDEN = "I(x + 0 * (''' ' ''' == {} == ''' ' '''))"


@pytest.mark.parametrize(
    "term",
    [
        "print(1)",
        "I(print(1))",
        "{print(1)}",
        "np.savetxt('made', x)",
        "x.to_csv('made')",
        "I((x).to_csv('made'))",
        "I(x.__class__)",
        "I((print)(1))",
        "I((lambda: 1)())",
        "I([x for x in x])",
        "I((x := 1))",
        "I(f'{print(1)}')",
        "I(x, **{})",
        "scale(x, _state={})",
        HIDDEN.format("print(1)"),
        HIDDEN.format("open(chr(109), chr(119))"),
        HIDDEN.format("__import__(chr(114) + chr(101))"),
        HIDDEN.format("I.__globals__"),
        HIDDEN.format("np"),
        HIDDEN.format("(lambda: 1)"),
    ],
)
@pytest.mark.parametrize("read", [code_covariates, read_outcome])
def test_no_other_python_runs(term, read, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("design_based.inputs.terms._materialise", pytest.fail)
    with pytest.raises(db.InputError) as refusal:
        read(term, TABLE)
    assert "Cannot evaluate" not in str(refusal.value)
    assert (capsys.readouterr().out, list(tmp_path.iterdir())) == ("", [])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join(NAMES), "limit of 500 terms"),
        (f"({'+'.join(NAMES)})^3", "limit of 500 terms"),
        (f"({'+'.join(NAMES)})^8", "small whole number"),
        ("(x + v1)^999999999", "small whole number"),
        (":".join(NAMES[:9]), "at most 8"),
        ("x + " * 6000 + "x", "20,000 characters"),
        ("x + " * 3000 + "x", "too long"),
        ("I(" + "-" * 9000 + "x)", "too long|Cannot read"),
        ("poly(x, 100000)", "at most 100"),
        ("bs(x, df=10^9)", "at most 100"),
        ("I(x + 9^9^9)", "too large a power"),
        ("I(x + (9^99)^99)", "too large a power"),
        ("I(x + (1 << 99999))", "holds Python"),
        ("I(g == 'a' * 99999)", "arithmetic on text"),
        ("I(g * 99999)", "arithmetic on a column"),
        ("clip(x, 0, 1, v1)", "too many arguments"),
        ("clip(x, 0, 1, out=v1)", "does not take"),
        ("name", "6,001 columns"),
        ("I(name)", "6,001 columns"),
        ("C(x)", "6,001 columns"),
        ("C(x + 1, contr.poly)", "6,001 columns"),
        ("C(p):C(q)", "6,001 columns"),
        ("C(p):bs(x, df=60)", "6,001 columns"),
    ],
    ids=lambda text: text[:24],
)
def test_a_formula_past_a_limit_is_refused(terms, message):
    with pytest.raises(db.InputError, match=message):
        code_covariates(terms, TABLE)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        (f"({'+'.join(NAMES[:10])})^2", 56),
        ("I(x / 10^3) + I(x^(1/3)) + I(x * 2^-1)", 4),
        ("I(x * (g == 'a')) + g:poly(x, 2)", 8),
        ("C(g, contr.treatment('b')) + bs(x, knots=[10, 20], degree=2)", 7),
        ("C(x > 10) + where(g == 'a', 1, 2) + log(x, base=2)", 4),
    ],
)
def test_ordinary_formulas_pass(terms, columns):
    assert code_covariates(terms, TABLE)[1].shape == (ROWS, columns)


def test_the_population_matrix_is_limited_too(monkeypatch):
    monkeypatch.setattr(vetting, "MOST_ENTRIES", 1000)
    coding = code_covariates("x + g", Table(FRAME[:30], "the sample"))[0]
    with pytest.raises(db.InputError, match="6,000 rows of the population"):
        coding.matrix(Table(FRAME, "the population"))


@pytest.mark.parametrize(
    ("term", "here", "there"),
    [("I(k == 1)", [1, 2], ["1", "2"]), ("I(k == '1')", ["1", "2"], [1, 2])],
)
def test_a_comparison_is_not_made_between_text_and_numbers(term, here, there):
    coding = code_covariates(term, Table(pd.DataFrame({"k": here}), "the sample"))[0]
    with pytest.raises(db.InputError, match="'k' .* numbers"):
        coding.matrix(Table(pd.DataFrame({"k": there}), "the population"))


def test_a_slice_of_the_covariates_needs_no_second_copy_of_them_all():
    frame = FRAME.copy()
    table, rows = Table(frame, "the census"), slice(2, 5)
    plain, coded = (code_covariates(text, TABLE)[0].by_rows(table) for text in ("x", "g"))
    assert plain(rows).tolist() == [[1, 3], [1, 4], [1, 5]]
    assert coded(rows).tolist() == [[1, 0, 1], [1, 0, 0], [1, 1, 0]]
    assert np.shares_memory(coded(rows), coded(slice(None)))
    assert np.shares_memory(plain.args[0][1], frame["x"])
