import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of real data and reference results, which is not part of the repository."""
    folder = Path(os.environ.get("RULENMF_REFERENCE_DIR", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip(f"no reference data in {folder}; set RULENMF_REFERENCE_DIR")
    return folder
