import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from rulenmf_store.threads import limit_threads

# Tests run side by side, and BLAS threads that wait for a core spin, which doubles their cost. Tests of
# threading ask for more.
limit_threads(1)
threadpool_limits(1)  # a plugin may have loaded NumPy already

from tests.harness import THREAD_VARIABLES, Served  # noqa: E402

pytest_plugins = ["tests.problems"]

LONGEST_FIRST = ["service", "pages", "cli", "client", "test_docs.py", "large", "releases"]
RUNNING = []  # the session's service, once a test has needed it

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--faults", choices=["short", "full"], help="Run the fault suite, at this length")
    parser.addoption("--fault-seed", type=int, default=0)


def pytest_collection_modifyitems(items):
    """Files that start servers go first, so that the many short files even out the processes at the end."""

    def order(item):
        top = item.path.relative_to(Path(__file__).parent).parts[0]
        return LONGEST_FIRST.index(top) if top in LONGEST_FIRST else len(LONGEST_FIRST)

    items.sort(key=order)
    gc.freeze()  # the collector need not scan all that was imported, again and again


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
    served = Served(tmp_path_factory.mktemp("a service"))
    served.environment |= dict.fromkeys(THREAD_VARIABLES, "")  # it must limit its threads by itself
    with served:
        RUNNING.append(served)
        yield served
        RUNNING.clear()


@pytest.fixture(scope="module", autouse=True)
def _nothing_stays_shared():
    """What one file shares with the lab would be in the lists of every later file's users."""
    yield
    for served in RUNNING:
        for table in ("jobs", "studies", "datasets", "rulesets"):
            served.sql(f"UPDATE {table} SET shared = false WHERE shared")


@pytest.fixture
def http(service):
    """A client of that service, as a user of the test's own."""
    with service.new_user() as client:
        yield client
