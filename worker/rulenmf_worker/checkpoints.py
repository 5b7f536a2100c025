"""A job's checkpoints in Postgres. They only save time, so no fault of theirs may fail or stall the job."""

import logging
import threading
import time
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from contextvars import copy_context

from rulenmf.core.checkpoints import State
from rulenmf_store import checkpoints
from rulenmf_store.database import UNAVAILABLE, Database, first_line
from rulenmf_store.models import Job
from rulenmf_store.settings import Settings
from rulenmf_worker.watch import Watchdog

log = logging.getLogger(__name__)

# The job waits this long for a save, plus the time for its bytes at this rate.
_PATIENCE_SECONDS, _SLOWEST_BYTES_PER_SECOND = 3.0, 10e6


class PostgresCheckpoints:
    """The `CheckpointStore` of one attempt."""

    def __init__(self, database: Database, settings: Settings, job: Job, watch: Watchdog) -> None:
        self._database, self._settings, self._job, self._watch = database, settings, job, watch
        self._writer: threading.Thread | None = None
        self._failing = False
        self.names: set[str] = set()
        if job.saved_seconds:
            self.names = database.with_retry(lambda session: checkpoints.names(session, job))

    def read(self, name: str) -> State | None:
        """Waits one lease for a database that is away, and then does without any checkpoint."""
        deadline = time.monotonic() + self._settings.lease_seconds
        try:
            state = self._database.with_retry(
                lambda session: checkpoints.load(session, self._job, name),
                lambda: time.monotonic() > deadline,
            )
        except Exception as error:
            log.warning(
                "checkpoint %s cannot be read, so its work is done again: %s", name, first_line(error)
            )
            self.names -= set(self.names) if isinstance(error, UNAVAILABLE) else {name}
            return None
        if not self._watch.resumed:
            log.info("job resumed from its checkpoints, saved after %.1f s of work", self._job.saved_seconds)
            self._watch.resumed = True
        return state

    def write(self, states: Mapping[str, State], obsolete: Collection[str]) -> bool:
        """The arrays are not copied, so the job waits. If it tires of that, the save is given up."""
        if self._writer and self._writer.is_alive():
            return False
        size = sum(array.nbytes for state in states.values() for array in state.values())
        outcome = Future[bool]()
        self._writer = threading.Thread(
            target=copy_context().run, args=(self._write, states, obsolete, outcome), daemon=True
        )
        self._writer.start()
        self._writer.join(_PATIENCE_SECONDS + size / _SLOWEST_BYTES_PER_SECOND)
        outcome.cancel()
        if not outcome.done() or outcome.cancelled() or not outcome.result():
            return False
        self.names = (self.names - set(obsolete)) | set(states)
        return True

    def clear(self) -> None:
        """Drop them all, if the database lets us."""
        if self.names:
            self.write({}, set(self.names))
        self.names = set()

    def _write(self, states: Mapping[str, State], obsolete: Collection[str], outcome: Future[bool]) -> None:
        seconds, disk = self._watch.run_seconds, self._settings.database_disk
        try:
            with self._database.transaction() as session:
                saved = checkpoints.save(session, self._job, states, obsolete, seconds, disk)
                if not outcome.set_running_or_notify_cancel():  # the job may have changed the arrays since
                    raise TimeoutError("the database took too long")
        except Exception as error:
            if not self._failing:
                log.warning("a checkpoint was not saved, and the job goes on: %s", first_line(error))
            self._failing = True
        else:
            self._failing = False
            outcome.set_result(saved)
