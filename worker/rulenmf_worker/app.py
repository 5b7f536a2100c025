"""The worker's main process: a Celery pool, the sweeper, and a clean way to stop."""

import logging
import os
import shutil
import warnings
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from uuid import UUID, uuid4

import psutil
from billiard import semaphore_tracker
from billiard.util import get_temp_dir
from celery import Celery, signals
from celery.exceptions import SecurityWarning

from rulenmf_store import transitions, workers
from rulenmf_store.broker import celery_app, require_trusted
from rulenmf_store.database import UNAVAILABLE, Database
from rulenmf_store.errors import SetupError
from rulenmf_store.logs import configure_logging, log_context
from rulenmf_store.settings import Settings
from rulenmf_store.sweeper import Sweeper
from rulenmf_store.threads import limit_threads, share_cores

log = logging.getLogger(__name__)


def run_worker(settings: Settings, alive_file: Path | None = None) -> None:
    """Run until SIGTERM or SIGINT, then put the running jobs back in the queue and exit the process.

    `alive_file` is touched every few seconds while jobs could run. Raises SetupError if it cannot start.
    """
    configure_logging(settings)
    database, worker_id = Database(settings.url("database")), uuid4()
    app = _configure(celery_app(settings.url("broker")))
    require_trusted(settings.url("broker"))
    if settings.dask_address and find_spec("distributed") is None:
        raise SetupError('RULENMF_DASK_ADDRESS is set, but Dask is not installed. Run: pip install ".[dask]"')
    database.require_schema()
    concurrency, threads = share_cores(settings.concurrency)
    limit_threads(threads)
    os.environ.setdefault("PYTHONWARNINGS", "ignore:semaphore_tracker")  # `_stop` relies on what it warns of
    # The pool's processes inherit the configuration.
    app.conf.update(rulenmf_worker_id=worker_id, rulenmf_alive_file=alive_file)
    signals.worker_shutting_down.connect(lambda **_: _stop(settings, worker_id), weak=False)
    Sweeper(settings, database).start()
    log.info("worker %s runs %d jobs at once, on %d threads each", worker_id, concurrency, threads)
    app.Worker(
        concurrency=concurrency, quiet=True, without_gossip=True, without_mingle=True, without_heartbeat=True
    ).start()
    raise SystemExit("The worker stopped unexpectedly. Its log above may say why.")


def _configure(app: Celery) -> Celery:
    # Delivery is Postgres's job, so Celery is set up only to survive. Late acknowledgement and remote
    # control each crash a busy worker when Redis dies.
    # Celery warns root about what a message could make it run; ours are JSON, and carry nothing.
    warnings.simplefilter("ignore", SecurityWarning)
    app.conf.update(
        imports=["rulenmf_worker.tasks"],
        task_acks_late=False,
        worker_disable_prefetch=True,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_pool_start_method="spawn",
        worker_proc_alive_timeout=600,  # a first start compiles the kernels
        worker_lost_wait=1,
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
    )
    app.conf.broker_transport_options |= {"interval_start": 0.5, "interval_step": 0.5, "interval_max": 2}
    return app


def _stop(settings: Settings, worker_id: UUID) -> None:
    """Hand the running jobs back and exit. Celery's own shutdown would wait for them, and for Redis."""
    children = psutil.Process().children()
    for child in children:
        with suppress(psutil.NoSuchProcess):
            if "semaphore_tracker" not in " ".join(child.cmdline()):
                child.kill()
    try:
        # This runs in a signal handler, so it shares no connection pool, and no lock, with the rest.
        with Database(settings.url("database")).transaction() as session:
            workers.report_gone(session, worker_id)
            handed_back = transitions.hand_back(session, worker_id)
        for job in handed_back:
            with log_context(job_id=job.id):
                log.info("job handed back")
    except UNAVAILABLE:
        log.warning("the database is unavailable; running jobs will be requeued when their leases end")
    # The tracker removes the pool's semaphores once its pipe closes.
    os.close(semaphore_tracker.getfd())
    psutil.wait_procs(children, timeout=2)
    shutil.rmtree(get_temp_dir(), ignore_errors=True)
    os._exit(0)
