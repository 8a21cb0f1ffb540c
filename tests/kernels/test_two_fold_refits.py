import numpy as np
import pytest
from numpy.testing import assert_allclose

from eblup.models.empirical_best.kernel import Design, Nested, Scoring
from tests.models.multilevel.cases import SAMPLE, fit


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_bootstraps_step_leads_to_the_engines_maximum(method):
    result = fit("y ~ x", method=method)
    theta = np.array(list(result.variance_components.values()))
    first, psu = np.unique(SAMPLE["psu"], return_index=True, return_inverse=True)[1:]
    ones, home = np.ones(len(psu)), SAMPLE["area"].to_numpy()[first]
    design = Design(np.column_stack([ones, SAMPLE["x"]]), psu, home, 20, ones, ones[first])
    nested = Nested(design, ones, method == "reml")
    y = nested.reduced(SAMPLE[["y"]].to_numpy())
    assert_allclose(nested.solved(theta, y).beta[:, 0], result.params, rtol=1e-8)
    for start, rtol in ((theta, 1e-5), (theta * [1.3, 0.8, 1.1], 0.01)):
        assert_allclose(Scoring(nested, start, np.ones(3, bool)).moved(y)[0], theta, rtol)
