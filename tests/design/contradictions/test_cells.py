"""A sample whose rows are cells is checked as its units would be."""

import pytest

import design_based as db
import eblup
from design_based.contradictions.weights import check_weight_sums
from design_based.sample import Sample
from tests.design.contradictions.cases import CENSUS, SAMPLE, heard, population, survey

# Every area has as many rare cells as others, though a tenth of its units are rare.
RARE = 1 * (CENSUS["centred"] > 1.28)
UNITS = SAMPLE.assign(rare=RARE, ill=1 * (SAMPLE["idle"] + 2 * RARE[SAMPLE.index] > 1))
CELLS = UNITS.groupby(["area", "g", "rare"], as_index=False).agg(
    ill=("ill", "sum"), n=("ill", "size"), w=("w", "max")
)
COUNTS = CENSUS.assign(rare=RARE).groupby(["area", "rare"]).size().reset_index(name="n")


def notes(rows, known, exposure="n"):
    sample = Sample(survey(rows), known, "total")
    sample.count_cells(exposure)
    check_weight_sums(sample, None, sample.known_sizes)
    sample.covariates("rare", sample.read("ill"), "The model")
    return " ".join(sample.notes)


@pytest.mark.parametrize(
    "known", [population(rare=RARE), db.Population(COUNTS, area="area", size="n")]
)
def test_sound_cells_raise_no_alarm(known):
    assert notes(CELLS, known) == ""
    as_units = notes(CELLS, known, None)
    assert "The weights add up to" in as_units
    assert "'rare' has a mean of 0.4" in as_units


def test_faults_in_cells_are_still_found():
    assert "The weights add up to 60,000," in notes(CELLS.assign(w=50.0), population(rare=RARE))
    found = notes(CELLS, population(rare=1 - RARE))
    assert f"'rare' has a mean of {UNITS['rare'].mean():.4g} in the sample" in found


def test_units_with_an_exposure_of_their_own_are_no_cells():
    assert notes(UNITS.assign(n=12), population(rare=RARE, n=12)) == ""


def test_the_multilevel_model_says_that_its_rows_are_cells():
    model = eblup.Multilevel("ill ~ rare", "binomial", exposure="n", draws=100)
    assert heard(model, survey(CELLS), population(rare=RARE), target="total") == ""
