"""Generated expressions and formulas, against what R made of them in r_formulas/make.R.

For a longer search, run that script with another folder and name it in EBLUP_R_FORMULAS.
"""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import design_based as db
from design_based.inputs.formula import parse_outcome
from design_based.inputs.table import Table
from design_based.inputs.terms import code_covariates, read_outcome

FOLDER = Path(os.environ.get("EBLUP_R_FORMULAS", Path(__file__).with_name("r_formulas")))
# What R computes, with a warning or with a meaning that nobody intends.
REFUSED_EXPRESSIONS = "no sure order|compares text|takes the codes|one row only|in every row"
REFUSED_FORMULAS = "joins a 0, a 1 or a removed term|has no terms"


def table(name):
    frame = pd.read_csv(FOLDER / f"{name}.csv", dtype={"d": str})
    frame["f"] = pd.Categorical(frame["f"], ["b", "c", "a"])
    steps = ["none", "primary", "secondary", "higher"]
    return Table(frame.assign(o=pd.Categorical(frame["o"], steps, ordered=True)), name)


def cases(name):
    return pd.read_csv(FOLDER / f"{name}.csv").itertuples(index=False)


def numbers(text):
    return np.array(text.replace("NA", "nan").split(), dtype=float)


def attempt(read, text, rows):
    try:
        return read(text, rows), ""
    except db.InputError as refusal:
        return None, str(refusal)


def test_an_expression_gives_what_r_gives_or_is_refused():
    gappy, agreed = table("gappy"), []
    for text, values in cases("expressions"):
        found, refusal = attempt(read_outcome, text, gappy)
        agreed.append(not refusal)
        if pd.isna(values):
            assert refusal, text
        elif "is undefined" in refusal:
            assert not np.isfinite(numbers(values)).all(), text
        elif refusal:
            assert re.search(REFUSED_EXPRESSIONS, refusal), text
        else:
            np.testing.assert_allclose(found, numbers(values), 1e-8, 1e-12, err_msg=text)
    assert np.mean(agreed) > 0.8


def test_an_expression_is_written_back_with_the_same_meaning():
    def shape(node):
        return node.kind, node.name, [shape(part) for part in node.parts]

    known = tuple(table("gappy").frame.columns)
    for text, _ in (case for case in cases("expressions") if not pd.isna(case[1])):
        side = parse_outcome(text, known, "the sample")
        again = parse_outcome(side.restore(side.terms[0], quote=True), known, "the sample")
        assert shape(again.factors[0].node) == shape(side.factors[0].node), text


def test_a_formula_is_the_model_that_r_fits_or_is_refused():
    units, others, agreed = table("units"), table("others"), []
    for text, rank, squares, predicted in cases("formulas"):
        found, refusal = attempt(code_covariates, text, units)
        agreed.append(not refusal)
        if refusal or pd.isna(rank):
            assert re.search(REFUSED_FORMULAS, refusal), text
            continue
        coding, x = found
        length = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        scaled, _, own_rank, _ = np.linalg.lstsq(x / length, units.numbers("y"), rcond=1e-10)
        beta = scaled / length
        assert (own_rank, np.sum((x @ beta) ** 2)) == pytest.approx((rank, squares), 1e-6), text
        if rank == x.shape[1]:
            own = others.numbers("y") @ coding.matrix(others) @ beta
            assert own == pytest.approx(predicted, 1e-5), text
    assert np.mean(agreed) > 0.8


def test_each_function_makes_the_columns_that_r_makes():
    units, others = table("units"), table("others")
    for text, values in cases("columns"):
        coding, x = code_covariates(text, units)
        sums = [units.numbers("y") @ x, others.numbers("y") @ coding.matrix(others)]
        np.testing.assert_allclose(np.concatenate(sums), numbers(values), 1e-8, 1e-10, err_msg=text)
