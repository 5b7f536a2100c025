"""The two distributions and the pinned versions agree with each other."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from rulenmf import __version__

ROOT = Path(__file__).parents[1]
WHOLE, CLIENT = (
    tomllib.loads((at / "pyproject.toml").read_text())["project"] for at in (ROOT, ROOT / "client")
)


def test_the_client_has_the_version_and_the_bounds_of_the_whole():
    assert (CLIENT["version"], CLIENT["requires-python"]) == (__version__, WHOLE["requires-python"])
    assert set(CLIENT["dependencies"]) <= set(WHOLE["dependencies"])


@pytest.mark.parametrize("extra", WHOLE["optional-dependencies"])
def test_every_dependency_is_pinned_within_its_bounds(extra):
    pins = dict(re.findall(r"^([\w-]+)==([^\s;]+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE))
    for needed in map(Requirement, WHOLE["dependencies"] + WHOLE["optional-dependencies"][extra]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier, needed
