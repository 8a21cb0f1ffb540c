"""Every call in the manual's tables of the papers' names gives the formula of its name."""

import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests.papers import EVERYONE, PAPERS, UNITS
from tests.synthetic import fit_quietly, survey_of

PAGE = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text("utf-8")
SECTIONS = PAGE.split("## The papers' names")[1].split("\n### ")[1:]
CALLS = {
    (re.match(r"\w+", section)[0], name): call
    for section in SECTIONS
    for name, call in re.findall(r"^\| (.+) \| `(.+)` \|$", section, re.M)
}


def test_the_manual_has_every_name():
    assert list(CALLS) == [(author, name) for author, names in PAPERS.items() for name in names]


@pytest.mark.parametrize(("author", "name"), CALLS)
def test_the_call_gives_the_totals_of_its_name(author, name):
    estimator = eval(CALLS[author, name], {"db": db, "eblup": eblup})
    population = db.Population(EVERYONE, area="area")
    totals = fit_quietly(estimator, survey_of(UNITS), population, target="total").table["estimate"]
    assert_allclose(totals, PAPERS[author][name](), rtol=1e-8)
