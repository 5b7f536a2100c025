"""Prometheus metrics. Those of jobs come from Postgres, so every API reports the same ones."""

from collections.abc import Iterator

from prometheus_client import REGISTRY, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rulenmf_store import jobs, workers
from rulenmf_store.database import UNAVAILABLE, Database
from rulenmf_store.models import STATUSES

_REQUESTS = Histogram("rulenmf_http_request_seconds", "Time to answer", ["method", "route", "status"])


def observe_request(method: str, route: str, status: int, seconds: float) -> None:
    """Time a request under its route's pattern, not its path, so that the series stay few."""
    _REQUESTS.labels(method, route, status).observe(seconds)


def exposition(database: Database) -> bytes:
    """Prometheus's text format. While Postgres is away, the figures of jobs and workers are absent."""
    return generate_latest(REGISTRY) + generate_latest(_FromDatabase(database))


class _FromDatabase(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        try:
            with self._database.transaction() as session:
                counts, waited = jobs.count_by_status(session), jobs.longest_wait(session)
                alive = workers.count_alive(session)
        except UNAVAILABLE:
            counts = None
        yield GaugeMetricFamily("rulenmf_database_up", "Whether Postgres answers", counts is not None)
        if counts is not None:
            stored = GaugeMetricFamily("rulenmf_jobs", "Stored jobs", labels=["status"])
            for status in STATUSES:
                stored.add_metric([status], counts.get(status, 0))
            yield stored
            yield GaugeMetricFamily("rulenmf_oldest_queued_seconds", "The oldest queued job's wait", waited)
            yield GaugeMetricFamily("rulenmf_workers", "Live workers", alive)
