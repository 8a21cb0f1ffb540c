"""Checks of a model of counts. `eblup.models.core.residuals` describes the arrays."""

from collections.abc import Mapping

import pandas as pd

from design_based.inputs.table import Array
from eblup.assessment.findings import Findings


def check_counts(evidence: Mapping[str, Array], found: Findings) -> None:
    """Whether the model's rates, and its variation about them, are the sample's."""
    if "calibration" in evidence:
        table = pd.DataFrame(
            evidence["calibration"], columns=["size", "expected", "observed", "se"]
        )
        statistic, pvalue = evidence["calibration_test"]
        said = f"In {len(table)} classes of the fitted value, the observed rates"
        found.test(
            "Calibration by fitted value",
            statistic,
            pvalue,
            f"{said} stray from the expected ones, so a covariate may need a curve or an "
            "interaction.",
            f"{said} are as near the expected ones as chance allows.",
        )
        found.tables["Calibration by fitted value"] = found.drawn["calibration"] = table
    if "dispersion_test" in evidence:
        statistic, pvalue = evidence["dispersion_test"]
        said = f"The outcomes vary {statistic:.2f} times as much as the model expects"
        found.test(
            "Overdispersion",
            statistic,
            pvalue,
            f"{said}, so the intervals may be too short. For counts, the families "
            "'negative_binomial' and 'beta_binomial' allow for more variation than 'poisson' and "
            "'binomial'. For amounts, look for outliers, or try variance_model='power' with "
            "family='normal'.",
            f"{said}, which is not clearly too much.",
        )
