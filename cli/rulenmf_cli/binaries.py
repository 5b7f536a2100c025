"""Where the embedded servers' programs come from: the machine's own build first, conda-forge's otherwise."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from rulenmf_store.errors import SetupError

_MIN_POSTGRES, _MIN_REDIS = 15, 7
_DOWNLOADED_POSTGRES, _DOWNLOADED_VALKEY = 18, 9
_DEBIAN_POSTGRES = Path("/usr/lib/postgresql")  # a folder per major version, none of them on the PATH


def postgres_folder(major: int | None = None) -> Path:
    """The folder of `postgres` and `initdb`, downloaded if need be. Raises SetupError.

    Give `major` for existing data, which opens only under the major version that wrote it.
    """
    for program in _postgres_programs():
        version = _major_version(program)
        if version == major or (major is None and version >= _MIN_POSTGRES):
            return program.parent
    if major is None:
        remedy = (
            f"Install Postgres {_MIN_POSTGRES} or newer (`apt install postgresql`, or `conda install -c "
            "conda-forge postgresql`), or set RULENMF_DATABASE_URL to your own Postgres server."
        )
    else:
        remedy = (
            f"Your data is safe, but only Postgres {major} can open it. Install that version "
            f"(`apt install postgresql-{major}`, or `conda install -c conda-forge postgresql={major}`)."
        )
    return _download("postgresql", major or _DOWNLOADED_POSTGRES, "postgres", remedy).parent


def redis_program() -> Path:
    """Valkey or Redis, downloaded if need be; any will do, as it stores nothing. Raises SetupError."""
    for name in ("valkey-server", "redis-server"):
        if (found := shutil.which(name)) and _major_version(Path(found)) >= _MIN_REDIS:
            return Path(found)
    remedy = (
        f"Install Valkey, or Redis {_MIN_REDIS} or newer (`apt install redis-server`, or `conda install -c "
        "conda-forge valkey-server`), or set RULENMF_BROKER_URL to your own Redis server."
    )
    return _download("valkey-server", _DOWNLOADED_VALKEY, "valkey-server", remedy)


def _download(package: str, major: int, name: str, remedy: str) -> Path:
    from rulenmf_cli.conda_forge import DownloadError, fetch  # a large library, which most starts do not need

    try:
        program = fetch(package, major) / name
    except DownloadError as error:
        raise SetupError(
            f"This machine has no suitable {name} program, and downloading it from conda-forge failed.\n"
            f"{remedy}\nThe download's error: {error}"
        ) from None
    if not _major_version(program):
        raise SetupError(
            f"The downloaded {program} does not run. Delete {program.parents[1]} to download it again. If "
            f"programs may not run from that disk, set XDG_CACHE_HOME to a folder on another.\n{remedy}"
        )
    return program


def _postgres_programs() -> Iterator[Path]:
    on_path = [Path(found).resolve()] if (found := shutil.which("postgres")) else []
    for source in (on_path, _DEBIAN_POSTGRES.glob("*/bin/postgres")):
        whole = [program for program in source if program.with_name("initdb").exists()]
        yield from sorted(whole, key=_major_version, reverse=True)


def _major_version(program: Path) -> int:
    """Parse "postgres (PostgreSQL) 18.1" or "Valkey server v=9.1.0". 0 if the program does not run."""
    try:
        output = subprocess.run([program, "--version"], capture_output=True, text=True).stdout
    except OSError:
        return 0
    found = re.search(r"(?:\(PostgreSQL\) |v=)(\d+)", output)
    return int(found[1]) if found else 0
