import gc
import json
import os
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")


def pytest_configure(config):
    """Workers and subprocesses share the kernels that any of them compiled, in a fresh folder."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["EBLUP_CACHE_HOME"] = folder.name
        # The workers fill the cores, so BLAS's own threads would only wait for each other.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection(session):
    """The collector's passes over the modules and the tests' tables would find nothing."""
    gc.set_threshold(50_000)


def pytest_collection_finish(session):
    gc.freeze()


class Reference:
    """Public data and R's results on it, which are kept beside the checkout and not in it."""

    path = Path(__file__).parents[2] / "shared" / "reference"

    def data(self, name):
        return pd.read_csv(next((self.path / "data").glob(f"{name}.csv*")))

    def expected(self, name):
        return pd.read_csv(self.path / "expected" / f"{name}.csv")

    def json(self, name):
        return json.loads((self.path / "expected" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def reference():
    if not Reference.path.is_dir():
        pytest.skip("the public reference data is not in ../shared/reference")
    return Reference()


@pytest.fixture
def no_charts(monkeypatch):
    """Reports without the charts, which take most of a job's time and have tests of their own."""
    monkeypatch.setattr("eblup.Diagnostics.figures", lambda _: {})
    for name in ("direct_charts", "trend_charts"):
        monkeypatch.setattr(f"eblup.report.chapter.{name}", lambda *_: [])


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time, and parallel workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None
