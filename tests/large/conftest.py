import pytest

from tests.large.tables import planted


@pytest.fixture(scope="session")
def table():
    return planted()
