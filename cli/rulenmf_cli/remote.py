"""The command line's side of a service."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import IO
from zipfile import ZipFile

from rulenmf_cli.saving import REPORT, Files, SaveError
from rulenmf_cli.service_commands import DEFAULT_DATA_DIR
from rulenmf_cli.terminal import ProgressBar, say
from rulenmf_client import (
    DEFAULT_URL,
    Client,
    Job,
    NotFoundError,
    Study,
    UnavailableError,
    Validation,
    WaitTimeoutError,
)

_LOCAL_URLS = ("", DEFAULT_URL, DEFAULT_URL.replace("127.0.0.1", "localhost"))


def api_key() -> str | None:
    """RULENMF_API_KEY, or else the admin key of a local `serve`, which is never sent to another address."""
    if key := os.environ.get("RULENMF_API_KEY"):
        return key
    if os.environ.get("RULENMF_URL", "").rstrip("/") in _LOCAL_URLS:
        with suppress(OSError, UnicodeError):
            return (DEFAULT_DATA_DIR / "admin-key").read_text().strip()
    return None


@contextmanager
def connect(verify: str | None) -> Iterator[Client]:
    """A client whose `UnavailableError` says how to start a service, when none answers at all."""
    with Client(api_key=api_key(), verify=verify) as client:
        try:
            yield client
        except UnavailableError as error:
            if error.code not in ("no_answer", "not_rulenmf"):
                raise
            raise UnavailableError(
                f"{error} Start one with `rulenmf serve`, or set RULENMF_URL. "
                "With --local, `run`, `study` and `rerun` need no service.",
                code=error.code,
            ) from None


def find(client: Client, job_or_study: str, cancel: bool = False) -> Job | Study | Validation:
    """The job or study with this id, cancelled first if `cancel`. Raises `NotFoundError`."""
    for look_up in (client.cancel,) if cancel else (client.job, client.study):
        with suppress(NotFoundError):
            found = look_up(job_or_study)
            return client.validation(found.id) if found.info.get("validates") else found
    raise NotFoundError(f"You have no job or study {job_or_study!r:.60}. `rulenmf jobs` lists them.")


def follow(work: Job | Study | Validation, bar: ProgressBar, timeout: float | None) -> None:
    """Wait for the end, showing progress. Raises `WaitTimeoutError` after `timeout` seconds."""

    def show(work: Job | Study | Validation) -> None:
        if isinstance(work, Study):
            counts = work.info["counts"]
            bar.count(sum(counts.values()) - counts["queued"] - counts["running"], sum(counts.values()))
        elif work.status == "running" and (progress := work.info["progress"]):
            bar.show(progress["stage"], progress["iteration"], progress["objective"])
        else:
            bar.show(work.status)

    show(work)
    work.wait(timeout, on_progress=show)


@contextmanager
def resume_advice(work: Job | Study | Validation) -> Iterator[None]:
    """If the command is interrupted, print how to fetch or cancel the work later."""
    try:
        yield
    except (KeyboardInterrupt, UnavailableError, WaitTimeoutError, SaveError):
        say("The work is kept on the service. To go on, run:", stderr=True)
        for command in ("fetch",) if work.ended else ("fetch", "cancel"):
            say(f"rulenmf {command} {work.id}", indent=2, stderr=True)
        raise


def job_files(job: Job, report_ids: bool) -> Files:
    """The files of a job that succeeded, with its report."""
    file, report = _downloaded(job, "zip"), job.report(ids=report_ids)

    def files() -> Files:
        with file, ZipFile(file) as archive:
            yield from ((name, _pieces(archive.open(name))) for name in archive.namelist())
        yield REPORT, [report.encode()]

    return files()


def exported(job: Job, format: str) -> Iterator[bytes]:
    """Download the result in that format. A refusal is raised at once, not on the first read."""
    return _pieces(_downloaded(job, format))


def _downloaded(job: Job, format: str) -> IO[bytes]:
    try:
        with TemporaryDirectory() as folder:
            job.download_to(path := Path(folder, "result"), format)
            return path.open("rb")  # an open file outlasts its folder
    except OSError as error:
        raise SaveError(f"Cannot keep the download in {gettempdir()} (TMPDIR): {error}.") from None


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        yield from iter(lambda: file.read(2**20), b"")
