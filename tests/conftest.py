import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.harness import Served

pytest_plugins = ["tests.problems"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--faults", choices=["short", "full"], help="Run the fault suite, at this length")
    parser.addoption("--fault-seed", type=int, default=0)


@pytest.fixture(scope="session")
def reference():
    """The folder of real data and reference results, which is not part of the repository."""
    folder = Path(os.environ.get("RULENMF_REFERENCE_DIR", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip(f"no reference data in {folder}; set RULENMF_REFERENCE_DIR")
    return folder


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One `rulenmf serve`, for the tests that do it no harm."""
    with Served(tmp_path_factory.mktemp("a service")) as served:
        yield served


@pytest.fixture
def http(service):
    """A client of that service, as a user of the test's own."""
    with service.new_user() as client:
        yield client
