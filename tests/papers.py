"""The area totals that the papers' names stand for, on the synthetic sample.

The formulas are written on tables of areas by groups, and read nothing from the manual's calls.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import design_based as db
import eblup
from tests import dense
from tests.design import formulas
from tests.synthetic import AREAS, CENSUS, SAMPLE, fit_quietly, survey_of

UNITS, EVERYONE = (
    t.assign(group=t["age"], status=np.where(t["poor"], "unemployed", "employed"), one=1)
    for t in (SAMPLE, CENSUS)
)
EVERYONE["now"] = np.where(EVERYONE["area"] < "c", 1.3, 1.0)


def table(rows, values, groups="one"):
    sums = pd.crosstab(rows["area"], rows[groups], values, aggfunc="sum")
    return sums.reindex(AREAS).fillna(0)


@cache
def cells(groups, z):
    """Each cell's Ŷ, Ẑ and Z. The count forms have z = 1."""
    y_hat, z_hat = (table(UNITS, UNITS["w"] * UNITS[column], groups) for column in ("y", z))
    return y_hat, z_hat, table(EVERYONE, EVERYONE[z], groups)


Y_HAT, N_HAT, N = (t[1] for t in cells("one", "one"))


def post_stratified(groups, z):
    y_hat, z_hat, size = cells(groups, z)
    return (size * y_hat / z_hat).sum(axis=1)


def synthetic(groups, z):
    y_hat, z_hat, size = cells(groups, z)
    return size @ (y_hat.sum() / z_hat.sum())


def predictive(rate):
    """The sample's own y, and each cell's rate times the z that was not sampled."""
    y, z = (table(UNITS, UNITS[column], "group") for column in "yz")
    return (y + (cells("group", "z")[2] - z) * rate).sum(axis=1)


def pred():
    y_hat, z_hat, _ = cells("group", "z")
    return predictive(y_hat.sum() / z_hat.sum())


def regression(groups, z, damped=True):
    y_hat, z_hat, _ = cells(groups, z)
    residual = y_hat.sum(axis=1) - z_hat @ (y_hat.sum() / z_hat.sum())
    return synthetic(groups, z) + (N_HAT / N).clip(upper=N / N_HAT) ** damped * residual


def srinath_hidiroglou(groups, z, x, ratios=False, predicted=False):
    """The cell's and the group's means, or their ratios, with two weights that are made of x."""
    (y_hat, z_hat, size), n_hat = cells(groups, z), cells(groups, "one")[1]
    _, x_hat, known = cells(groups, x)
    expected = known * x_hat.sum().sum() / known.sum().sum()
    w1, w2 = x_hat**2 / expected, (expected - x_hat) ** 2 / x_hat
    unit = z_hat if ratios else n_hat
    y, z = (w1 * t / unit + w2 * (t.sum() / unit.sum()) for t in (y_hat, z_hat))
    rate = (y / z).fillna(y_hat.sum() / z_hat.sum())
    return predictive(rate) if predicted else (size * rate).sum(axis=1)


def sample_dependent(k):
    y_hat, n_hat, size = cells("group", "one")
    delta = (n_hat / size / k).clip(upper=1)
    own, pooled = (y_hat / n_hat).fillna(0), y_hat.sum() / n_hat.sum()
    return (size * (delta * own + (1 - delta) * pooled)).sum(axis=1)


def in_territory(pool="stratum"):
    """Z times the rate Ŷ/Z of the strata, or the region, that the area touches, in each cell."""
    touches = pd.crosstab(EVERYONE["area"], EVERYONE[pool]).clip(upper=1)
    y_hat, size = (
        touches @ pd.crosstab(t[pool], t["group"], t.eval(value), aggfunc="sum")
        for t, value in ((UNITS, "w * y"), (EVERYONE, "z"))
    )
    return cells("group", "z")[2] * y_hat / size


def own_estimate(complete):
    """Each cell's ZŶ/Ẑ and Ẑ/Z. A `complete` stratum, inside one area, has its Z for its Ẑ."""
    y_hat, _, size = cells("group", "z")
    z_hat = table(UNITS, UNITS.eval("w * z") * (UNITS["stratum"] != complete), "group")
    z_hat += table(EVERYONE, EVERYONE["z"] * (EVERYONE["stratum"] == complete), "group")
    return (size * y_hat / z_hat).fillna(0), z_hat / size


def dependent_in_strata(k=1, power=1, complete=None):
    own, share = own_estimate(complete)
    delta = (share / k).clip(upper=1) ** power
    return (delta * own + (1 - delta) * in_territory()).sum(axis=1)


def composite():
    alpha = 0.5 * (N_HAT > 0)
    return alpha * post_stratified("group", "z") + (1 - alpha) * in_territory().sum(axis=1)


def spree():
    counts = pd.crosstab(EVERYONE["area"], [EVERYONE["status"], EVERYONE["group"]])
    now, margin = table(EVERYONE, EVERYONE["now"])[1], UNITS.groupby(["status", "group"])["w"].sum()
    for _ in range(30):
        counts = counts * (margin / counts.sum())
        counts = counts.mul(now / counts.sum(axis=1), axis=0)
    return counts["unemployed"].sum(axis=1)


X, MEANS = UNITS[["one", "z"]], EVERYONE.groupby("area")[["one", "z"]].mean()


def greg():
    beta = np.linalg.solve(X.T * UNITS["w"] @ X, X.T * UNITS["w"] @ UNITS["y"])
    residual = table(UNITS, UNITS["w"] * (UNITS["y"] - X @ beta))[1]
    return N * (MEANS @ beta + (residual / N_HAT).fillna(0))


def eblup_a():
    """Units whose error variance is σ²_e/w, by ML."""
    y, w, area = UNITS["y"].to_numpy(), UNITS["w"].to_numpy(), UNITS["area"].map(AREAS.index)
    model = dense.nested_error(X.to_numpy(), y, area, len(AREAS), w**-0.5)
    return N * model.prediction(dense.nested_error_components(model, "ml")[0], MEANS.to_numpy())


def eblup_b():
    """Direct means with their own variances, by ML."""
    psi = formulas.variance(formulas.linearised(db.Direct("y"), UNITS, EVERYONE), UNITS) / N**2
    model = dense.fay_herriot(MEANS.to_numpy(), (Y_HAT / N_HAT).to_numpy(), psi.to_numpy())
    return N * model.prediction(dense.fay_herriot_components(model, "ml")[0], MEANS.to_numpy())


def fuller_harter():
    """It has no options, and `test_weighted.py` holds it against the paper's appendix."""
    inputs = survey_of(UNITS), db.Population(EVERYONE, area="area")
    return fit_quietly(eblup.FullerHarter("y", "z"), *inputs, target="total").table["estimate"]


def expansion():
    return Y_HAT.where(N_HAT > 0)


PAPERS = {
    "Drew": {
        "Direct": expansion,
        "Post-stratified domain": partial(post_stratified, "group", "z"),
        "Synthetic": lambda: in_territory().sum(axis=1),
        "Composite, for a given α": composite,
        "Sample dependent, K₀ = 0.5": partial(dependent_in_strata, k=0.5),
    },
    "Choudhry": {
        "EXP": expansion,
        "PSD": lambda: own_estimate(complete=5)[0].sum(axis=1),
        "SYN": lambda: in_territory().sum(axis=1),
        "SYN*": lambda: in_territory("region").sum(axis=1),
        "SSD": partial(dependent_in_strata, complete=5),
        "MRE": partial(dependent_in_strata, power=2, complete=5),
        "SPREE": spree,
    },
    "Hidiroglou": {
        "EXP": expansion,
        "POS": partial(post_stratified, "group", "z"),
        "POS1/C": partial(post_stratified, "one", "one"),
        "POS1/R": partial(post_stratified, "one", "z"),
        "SYN1/C": partial(synthetic, "one", "one"),
        "SYN1/R": partial(synthetic, "one", "z"),
        "SYN3/C": partial(synthetic, "group", "one"),
        "SYN3/R": partial(synthetic, "group", "z"),
        "PRED": pred,
        "SAR": partial(regression, "group", "z", damped=False),
        "MSAR1/C": partial(regression, "one", "one"),
        "MSAR1/R": partial(regression, "one", "z"),
        "MSAR3/C": partial(regression, "group", "one"),
        "MSAR3/R": partial(regression, "group", "z"),
        "SH1/C": partial(srinath_hidiroglou, "one", "one", x="one"),
        "SH1/R": partial(srinath_hidiroglou, "one", "z", x="z"),
        "P/SH": partial(srinath_hidiroglou, "group", "z", x="z", predicted=True),
        "BF1/R": fuller_harter,
    },
    "Srinath": {
        "T(1)": expansion,
        "T(2)": partial(post_stratified, "group", "one"),
        "T(3)": partial(post_stratified, "group", "z"),
        "T(4)": partial(synthetic, "group", "one"),
        "T(5)": partial(synthetic, "group", "z"),
        "T(6)": partial(srinath_hidiroglou, "group", "one", x="one"),
        "T(7)": partial(srinath_hidiroglou, "group", "z", x="z"),
        "T(7A)": partial(srinath_hidiroglou, "group", "z", x="z", predicted=True),
        "T(8)": partial(srinath_hidiroglou, "group", "z", x="one"),
        "T(9)": partial(srinath_hidiroglou, "group", "z", x="z", ratios=True),
        "T(10)": partial(srinath_hidiroglou, "group", "z", x="one", ratios=True),
        "T(11)": partial(sample_dependent, 0.5),
        "T(12)": partial(sample_dependent, 1),
        "T(13)": partial(sample_dependent, 1.5),
        "T(14)": partial(sample_dependent, 2),
    },
    "Hernández": {
        "LFS": expansion,
        "DIRECT": lambda: N * Y_HAT / N_HAT,
        "GREG": greg,
        "EBLUPA": eblup_a,
        "EBLUPB": eblup_b,
    },
}
