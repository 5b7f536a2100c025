"""Running jobs: claim, load, solve, save."""

import logging
from pathlib import Path
from uuid import UUID

from rulenmf.core.checkpoints import saving_to
from rulenmf.core.journal import Journal
from rulenmf.core.progress import OnProgress, Progress, pulsing
from rulenmf.errors import InputError
from rulenmf.pipeline.entry import JobInput
from rulenmf.pipeline.warming import warm_up
from rulenmf.results.model import Analysis
from rulenmf.results.validation import Validated
from rulenmf.studies import Assessment, assess
from rulenmf_store import disk, inputs, results, transitions, validations, workers
from rulenmf_store.database import UNAVAILABLE, Database, first_line
from rulenmf_store.errors import DamagedError, DiskFullError
from rulenmf_store.logs import log_context
from rulenmf_store.models import Job, Session
from rulenmf_store.settings import Settings
from rulenmf_store.sweeper import PeriodicTask
from rulenmf_worker.checkpoints import PostgresCheckpoints
from rulenmf_worker.watch import StoppedError, Watchdog

log = logging.getLogger(__name__)

Outcome = tuple[Analysis | Validated, Assessment | None]


class Runner:
    """The work of one pool process. `worker_id` is shared by all the processes of a worker."""

    def __init__(self, settings: Settings, worker_id: UUID) -> None:
        self._settings, self._worker_id = settings, worker_id
        self._database = Database(settings.url("database"))

    def warm_up(self) -> None:
        """Load the kernels and the libraries now, so that no job waits for them."""
        try:
            warm_up()
        except Exception:
            log.exception("warming up failed")  # jobs that meet the same fault fail with it, and do not hang

    def keep_reporting_alive(self, alive_file: Path | None) -> None:
        """Done here and not by the main process, so that a worker counts only once it could run a job."""
        life = min(self._settings.lease_seconds, 10)

        def report() -> None:
            with self._database.transaction() as session:
                workers.report_alive(session, self._worker_id, life)
            if alive_file:
                alive_file.touch()

        PeriodicTask("reporting alive", report, life / 3).start()

    def run_waiting_jobs(self) -> None:
        """Until none wait, so that work goes on while Redis is away. A surplus message finds none."""

        def claim(session: Session) -> Job | None:
            return transitions.claim(session, self._worker_id, self._settings.lease_seconds)

        while job := self._database.with_retry(claim):
            with log_context(job_id=job.id), Watchdog(self._database, self._settings, job) as watch:
                log.info("job started, attempt %d", job.attempts)
                if error := self._attempt(job, watch):
                    watch.fail(error)

    def _attempt(self, job: Job, watch: Watchdog) -> str | None:
        """The reason, if the job failed. Only a lost worker is worth another attempt."""
        try:
            store = PostgresCheckpoints(self._database, self._settings, job, watch)
            saved = self._save(job, watch, store, *self._resume(job, watch, store))
            log.info("job succeeded" if saved else "result dropped: the job is no longer this worker's")
        except StoppedError:
            log.info("job stopped")
        except (InputError, DamagedError) as error:
            return str(error)
        except MemoryError:
            return "The job ran out of memory. Try a smaller table or fewer factors."
        except Exception as error:
            if watch.still_held():  # a job that was deleted meanwhile raises here too
                log.exception("job crashed")
                return f"An internal error ({type(error).__name__}) ended the job. Please tell the admin."
        return None

    def _save(
        self,
        job: Job,
        watch: Watchdog,
        store: PostgresCheckpoints,
        analysis: Analysis | Validated,
        assessment: Assessment | None,
    ) -> bool:
        """A finished result is held for as long as the database is away or its disk is full."""

        def save(session: Session) -> bool:
            try:
                return results.save(
                    session, job, analysis, assessment, self._settings.database_disk, resumed=watch.resumed
                )
            except UNAVAILABLE as error:
                if disk.is_full(error):  # each try writes the arrays again, so these are spaced further apart
                    raise DiskFullError(first_line(error)) from None
                raise

        watch.stop_clock()
        seconds = 1
        while True:
            try:
                return self._database.with_retry(save)
            except DiskFullError as error:
                log.warning("the database's disk is full, so the result waits: %s", error)
                store.clear()
                watch.pause("waiting for disk space", seconds)
                seconds = min(2 * seconds, 30)

    def _resume(self, job: Job, watch: Watchdog, store: PostgresCheckpoints) -> Outcome:
        """Solve with checkpoints. A job that crashes after it read some is given one run without them."""

        def solve() -> Outcome:
            journal = Journal(store, self._settings.checkpoint_seconds)

            def on_progress(progress: Progress) -> None:
                watch.on_progress(progress)
                journal.save_finished()

            with saving_to(journal), pulsing(on_progress) as report:
                return self._solve(job, report)

        try:
            return solve()
        except (StoppedError, InputError, DamagedError, MemoryError):
            raise
        except Exception:
            if not watch.resumed:
                raise
            log.warning("job crashed after it resumed, so it starts afresh", exc_info=True)
        store.clear()
        watch.resumed = False
        return solve()

    def _solve(self, job: Job, on_progress: OnProgress | None) -> Outcome:
        if job.validates:
            work = self._database.with_retry(lambda session: validations.load(session, job, self._settings))
            return work.run(self._settings, on_progress), None
        stored = self._database.with_retry(
            lambda session: inputs.load(session, job, self._settings, guard=False)
        )
        (table, *others), settings, study = stored.tables, self._settings, stored.study
        given = JobInput(
            stored.task,
            table,
            others,
            settings,
            study,
            stored.warnings,
            settings.dask_address,
            stored.knowledge,
            stored.rules_file,
        )
        analysis = given.analysis(on_progress)
        assessment = assess(given.problem, study, analysis, on_progress=on_progress) if study else None
        stored.check_files()
        return analysis, assessment
