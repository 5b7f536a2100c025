"""The one Celery task. The solver is imported only in the pool's processes."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from celery import current_app, shared_task, signals

from rulenmf_store.broker import RUN_JOBS
from rulenmf_store.logs import configure_logging
from rulenmf_store.settings import load_settings
from rulenmf_store.startup import fast_imports

if TYPE_CHECKING:
    from rulenmf_worker.runner import Runner


@cache
def _runner() -> "Runner":
    with fast_imports():
        from rulenmf_worker.runner import Runner

    return Runner(load_settings(), current_app.conf.rulenmf_worker_id)


def _prepare_process(**_: Any) -> None:
    # If memory runs out, Linux should kill a job, not Postgres or the API.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("800")
    _runner().warm_up()
    _runner().keep_reporting_alive(current_app.conf.rulenmf_alive_file)


def _run_jobs() -> None:
    _runner().run_waiting_jobs()


signals.setup_logging.connect(lambda **_: configure_logging(load_settings()), weak=False)
signals.worker_process_init.connect(_prepare_process)
shared_task(name=RUN_JOBS)(_run_jobs)
