"""The small cases against R's results, from `python -m benchmarks.against_r --store`."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

import design_based as db
from benchmarks.against_r import in_r
from benchmarks.against_r.__main__ import main, report
from benchmarks.against_r.cases import CASES
from benchmarks.against_r.differences import differences

R = json.loads(in_r.STORED.read_text("utf-8"))
SMALL = [case for case in CASES if case.small]


def first(function):
    return next(case for case in SMALL if case.function == function)


def as_ours(case, factor=1.0):
    """R's own results in the form of ours, times a factor."""
    stored = R[case.name]
    return [{q: factor * np.array(stored[q][i]) for q in stored} for i in range(case.batches)]


def marked(case):
    """A spatial bootstrap takes hundreds of refits to tell from chance."""
    long = case.function in ("pbmseSFH", "npbmseSFH", "pbmseSTFH")
    return pytest.param(case, id=case.name, marks=[pytest.mark.long] * long)


@pytest.mark.parametrize("case", list(map(marked, SMALL)))
def test_it_agrees_with_r(case):
    found = list(differences(case, case.run(), R[case.name]))
    assert found
    assert [difference for difference in found if difference.share > 1] == []


def test_every_function_is_stored_with_its_version():
    assert set(R) == {"versions", *(case.name for case in SMALL)}
    assert set(R["versions"]) == {"R", "sae", "survey", "lme4", "emdi"}
    assert {case.function for case in SMALL} == {case.function for case in CASES}


@pytest.mark.parametrize(
    ("function", "factor"),
    [("mseFH", 1 + 1e-6), ("mseFH", np.nan), ("pbmseBHF", 1.2), ("pbmseSFH", 0.85)],
)
def test_a_wrong_number_fails(function, factor, capsys):
    case = first(function)
    assert report({case: as_ours(case)}, R)
    assert not report({case: as_ours(case, factor)}, R)
    assert f"FAILED {case.name}: mse" in capsys.readouterr().out


def test_the_exit_status_follows_the_comparison(monkeypatch, capsys):
    case = first("pssynt")
    monkeypatch.setattr("benchmarks.against_r.__main__.CASES", [case, first("lmer")])
    monkeypatch.setattr(in_r, "versions", lambda rscript: {"R": "4", "sae": "1"})
    monkeypatch.setattr(in_r, "run", lambda cases, rscript, emdi: R)
    assert main([]) == 0
    assert "Skipped lme4: it is not installed" in capsys.readouterr().out
    monkeypatch.setattr(
        in_r, "run", lambda cases, rscript, emdi: {case.name: {"estimate": [[1.0]]}}
    )
    assert main([]) == 1


def test_without_r_it_says_so_and_stores_nothing(tmp_path, capsys):
    missing = ["--rscript", str(tmp_path / "Rscript")]
    assert main(missing) == 0
    assert "Skipped sae: R was not found" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        main([*missing, "--store"])


def test_our_variance_with_replacement_is_the_unbiased_one():
    """Over all 27 samples of 3 draws from 3 units. R's `direct` gives n − 1 times as much."""
    y, p = np.array([1.0, 4, 9]), np.array([0.2, 0.3, 0.5])
    draws = np.array(list(product(range(3), repeat=3)))
    units = draws.ravel()
    sample = pd.DataFrame({"area": np.arange(81) // 3, "y": y[units], "w": 1 / (3 * p[units])})
    varied = (draws != draws[:, :1]).any(axis=1)  # in the others the variance is 0
    survey = db.Survey(sample[varied.repeat(3)], area="area", weights="w", strata="area")
    table = db.Expansion("y").fit(survey, target="total").table
    chances, totals = p[draws].prod(axis=1), (y / p)[draws].mean(axis=1)
    assert table["estimate"].to_numpy() == pytest.approx(totals[varied])
    assert chances[varied] @ table["mse"] == pytest.approx(chances @ (totals - y.sum()) ** 2)
