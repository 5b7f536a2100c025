"""The application, put together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from rulenmf import __version__
from rulenmf_api import openapi, pages
from rulenmf_api.gate import Gate, answer_error
from rulenmf_api.routes import datasets, follow_ups, health, jobs, keys, results, rulesets, studies, usage
from rulenmf_api.service import Service


def create_app(service: Service) -> FastAPI:
    """The routes and pages on one service. Its background work runs while the app does."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        service.sweeper.start()
        yield
        service.sweeper.stop()
        await service.database.lookups.dispose()

    app = FastAPIOffline(
        title="rulenmf",
        version=__version__,
        description="Non-negative matrix factorization whose factors are described by readable rules.",
        lifespan=lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        # FastAPI would answer these two itself; every other error reaches the gate.
        exception_handlers={HTTPException: answer_error, RequestValidationError: answer_error},
    )
    app.state.service = service
    app.add_middleware(Gate, service=service)
    for routes in (jobs, results, follow_ups, studies, datasets, rulesets, keys, usage, health):
        app.include_router(routes.router)
    app.include_router(usage.queue_router)
    pages.install(app)
    openapi.install(app)
    return app
