"""Checks against the direct estimates: the four of Brown et al. (2001), shrinkage and CV."""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted
from design_based.estimates import Estimates, row_labels
from design_based.inputs.labels import match
from design_based.inputs.table import Array
from eblup.assessment.findings import FEWEST_AREAS, SIGNIFICANCE, Findings

_LENIENT = "though this test is lenient when both come from one sample"


def paired(result: Estimates, direct: Estimates | None, size: Array | None) -> pd.DataFrame | None:
    """The areas with both estimates. `variance` is the direct one's, and NaN unless positive.

    `stretch` is how much further the direct interval reaches towards the estimate than a normal one
    would. It is well above 1 where the variance rests on few PSUs.
    """
    table = result.table
    if direct is not None:
        if direct.target != result.target:
            raise InputError(
                f"The result holds area {result.target}s, but direct holds {direct.target}s. "
                f"Fit it with target={result.target!r}."
            )
        labelled, areas = (row_labels(r.table) for r in (direct, result))
        rows = match(labelled, areas, "area", "direct", "the result")
        theirs = direct.table.set_axis(rows).reindex(range(len(table)))
        values, variance = theirs[["estimate", "mse"]].to_numpy(float).T
        limit = np.where(table["estimate"] > values, theirs["upper"], theirs["lower"])
        normal = NormalDist().inv_cdf((1 + direct.level) / 2) * np.sqrt(variance)
        stretch = np.fmax(np.abs(limit - values) / np.where(normal > 0, normal, np.nan), 1.0)
    elif "direct_variance" in table:
        values, variance = table[["direct", "direct_variance"]].to_numpy(float).T
        stretch = 1.0
    else:
        return None
    pairs = table.filter(["area", "n", "estimate", "mse", "synthetic", "unbenchmarked"]).assign(
        area=row_labels(table),
        direct=values,
        variance=np.where(variance > 0, variance, np.nan),
        stretch=stretch,
        size=np.nan if size is None else size,
    )
    return pairs.dropna(subset=["estimate", "direct"])


def compare(pairs: pd.DataFrame, target: str, found: Findings) -> None:
    """Make every comparison that the pairs allow."""
    if len(pairs) < FEWEST_AREAS:
        found.notes.append(f"The comparisons with direct estimates need {FEWEST_AREAS} areas.")
        return
    if np.allclose(pairs["estimate"], pairs["direct"], rtol=1e-10, atol=0):
        found.notes.append("The estimates equal the direct ones, so there is nothing to compare.")
        return
    found.drawn["pairs"] = pairs
    _bias_regression(pairs, found)
    precise = pairs.dropna(subset=["mse", "variance"])
    if len(precise) < len(pairs):
        found.notes.append(
            f"Goodness of fit, interval overlap and CV gained leave out "
            f"{counted(len(pairs) - len(precise), 'area')} of {len(pairs):,} with no MSE or no "
            "positive direct variance. Fit both with an mse=, such as db.Borrowed() for direct."
        )
    if len(precise) >= FEWEST_AREAS:
        _agreement(precise, found)
    _calibration(pairs, target, found)
    if len(precise) >= FEWEST_AREAS:
        found.drawn["precise"] = precise


def shrinkage(table: pd.DataFrame, found: Findings) -> None:
    """How much weight the sampled areas' own data have."""
    own = table.dropna(subset=["direct", "gamma"])
    if own.empty:
        return
    gamma = own["gamma"]
    found.drawn["shrinkage"] = own
    reading = (
        f"An area's own sample has a median weight of {gamma.median():.0%}, from {gamma.min():.0%} "
        f"to {gamma.max():.0%}, and the regression has the rest."
    )
    if gamma.median() == 0:
        reading = "The areas' own samples have no weight, so the estimates may be too much alike."
    found.add("Shrinkage", gamma.median(), np.nan, gamma.median() == 0, reading)
    columns = own.filter(["direct", "synthetic", "estimate", "gamma"])
    found.tables["Shrinkage"] = _quartiles(columns)


def cv_gained(pairs: pd.DataFrame, counts_bias: bool, found: Findings) -> None:
    """The CVs side by side, in the areas that have both."""
    pairs = pairs[(pairs["direct"] != 0) & (pairs["estimate"] != 0)]
    if pairs.empty:
        return
    before = np.sqrt(pairs["variance"]) / pairs["direct"].abs()
    after = np.sqrt(pairs["mse"]) / pairs["estimate"].abs()
    gain = 1 - (after / before).median()
    reading = (
        f"The median CV is {after.median():.1%} against {before.median():.1%} for the direct "
        f"estimates, and the CV is lower in {(after < before).sum():,} of {len(pairs):,} areas"
        + ("." if counts_bias else ", but it leaves out any bias.")
    )
    concern = (after / (before * pairs["stretch"])).median() > 1 + 1e-9
    if gain < -1e-9 and not concern:
        reading += " The direct CVs have few degrees of freedom, so most of them are too small."
    found.add("CV gained", gain, np.nan, concern, reading)
    found.drawn["cv"] = cv = pd.DataFrame({"direct_cv": before, "cv": after})
    found.tables["CV gained"] = _quartiles(cv)


def _bias_regression(pairs: pd.DataFrame, found: Findings) -> None:
    gap = (pairs["direct"] - pairs["estimate"]).to_numpy()
    line = _line(pairs["estimate"].to_numpy(), gap)
    if line is None:
        found.notes.append("The bias regression needs estimates that differ between areas.")
        return
    intercept, slope, pvalue = line[0], line[1] + 1, line[2]
    found.drawn["line"] = intercept, slope
    concern, said = pvalue < SIGNIFICANCE, f"The direct estimates have slope {slope:.2f} on these"
    reading = f"{said}, and the line does not differ clearly from equality."
    if concern:
        reading = f"{said}, and the line differs from equality, which suggests bias."
    # An estimate shares sampling error with the direct one, and its synthetic part hardly does.
    if concern and "synthetic" in pairs and pairs["synthetic"].notna().all():
        fair = _line(pairs["synthetic"].to_numpy(), gap) or _line(None, gap)
        if fair is not None and fair[2] >= SIGNIFICANCE:
            concern = False
            reading = (
                f"{said}, which shrinkage can explain: this test rejects sound models far too "
                "often, and the gaps show no trend in the synthetic part."
            )
    found.add("Bias regression", slope, pvalue, concern, reading)


def _line(x: Array | None, gap: Array) -> tuple[float, float, float] | None:
    """The least-squares line of `gap` on x, and an HC3 F-test of its being 0 everywhere."""
    from scipy.stats import f

    columns, centre, spread = [np.ones(len(gap))], 0.0, 1.0
    if x is not None:
        centre, spread = x.mean(), x.std()
        # One area apart from all the others would have leverage 1, and no robust variance.
        if np.ptp(np.sort(x)[1:-1]) <= 1e-9 * np.abs(x).max():
            return None
        columns.append((x - centre) / spread)
    # These columns are orthogonal, and each has a mean square of 1.
    z, unit = np.array(columns), np.abs(gap).max()
    (k, m), beta = z.shape, z @ gap / (unit * len(gap))
    pulls = z * (gap / unit - beta @ z) / (m - (z**2).sum(axis=0))
    slope = 0.0 if x is None else unit * beta[1] / spread
    # The small ridge gives gaps that lie exactly on a line a p-value of 0.
    wald = beta @ np.linalg.solve(pulls @ pulls.T + 1e-14 * np.eye(k), beta)
    return unit * beta[0] - slope * centre, slope, float(f.sf(wald / k, k, m - k))


def _agreement(pairs: pd.DataFrame, found: Findings) -> None:
    from scipy.stats import binom, chi2

    # A variance from two or three PSUs is often far too small, and would fail a sound model.
    variance = pairs["variance"] * pairs["stretch"] ** 2
    z = (pairs["direct"] - pairs["estimate"]) / np.sqrt(variance + pairs["mse"])
    m, wald = len(z), (z**2).sum()
    found.test(
        "Goodness of fit",
        wald,
        chi2.sf(wald, m),
        "The estimates are further from the direct ones than their errors allow.",
        f"The estimates are as near the direct ones as their errors allow, {_LENIENT}.",
    )
    # Brown's narrowed intervals fail to overlap exactly when |z| is beyond the normal quantile.
    apart = z.abs() > NormalDist().inv_cdf(0.975)
    said = f"The two intervals miss each other in {apart.sum():,} of {m:,} areas"
    found.test(
        "Interval overlap",
        apart.mean(),
        binom.sf(apart.sum() - 1, m, 0.05),
        f"{said}, clearly more than the 5% allowed.",
        f"{said}, not clearly more than the 5% allowed, {_LENIENT}.",
    )
    if apart.any():
        rows = pairs.assign(z=z)[apart].sort_values("z", key=np.abs, ascending=False).head(10)
        rows = rows[["area", "estimate", "direct", "z"]].reset_index(drop=True)
        found.tables["Areas furthest from their direct estimates"] = rows


def _calibration(pairs: pd.DataFrame, target: str, found: Findings) -> None:
    weight, how = np.ones(len(pairs)), "Added up" if target == "total" else "Averaged"
    if target == "mean":
        for column, words in (("n", "sample size"), ("size", "population")):
            if (pairs[column] > 0).all():
                weight, how = pairs[column].to_numpy(float), f"Averaged by {words}"
        weight = weight / weight.sum()
    gap = pairs["estimate"] - pairs["direct"]
    # Leaving out areas with no variance would drop the zeros of a rare outcome, and bias the sum.
    z = weight @ gap / np.sqrt(weight**2 @ pairs["variance"].fillna(gap**2))
    ours, theirs = weight @ pairs["estimate"], weight @ pairs["direct"]
    said = f"{how} over the sampled areas, the estimates give {_number(ours)} and the direct ones "
    said += _number(theirs)
    if theirs > 0 and (pairs["direct"] >= 0).all():
        said += f" ({ours / theirs - 1:+.1%})"
    advice = "so consider benchmarking"
    if "unbenchmarked" in pairs:
        advice = "even after benchmarking, so check the figures that they were benchmarked to"
    found.test(
        "Calibration",
        z,
        math.erfc(abs(z) / math.sqrt(2)),
        f"{said}, a gap beyond sampling error, {advice}.",
        f"{said}, a gap within sampling error, {_LENIENT}.",
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _quartiles(columns: pd.DataFrame) -> pd.DataFrame:
    names = ["smallest", "lower_quartile", "median", "upper_quartile", "largest"]
    quartiles = columns.quantile([0, 0.25, 0.5, 0.75, 1]).set_axis(names).T
    return quartiles.rename_axis("quantity").reset_index()
