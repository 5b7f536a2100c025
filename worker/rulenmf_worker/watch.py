"""What runs beside a job: its heartbeat, and the guard on its time and memory."""

import logging
import math
import os
import threading
import time
from contextlib import suppress
from contextvars import copy_context
from typing import Self

import psutil

from rulenmf.core.progress import Progress
from rulenmf_store import transitions
from rulenmf_store.database import UNAVAILABLE, Database
from rulenmf_store.models import Document, Job
from rulenmf_store.settings import Settings

log = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 0.3
_GUARD_SECONDS = 0.1
_GRACE_SECONDS = 1.0


class StoppedError(Exception):
    """The job is no longer this worker's to run."""


class Watchdog:
    """Heartbeat and limits of a running job. If the job ignores a request to stop, its process exits."""

    def __init__(self, database: Database, settings: Settings, job: Job) -> None:
        self._database, self._settings, self._job = database, settings, job
        self._progress = Progress("loading")
        self._started = time.monotonic() - job.saved_seconds  # work that was lost does not count
        self._deadline = self._started + settings.max_run_seconds
        self.resumed = False  # whether this attempt has read a checkpoint
        self._over, self._must_stop = threading.Event(), threading.Event()

    def __enter__(self) -> Self:
        # Two threads, since a heartbeat can block on the database while memory grows.
        for duty in (self._beat, self._guard):
            threading.Thread(target=copy_context().run, args=(duty,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()

    @property
    def run_seconds(self) -> float:
        """The run time of this attempt, plus that of earlier ones up to their last checkpoint."""
        return time.monotonic() - self._started

    def on_progress(self, progress: Progress) -> None:
        """The solver's callback. Raises StoppedError once the job must stop."""
        if self._must_stop.is_set():
            raise StoppedError
        self._progress = progress

    def stop_clock(self) -> None:
        """The work is done: waiting to store it does not count as run time."""
        self._deadline = math.inf

    def pause(self, stage: str, seconds: float) -> None:
        """Wait, showing `stage` as the progress. Raises StoppedError as soon as the job must stop."""
        self._progress = Progress(stage)
        if self._must_stop.wait(seconds):
            raise StoppedError

    def still_held(self) -> bool:
        """Renew the lease and publish the progress."""
        lease = self._settings.lease_seconds
        return self._database.with_retry(
            lambda session: transitions.renew(
                session, self._job, lease, _as_document(self._progress, self.resumed)
            )
        )

    def fail(self, reason: str, *, patience: float = math.inf) -> None:
        """End the job as failed, trying for `patience` seconds while the database is away."""
        deadline = time.monotonic() + patience
        with suppress(*UNAVAILABLE):
            if self._database.with_retry(
                lambda session: transitions.fail(session, self._job, reason),
                lambda: time.monotonic() > deadline,
            ):
                log.warning("job failed: %s", reason)

    def _beat(self) -> None:
        while not self._over.wait(_HEARTBEAT_SECONDS):
            try:
                if not self.still_held():
                    self._must_stop.set()
                    return
            except Exception:
                log.exception("heartbeat failed")

    def _guard(self) -> None:
        settings, process = self._settings, psutil.Process()
        ceiling = process.memory_info().rss + settings.max_memory_bytes
        while not self._must_stop.is_set():
            if self._over.wait(_GUARD_SECONDS):
                return
            if process.memory_info().rss > ceiling:
                limit = f"{settings.max_memory_bytes:,} bytes (RULENMF_MAX_MEMORY_BYTES)"
                self.fail(f"The job ran out of memory: it needed more than {limit}.", patience=1)
                os._exit(1)
            if time.monotonic() > self._deadline:
                limit = f"{settings.max_run_seconds:g} seconds (RULENMF_MAX_RUN_SECONDS)"
                self.fail(f"The job ran out of time: it needed more than {limit}.")
                self._must_stop.set()
        if not self._over.wait(_GRACE_SECONDS):
            log.warning("job did not stop when asked; its process exits and is replaced")
            os._exit(1)


def _as_document(progress: Progress, resumed: bool) -> Document:
    objective = progress.objective
    known = objective is not None and math.isfinite(objective)
    return {
        "stage": progress.stage,
        "iteration": int(progress.iteration),
        "objective": objective if known else None,
        "resumed": resumed,
    }
