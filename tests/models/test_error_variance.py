import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import design_based as db
from design_based.inputs.table import Table
from eblup.models.core.error_variance import VarianceModel

RANDOM = np.random.default_rng(2)
CLUSTER = np.repeat(np.arange(40), np.arange(40) % 6 + 1)
ROWS = pd.DataFrame({"x": RANDOM.normal(size=len(CLUSTER)), "urban": 1.0 * (CLUSTER % 4 == 0)})
X = np.column_stack([np.ones(len(ROWS)), ROWS])
Y = X @ [5, 1, 2] + RANDOM.normal(0, 3, 40)[CLUSTER] + RANDOM.normal(0, np.exp(X @ [0, 0.4, -0.5]))


def model(text="~ x + urban", rows=ROWS, outcome="1"):
    return VarianceModel(text, Table.of(rows, "the sample"), CLUSTER, outcome)


def test_it_maximises_the_dense_restricted_likelihood(monkeypatch):
    monkeypatch.setattr("eblup.models.core.error_variance._PRIOR_SD", 1e6)
    design = np.column_stack([np.eye(40)[CLUSTER], ROWS["x"]])

    def deviance(alpha):
        root = np.exp(-X @ alpha / 2)
        white = design * root[:, None]
        squares = np.linalg.lstsq(white, Y * root)[1][0]
        return (X @ alpha).sum() + np.linalg.slogdet(white.T @ white)[1] + squares

    own = model()
    found = list(own.coefficients(own.fit(X, Y)).values())
    assert_allclose(found[1:], minimize(deviance, np.zeros(3)).x[1:], atol=1e-4)


def test_a_refit_is_a_fit_whatever_the_units():
    other = 1e6 * Y[::-1]
    assert_allclose(model().fit(X, Y).refitted(other).alpha, model().fit(X, other).alpha, atol=1e-5)


def test_it_stays_within_the_range_of_the_sample():
    own = model()
    fitted, far = own.fit(X, Y), pd.DataFrame({"x": [-99.0, 99.0], "urban": 0.0})
    found = fitted.relative(own.z(Table.of(far, "the population")))
    assert_allclose(found, [fitted.sampled.min(), fitted.sampled.max()])


def test_units_that_are_all_alike_keep_some_variance():
    alike = CLUSTER == 1
    fitted = model("~ alike", ROWS.assign(alike=alike)).fit(X[:, :1], np.where(alike, 1.0, Y))
    assert 1e-3 < fitted.sampled[alike][0] < 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [("y ~ x", "no left side"), ("~ 0 + x", "its intercept"), ("~ x + I(2 * x)", "collinear")],
)
def test_bad_formulas_are_refused(text, message):
    with pytest.raises(db.InputError, match=message):
        model(text)


def test_the_outcome_is_no_covariate_of_its_own_variance():
    rows = ROWS.assign(y=Y)
    for text, outcome in (("~ y", "y"), ("~ x + abs(y)", "2 * y"), ("~ x + y", "y / x")):
        with pytest.raises(db.InputError, match="holds the outcome"):
            model(text, rows, outcome)
    assert model("~ x", rows, "y / x").columns == ["x"]
