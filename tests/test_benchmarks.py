"""The speed suite's own checks: a peer that differs must not pass, and a page keeps its rows."""

import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks import data, demo_coverage, page, populations, processes, report, speed
from benchmarks.agreement import compare
from benchmarks.contenders import EBLUP, SAE
from benchmarks.measure import Bench, Outcome
from benchmarks.processes import Timing
from benchmarks.spec import Bound, Peer, Row
from benchmarks.speed import WORK
from tests.test_docs import ROOT, examples

OURS = pd.DataFrame({"estimate": np.arange(20.0), "mse": 1.0})


def outcome(contender, seconds, peak=10**9):
    return Outcome(Peer(contender), Timing(seconds, [], "1.0", peak, input_bytes=10**8))


@pytest.mark.parametrize(
    ("theirs", "agrees"),
    [
        (OURS[::-1], True),
        (OURS[["estimate"]], True),
        (OURS[1:], False),
        (OURS.assign(estimate=OURS["estimate"] + 0.01), False),
        (OURS.assign(mse=1.1), False),
        (OURS.assign(mse=np.nan), False),
    ],
)
def test_a_peer_agrees_only_with_the_same_results(theirs, agrees):
    assert compare([OURS], [theirs], WORK["fh-50"]).agrees == agrees


def test_missing_results_of_ours_do_not_agree():
    assert not compare([], [OURS], WORK["fh-50"]).agrees
    assert not compare([OURS.assign(mse=np.nan)], [OURS], WORK["fh-50"]).agrees


@pytest.mark.parametrize(("peak", "result"), [(1.3e9, "met"), (1.5e9, "**missed**")])
def test_a_memory_bound_counts_the_input(peak, result):
    row = Row("", "", data.nothing, bound=Bound(gigabytes=1, inputs=4))
    (cells,) = report.cells("a", row, [outcome(EBLUP, [1], peak)])
    assert (cells["Target"], cells["Result"]) == ("under 1.4 GB", result)


def test_a_failure_and_a_missing_peer_are_reported(tmp_path):
    row = Row("", "fay_herriot", data.nothing, peers=(Peer(SAE),))
    absent = dict.fromkeys(["python", "R"], str(tmp_path / "absent"))
    ours, theirs = report.cells("a", row, Bench(absent).measure(row))
    assert (ours["Result"], theirs["Result"]) == ("**failed**", "skipped")


def test_a_page_keeps_the_rows_that_were_not_run():
    def rows(name, seconds):
        return {name: report.cells(name, WORK[name], [outcome(c, [seconds]) for c in (EBLUP, SAE)])}

    blank = f"Before\n{page.START}\n{page.END}\nAfter"
    first = page.updated(blank, WORK, rows("ner", 1) | rows("fh-50", 2), {"sae": "1", "eblup": "1"})
    second = page.updated(first, WORK, rows("ner", 3), {"eblup": "2"})
    both = rows("fh-50", 2) | rows("ner", 3)
    assert second == page.updated(blank, WORK, both, {"sae": "1", "eblup": "2"})
    assert "Target" not in second


def test_a_first_call_is_the_median_of_processes_with_an_empty_and_a_kept_cache(monkeypatch):
    caches, seconds = [], iter([2, 0.1, 3, 1.5, 0.3, 9, 0.9, 0.15, 2])

    def run(*_, cache, **__):
        caches.append(cache)
        return Timing([next(seconds)], [OURS], "1.0", None, 0)

    monkeypatch.setattr(processes, "run", run)
    monkeypatch.setattr(processes, "why_missing", lambda *_: None)
    work = WORK["first-fh-3000"]
    (cells,) = report.cells("first-fh-3000", work, Bench({}).measure(work))
    assert (cells["Ratio, empty"], cells["Ratio, kept"]) == ("2x", "20x")
    assert cells["Result"] == "**missed**, met"
    assert caches[0::3] == caches[1::3]
    assert len(set(caches[0::3])) == 3

    warm = report.cells("fh-3000", work.row, [outcome(EBLUP, [1, 0.01]), outcome(SAE, [4, 3])])
    blank = f"{page.START}{page.END}"
    full = page.updated(blank, WORK, {"first-fh-3000": [cells], "fh-3000": warm}, {})
    assert "| R sae: 3 s | 1.5 s | 150 ms | 10 ms | 300x |" in page.with_headlines(blank, full)


def test_the_readme_has_the_figures_of_the_speed_page():
    readme, full = ((processes.ROOT / f).read_text("utf-8") for f in ("README.md", "docs/speed.md"))
    assert page.with_headlines(readme, full) == readme


def test_a_run_resumes_with_the_rows_that_did_not_end_well(monkeypatch, tmp_path):
    runs, file = [], tmp_path / "saved.json"

    def measure(_, work):
        runs.append(work)
        return [Outcome(Peer(EBLUP)) if len(runs) == 2 else outcome(EBLUP, [1])]

    monkeypatch.setattr(Bench, "measure", measure)
    monkeypatch.setattr(speed.compileall, "compile_dir", lambda *_, **__: None)
    monkeypatch.setattr(sys, "argv", ["speed", "help", "synthetic", "--resume", str(file)])
    assert [speed.main(), speed.main()] == [1, 0]
    assert runs == [WORK["help"], WORK["synthetic"], WORK["synthetic"]]
    assert list(json.loads(file.read_text())) == ["help", "synthetic"]
    assert sorted(speed.ORDER) == sorted(WORK)


def test_the_manuals_example_of_a_case_can_be_measured(tmp_path):
    random, school = np.random.default_rng(1), np.arange(4000) // 10
    pupils = pd.DataFrame({"lea": school // 40, "school": school, "gender": ["F", "M"] * 2000})
    pupils["gcsescore"] = random.normal(6, 1, 4000)
    pupils["score"] = random.normal(pupils["gcsescore"] + pupils["lea"], 1)
    pupils.to_csv(tmp_path / "Chem97.csv")
    path = tmp_path / "cases.py"
    path.write_text(*examples(ROOT / "docs" / "validation" / "real-populations.md", "py"))
    (case,) = runpy.run_path(str(path))["CASES"].values()
    assert populations.measure(case, ["NestedError"], 2, 0)["RMSE"].item() < 0.1


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
def test_the_demos_coverage_can_be_measured():
    assert 0.7 < demo_coverage.coverage(1) <= 1
