"""Every release's stored files are present. This needs no server, so it cannot be skipped."""

import pytest

from rulenmf import __version__
from tests.releases.artifacts import DATA_FOLDERS, DATABASES, FOLDER, RELEASES, data_folder, databases, fits


def expected(release):
    return [data_folder(release), *databases(release), *fits(release)]


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_has_its_data_folder_database_and_pickles(release):
    assert [path for path in expected(release) if not (path.is_file() and path.stat().st_size)] == []


def test_every_stored_file_belongs_to_a_listed_release():
    stored = {*DATA_FOLDERS.iterdir(), *DATABASES.glob("*.json.gz"), *FOLDER.glob("[0-9]*/*")}
    assert stored - {path for release in RELEASES for path in expected(release)} == set()


def test_a_version_without_a_dev_suffix_is_a_listed_release():
    assert "dev" in __version__ or __version__ in RELEASES
