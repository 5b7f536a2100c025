"""Prometheus metrics. Those of jobs come from Postgres, so every API reports the same ones."""

from collections.abc import Iterator

from prometheus_client import REGISTRY, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import func, select

from rulenmf_store import workers
from rulenmf_store.database import UNAVAILABLE, Database
from rulenmf_store.models import STATUSES, Job

_REQUESTS = Histogram("rulenmf_http_request_seconds", "Time to answer", ["method", "route", "status"])


def observe_request(method: str, route: str, status: int, seconds: float) -> None:
    _REQUESTS.labels(method, route, status).observe(seconds)


def exposition(database: Database) -> bytes:
    return generate_latest(REGISTRY) + generate_latest(_FromDatabase(database))


class _FromDatabase(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        try:
            yield from self._read()
        except UNAVAILABLE:
            up = False
        else:
            up = True
        yield GaugeMetricFamily("rulenmf_database_up", "Whether Postgres answers", up)

    def _read(self) -> Iterator[Metric]:
        with self._database.transaction() as session:
            counts = dict(session.execute(select(Job.status, func.count()).group_by(Job.status)).all())
            age = func.extract("epoch", func.now() - func.min(Job.created_at))
            waited = float(session.scalar(select(age).where(Job.status == "queued")) or 0)
            alive = workers.count_alive(session)
        jobs = GaugeMetricFamily("rulenmf_jobs", "Stored jobs", labels=["status"])
        for status in STATUSES:
            jobs.add_metric([status], counts.get(status, 0))
        yield jobs
        yield GaugeMetricFamily(
            "rulenmf_oldest_queued_seconds", "How long the oldest queued job has waited", waited
        )
        yield GaugeMetricFamily("rulenmf_workers", "Live workers", alive)
