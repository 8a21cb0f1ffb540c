"""A job reads every column that `Multilevel` needs of the sample and of the population."""

import pytest
from numpy.testing import assert_allclose

import eblup
from eblup.jobs.run import run_job
from tests.jobs.office import FILES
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


@pytest.mark.usefixtures("no_charts")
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


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
def test_a_mean_above_1_on_a_log_link_is_no_proportion_in_its_regions():
    rates = fit(
        "amount ~ x", "gamma", sample=SAMPLE.assign(amount=50 + SAMPLE["visits"]), draws=400
    )
    whole = eblup.aggregate(rates, None).table.iloc[0]
    assert whole["flag"] == ""
    assert 50 < whole["lower"] < whole["estimate"] < whole["upper"]
    moved = eblup.benchmark(rates, 1.2 * whole["estimate"])
    assert_allclose(moved.table["estimate"], 1.2 * rates.table["estimate"])
    checks = eblup.diagnose(moved, rates).tests.set_index("test")
    assert "even after benchmarking" in checks.loc["Calibration", "reading"]


def test_a_total_on_a_log_link_is_mapped_per_head_and_not_as_a_share(office):
    estimate = """
    map = { file = "map.json" }
    [estimates.spent]
    type = "Multilevel"
    formula = "spent ~ 1"
    family = "gamma"
    draws = 400
    target = "total"
    """
    job = FILES.replace("derived = { ", 'derived = { spent = "50 + abs(y)", ') + estimate
    folder = office.run(job).folder
    page = (folder / "publish" / "index.html").read_text("utf-8")
    assert "spent per head" in page
    assert "share of the population" not in page
