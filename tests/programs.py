"""Outside programs that some tests need. A developer may lack them; CI installs them, and may not."""

import os
import shutil
import sysconfig
from pathlib import Path

import pytest

# Debian keeps servers in /usr/sbin, which is not on an ordinary user's PATH.
_FOLDERS = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath), "/usr/sbin"])


def missing(reason):
    """Skip the test; under CI, fail it."""
    if os.environ.get("CI"):
        pytest.fail(f"{reason}; .ci/run must install it", pytrace=False)
    pytest.skip(reason)


def program(name):
    """The path of a program. Without it, the test is `missing` something."""
    return Path(shutil.which(name, path=_FOLDERS) or missing(f"{name} is not installed"))
