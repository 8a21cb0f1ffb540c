"""`executor=` on a real Dask cluster of processes, on loopback and with no dashboard."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import pandas as pd
import pytest

import design_based as db
import eblup
from design_based.inputs import streamed
from design_based.sharing import shared_out
from tests.synthetic import CENSUS, POPULATION, SAMPLE, survey_of
from tests.test_docs import ROOT, examples

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")

GREG = db.Greg("y ~ z")


@pytest.fixture(scope="module")
def client():
    # Some tests lose a worker each, and a busy machine may not restart them in time.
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
        "db": SimpleNamespace(
            Direct=db.Direct, Jackknife=db.Jackknife, study=partial(db.study, replicates=2)
        ),
        "census": CENSUS.assign(unemployed=CENSUS["y"]),
        "design": db.MultiStage("psu", 3, take=8, strata="stratum"),
        "estimators": {"e": GREG},
    }
    exec(example.replace("tcp://SCHEDULER:8786", client.scheduler.address), names)
    assert (names["fit"].table["mse"] > 0).any()


def test_a_client_is_not_taken_for_an_executor(client):
    with pytest.raises(db.InputError, match=r"client.get_executor\(\)"):
        study(GREG, executor=client)


def test_the_data_leaves_once_and_reaches_every_worker(client):
    client.wait_for_workers(3)
    ballast, scheduler = os.urandom(2**20), client.cluster.scheduler

    def work(item):
        time.sleep(0.02)
        return item, os.getpid(), len(ballast)

    before = len(scheduler.transition_log)
    found = list(shared_out(work, range(150), client.get_executor()))
    tasks = {entry[0] for entry in list(scheduler.transition_log)[before:]}
    assert [item for item, _, _ in found] == list(range(150))
    assert len({pid for _, pid, _ in found}) == 3
    assert sum(key.startswith("bytes") for key in tasks) == 1
    assert len(tasks) > 40


def test_a_study_survives_the_loss_of_a_worker(client, tmp_path):
    result = study(fatal_once(tmp_path), executor=client.get_executor(), mse=None)
    assert (tmp_path / "lost").exists()
    assert_identical(result.by_area, study(GREG, mse=None).by_area)


def test_a_jackknife_survives_the_loss_of_a_worker(client, tmp_path):
    result = fit(fatal_once(tmp_path), db.Jackknife, executor=client.get_executor())
    assert (tmp_path / "lost").exists()
    assert_identical(result, fit(GREG, db.Jackknife))


@pytest.fixture
def parts(tmp_path, monkeypatch):
    """Files and row groups whose ends do not meet those of the batches."""
    monkeypatch.setattr(streamed, "BATCH_ROWS", 130)
    census = CENSUS.assign(age=pd.Categorical(CENSUS["age"], ["young", "middle", "old"], True))
    census.to_parquet(tmp_path / "census", partition_cols=["stratum"], row_group_size=90)
    return tmp_path / "census"


def test_a_census_is_read_by_the_workers_and_survives_the_loss_of_one(client, parts, monkeypatch):
    def rows(part):
        if part.table.frame.index[0] > 500:
            with suppress(FileExistsError):
                (parts.parent / "lost").mkdir()
                os._exit(1)
        return part.table.frame

    columns = ["z", "age", "stratum"]
    expected = [
        part.table.frame for part in db.Population(parts, area="area")._rows.batches(columns)
    ]
    monkeypatch.delattr(streamed.ParquetRows, "_batches")  # in this process
    population = db.Population(parts, area="area", executor=client.get_executor())
    found = list(population._rows.each(columns, rows))
    assert (parts.parent / "lost").exists()
    assert len(found) == len(expected) > 5
    for pair in zip(found, expected, strict=True):
        assert_identical(*pair)


@pytest.mark.parametrize(
    "model",
    [
        eblup.EmpiricalBest("y ~ z + age", "gap", 30, clusters=True),
        eblup.Multilevel("poor ~ z + age", "binomial", draws=100),
    ],
    ids=["eb", "multilevel"],
)
def test_the_workers_predict_exactly_what_one_process_does(client, parts, monkeypatch, model):
    def table(**options):
        population = db.Population(parts, area="area", **options)
        return model.fit(survey_of(SAMPLE), population, mse=None).table

    expected = table()
    monkeypatch.delattr(streamed.ParquetRows, "_batches")  # in this process
    assert_identical(table(executor=client.get_executor()), expected)


def test_a_fault_in_a_workers_share_names_its_row_in_the_whole(parts):
    bad = CENSUS.assign(N=[1.0] * 700 + [-1.0] + [1.0] * (len(CENSUS) - 701))
    bad.to_parquet(parts / "_bad", row_group_size=100)
    with ThreadPoolExecutor(2) as pool, pytest.raises(db.InputError, match="row 701"):
        db.Population(parts / "_bad", area="area", size="N", executor=pool)
