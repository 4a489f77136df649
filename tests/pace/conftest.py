import pytest

from tests.pace.street import Street


@pytest.fixture(scope="session")
def street():
    return Street()
