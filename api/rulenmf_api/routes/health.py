"""For load balancers and monitoring. These need no key, and tell nothing of any user."""

from anyio import to_thread
from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from rulenmf_api import metrics
from rulenmf_api.schemas import Health, Readiness
from rulenmf_api.service import Service, TheService
from rulenmf_store import broker, workers
from rulenmf_store.database import UNAVAILABLE, require_writable, schema_problem, schema_revision

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def health() -> Health:
    """This process is alive."""
    return Health()


@router.get("/readyz", responses={503: {"model": Readiness, "description": "Not ready"}})
async def readiness(service: TheService, response: Response) -> Readiness:
    """A job submitted now would run."""
    found = await to_thread.run_sync(_check, service)
    response.status_code = 200 if found.ready else 503
    return found


@router.get("/metrics", response_class=PlainTextResponse)
async def prometheus_metrics(service: TheService) -> Response:
    """Counts of jobs and workers, and the times of requests, in Prometheus's text format."""
    return Response(
        await to_thread.run_sync(metrics.exposition, service.database), media_type=CONTENT_TYPE_LATEST
    )


def _check(service: Service) -> Readiness:
    database, schema, alive = True, False, 0
    try:
        with service.database.transaction() as session:
            problem = schema_problem(schema_revision(session))
            if schema := problem is None:
                require_writable(session)
                alive = workers.count_alive(session)
                problem = None if alive else "No worker is alive."
    except UNAVAILABLE:
        database, problem = False, "The database does not answer, or is read-only."
    answers = broker.is_reachable(service.settings.url("broker"))
    detail = " ".join(filter(None, [problem, None if answers else "The broker does not answer."]))
    return Readiness(
        ready=not detail,
        database=database,
        schema=schema,
        broker=answers,
        workers=alive,
        detail=detail or None,
    )
