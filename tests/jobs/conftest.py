import pytest

from tests.jobs.office import Office


@pytest.fixture
def office(tmp_path, monkeypatch):
    """An office whose reports lack the charts, which have tests of their own."""
    monkeypatch.setattr("eblup.Diagnostics.figures", lambda _: {})
    monkeypatch.setattr("eblup.report.chapter.direct_charts", lambda *_: [])
    return Office(tmp_path)
