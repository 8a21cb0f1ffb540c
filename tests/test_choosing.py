"""The calls in the manual's tables work, and each of the papers' names gives its formula."""

import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests.papers import EVERYONE, PAPERS, UNITS
from tests.synthetic import fit_quietly, survey_of

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "reference" / "papers.md").read_text("utf-8")
SECTIONS = PAGE.split("\n## ")[1:]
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


def test_each_row_of_the_opening_table_makes_an_estimator():
    opening = (DOCS / "choosing.md").read_text("utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| .*", opening, re.M)[1:]
    assert rows
    for row in rows:
        call = re.search(r"`((?:db|eblup)\..+?)`", row)[1]
        assert isinstance(eval(call, {"db": db, "eblup": eblup}), db.Estimator)
