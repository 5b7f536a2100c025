"""The one Celery task. The solver is imported only in the pool's processes."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import UUID

from celery import shared_task, signals

from rulenmf_store.broker import RUN_JOBS
from rulenmf_store.logs import configure_logging
from rulenmf_store.settings import load_settings

if TYPE_CHECKING:
    from rulenmf_worker.runner import Runner


@cache
def _runner() -> "Runner":
    from rulenmf_worker.runner import Runner

    return Runner(load_settings())


def _prepare_process(**_: Any) -> None:
    # If memory runs out, Linux should kill a job, not Postgres or the API.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("800")
    _runner().warm_up()


def _run_jobs(task: Any) -> None:
    _runner().run_waiting_jobs(UUID(task.request.hostname.partition("@")[0]))


signals.setup_logging.connect(lambda **_: configure_logging(load_settings()), weak=False)
signals.worker_process_init.connect(_prepare_process)
shared_task(name=RUN_JOBS, bind=True)(_run_jobs)
