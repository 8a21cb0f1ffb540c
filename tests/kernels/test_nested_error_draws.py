import numpy as np
from scipy.stats import ks_2samp

from eblup.kernels.unit_statistics import draw_statistics
from eblup.models.nested_error.kernel import fit
from tests.problems import design_matrix, unit_statistics, units


def test_drawn_statistics_are_distributed_as_those_of_drawn_units():
    sample, _ = units(n=(0, 1, 2, 3, 3, 2, 4, 2))
    x, area, k = design_matrix(sample, "x", "level"), *sample[["area", "k"]].to_numpy().T
    area, rng, count = area.astype(int), np.random.default_rng(0), 6000
    effects = 1.5 * rng.normal(size=(count, 8))
    y = effects[:, area] + 0.7 * k * rng.normal(size=(count, len(x)))
    design = unit_statistics(x, y[:1], area, 8, k)

    def summaries(effects, statistics):
        refits = fit(statistics, "moments")
        columns = [statistics.means[:, 1:, -1], statistics.within[:, [1, 3, 4, 5], -1]]
        return np.hstack([*columns, refits.components.theta, refits.beta, refits.effect - effects])

    drawn = summaries(*draw_statistics(design, np.array([1.5, 0.7]) ** 2, count, rng.spawn(4)))
    expected = summaries(effects, unit_statistics(x, y, area, 8, k))
    assert ks_2samp(drawn, expected).pvalue.min() > 1e-3
    assert np.abs(np.corrcoef(drawn.T) - np.corrcoef(expected.T)).max() < 0.08
