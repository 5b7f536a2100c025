"""Background work that keeps jobs from being lost. Every API and every worker runs it."""

import logging
import threading
import time
from collections.abc import Callable

from sqlalchemy import func, select

from rulenmf_store import retention, transitions
from rulenmf_store.broker import Broker
from rulenmf_store.database import UNAVAILABLE, Database, first_line, require_writable
from rulenmf_store.logs import log_context
from rulenmf_store.models import Job
from rulenmf_store.settings import Settings

log = logging.getLogger(__name__)

# A woken worker takes jobs until none wait, so more messages than idle workers would be surplus.
MAX_MESSAGES = 32


class PeriodicTask(threading.Thread):
    """A thread that repeats `work` every few seconds. A failure never ends it."""

    def __init__(self, name: str, work: Callable[[], None], seconds: float) -> None:
        super().__init__(name=name, daemon=True)
        self._work, self._seconds = work, seconds
        self._woken, self._stopping = threading.Event(), False

    def run_now(self) -> None:
        """Start the next round without waiting for the interval."""
        self._woken.set()

    def stop(self) -> None:
        """End the thread after its present round, without waiting for it."""
        self._stopping = True
        self.run_now()

    def run(self) -> None:
        """Logs the first of a series of failures, and the recovery."""
        failing = False
        while not self._stopping:
            self._woken.clear()
            try:
                self._work()
            except Exception as error:
                if not failing:
                    log.warning("%s is failing, and keeps trying: %s", self.name, first_line(error))
                failing = True
            else:
                if failing:
                    log.info("%s works again", self.name)
                failing = False
            self._woken.wait(self._seconds)


class Sweeper:
    """Each task has its own thread, so that a frozen Redis delays neither leases nor a submit."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings, self._database = settings, database
        self._broker = Broker(settings.url("broker"))
        self._grace_until = 0.0
        interval = min(1.0, settings.lease_seconds / 3)
        self._waking = PeriodicTask("waking workers", self._wake_workers, interval)
        self._tasks = [
            self._waking,
            PeriodicTask("expiring leases", self._expire_leases, interval),
            PeriodicTask("tidying", self._tidy, 600),
        ]

    def start(self) -> None:
        for task in self._tasks:
            task.start()

    def stop(self) -> None:
        """Returns without waiting for the threads."""
        for task in self._tasks:
            task.stop()

    def wake_workers(self) -> None:
        """Call after committing a job. Returns at once."""
        self._waking.run_now()

    def _wake_workers(self) -> None:
        waiting = select(Job.id).where(Job.status == "queued").limit(MAX_MESSAGES).subquery()
        with self._database.transaction() as session:
            count = session.scalar(select(func.count()).select_from(waiting))
        if count:
            self._broker.top_up(count)

    def _expire_leases(self) -> None:
        lease = self._settings.lease_seconds
        try:
            with self._database.transaction() as session:
                require_writable(session)
                lapsed = transitions.expire(session, lease) if time.monotonic() > self._grace_until else []
        except UNAVAILABLE:
            self._grace_until = time.monotonic() + lease  # no worker could renew its lease either
            raise
        for job in lapsed:
            with log_context(job_id=job.id):
                log.warning("lease lost on attempt %d; the job is now %s", job.attempts, job.status)
            self.wake_workers()

    def _tidy(self) -> None:
        retention.tidy(self._database, self._settings.retention_days)
