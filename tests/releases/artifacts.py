"""The one list of releases, and the files that each of them stored.

Tests take their cases from this list, never from the files that happen to exist, so a lost file fails.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
DATA_FOLDERS = FOLDER / "data_folders"
DATABASES = FOLDER.parent / "service" / "stored"

# Each release, with the major version of the Postgres that made its data folder.
RELEASES = {"0.1.0": 18, "0.2.0": 15}


def data_folder(release):
    return DATA_FOLDERS / f"{release}-postgres-{RELEASES[release]}.tar.xz"


def databases(release):
    """0.1.0 was recorded a second time, with the outcomes of its queued jobs."""
    names = [release, f"{release}-queued"] if release == "0.1.0" else [release]
    return [DATABASES / f"{name}.json.gz" for name in names]


def fits(release):
    names = ["estimators.pickle.gz", "numbers.npz", *([] if release == "0.1.0" else ["factors.json.gz"])]
    return [FOLDER / release / name for name in names]
