"""A job reads every column that `Multilevel` needs of the sample and of the population."""

from numpy.testing import assert_allclose

import eblup
from eblup.jobs.run import run_job
from tests.models.multilevel.cases import CENSUS, SAMPLE, fit

FORMULA = "visits ~ x + (1 | age)"
JOB = f"""
formats = ["csv"]
sample = {{ file = "sample.csv", area = "area", psu = "psu", weights = "w" }}
population = {{ file = "census.parquet" }}

[estimates.visits]
type = "Multilevel"
formula = "{FORMULA}"
family = "poisson"
exposure = "t"
draws = 400
exceeds = 0.5
"""


def test_the_exposure_the_psus_and_a_further_effect_are_read(tmp_path):
    SAMPLE.to_csv(tmp_path / "sample.csv", index=False)
    CENSUS.drop(columns="visits").to_parquet(tmp_path / "census.parquet")
    (tmp_path / "job.toml").write_text(JOB)
    folder = run_job(tmp_path / "job.toml").folder

    expected = fit(FORMULA, "poisson", exposure="t", draws=400)
    found, columns = eblup.load(folder / "visits.eblup"), ["estimate", "lower", "upper"]
    assert found.warnings == ()
    assert_allclose(found.table[columns], expected.table[columns], rtol=1e-5)
    assert_allclose(found.table["exceedance"], expected.exceedance(0.5))
    page = (folder / "report.html").read_text("utf-8")
    assert all(part in page for part in ("sigma2_age", "Overdispersion", "Direct CV"))
