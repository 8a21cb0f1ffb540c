"""`executor=` on a real Dask cluster of processes, on loopback and with no dashboard."""

import os
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import pandas as pd
import pytest

import design_based as db
from tests.synthetic import CENSUS, POPULATION, SAMPLE, survey_of
from tests.test_docs import ROOT, examples

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")

GREG = db.Greg("y ~ z")


@pytest.fixture(scope="module")
def client():
    # Two tests lose a worker each, and a busy machine may not restart them in time.
    with (
        distributed.LocalCluster(
            n_workers=3, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def fatal_once(folder):
    """`GREG`, except that the first worker to start a second batch of it dies without a word."""
    home, greg = os.getpid(), GREG

    class Fatal(db.Estimator):
        def plan(self, sample, target):
            plan = greg.plan(sample, target)

            def evaluate(totals):
                if os.getpid() != home:
                    started = folder / str(os.getpid())
                    if started.exists():
                        with suppress(FileExistsError):
                            (folder / "lost").mkdir()
                            os._exit(1)
                    started.touch()
                return plan(totals)

            return db.Plan(evaluate, used=plan.used)

    return Fatal()


def study(estimator, **options):
    design = db.MultiStage("psu", 3, take=8, strata="stratum")
    options |= {"replicates": 12, "seed": 1, "batch_size": 2, "calibrate": "~ sex"}
    return db.study(CENSUS, area="area", design=design, estimators={"e": estimator}, **options)


def fit(estimator, method, **options):
    survey = survey_of(SAMPLE).calibrate("~ sex", POPULATION)
    mse = method(batch_size=3, seed=1, **options)
    return estimator.fit(survey, POPULATION, mse=mse).table[["area", "estimate", "mse"]]


def assert_identical(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


def test_a_study_gives_the_same_numbers(client):
    expected, executor = study(GREG).by_area, client.get_executor(pure=False)
    for _ in range(2):
        assert_identical(study(GREG, executor=executor).by_area, expected)


@pytest.mark.parametrize("method", [db.Jackknife, lambda **options: db.Bootstrap(20, **options)])
def test_replicate_methods_give_the_same_numbers(client, method):
    assert_identical(fit(GREG, method, executor=client.get_executor()), fit(GREG, method))


def test_the_manuals_example_runs(client):
    (example,) = examples(ROOT / "docs" / "guides" / "studies.md", "py")
    names = {
        "db": SimpleNamespace(**vars(db) | {"study": partial(db.study, replicates=2)}),
        "census": CENSUS.assign(unemployed=CENSUS["y"]),
        "design": db.MultiStage("psu", 3, take=8, strata="stratum"),
        "estimators": {"e": GREG},
    }
    exec(example.replace("tcp://SCHEDULER:8786", client.scheduler.address), names)
    assert (names["fit"].table["mse"] > 0).any()


def test_a_client_is_not_taken_for_an_executor(client):
    with pytest.raises(db.InputError, match=r"client.get_executor\(\)"):
        study(GREG, executor=client)


def test_a_study_survives_the_loss_of_a_worker(client, tmp_path):
    result = study(fatal_once(tmp_path), executor=client.get_executor(), mse=None)
    assert (tmp_path / "lost").exists()
    assert_identical(result.by_area, study(GREG, mse=None).by_area)


def test_a_jackknife_survives_the_loss_of_a_worker(client, tmp_path):
    result = fit(fatal_once(tmp_path), db.Jackknife, executor=client.get_executor())
    assert (tmp_path / "lost").exists()
    assert_identical(result, fit(GREG, db.Jackknife))
