"""A model's plan on a stack of replicates equals its fit to each replicate's own rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from design_based.psus import Psus
from design_based.sample import Sample
from design_based.totals import Stack
from tests.problems import units

MODELS = [
    eblup.NestedError("y ~ x + g"),
    eblup.NestedError("y ~ x + level", "ml", error_scale="k"),
    eblup.NestedError("y ~ x + g", "moments", error_scale="k"),
    eblup.FayHerriot("y ~ x"),
    eblup.FayHerriot("y ~ x", "fh", smooth=False),
]


def stack_of(frequencies, sample):
    """The units `frequencies` times over, each as a PSU of its own."""
    count, n = frequencies.shape
    member, unit = np.divmod(np.arange(count * n), n)
    psus = Psus(np.arange(count * n), member, np.zeros(count), pd.RangeIndex(count), "error")
    weights = (frequencies * sample["w"].to_numpy()).ravel()
    return Stack(count, unit, member, weights, frequencies.ravel().astype(float), lambda: psus)


def setting():
    sample, census = units(n=(0, 2, 2, 3, 5, 8, 12, 4, 6, 2, 7, 0, 9, 5), sd_u=3)
    population = db.Population(census.assign(N=5), area="area", size="N", identical=True)
    return sample.assign(psu=range(len(sample))), population


@pytest.mark.filterwarnings("ignore:The PSUs matter")  # a repeated row is a PSU of equal units
@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("target", ["mean", "total"])
def test_frequencies_equal_repeated_rows(model, target):
    sample, population = setting()
    fewest = int(isinstance(model, eblup.FayHerriot))  # a dropped PSU would change the design
    frequencies = np.random.default_rng(0).integers(fewest, 4, (4, len(sample)))
    design = {"area": "area", "weights": "w", "psu": "psu"}
    plan = model.plan(Sample(db.Survey(sample, **design), population), target)
    for row, found in zip(frequencies, plan(stack_of(frequencies, sample)).estimate, strict=True):
        repeated = db.Survey(sample.loc[sample.index.repeat(row)], **design)
        expected = model.fit(repeated, population, target=target).table["estimate"]
        assert_allclose(found, expected, rtol=1e-8, equal_nan=False)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_replicate_that_loses_an_area_predicts_it(model):
    sample, population = setting()
    frequencies = np.array([sample["area"] != 3, sample["area"] != 5])
    plan = model.plan(Sample(db.Survey(sample, area="area", weights="w"), population), "mean")
    found = plan(stack_of(frequencies, sample))
    lost = [0, 1], [3, 5]
    assert np.isfinite(found.estimate).all()
    assert_allclose(found.estimate[lost], found.columns["synthetic"][lost])
