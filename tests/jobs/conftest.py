import pytest

from tests.jobs.office import Office


@pytest.fixture
def office(tmp_path, no_charts):
    return Office(tmp_path)
