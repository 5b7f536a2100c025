"""The pages for browsers. Their cookie opens these routes only, never `/v1`."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from rulenmf_api.pages import actions, follow_ups, jobs, keys, new_job, sign_in, studies, usage
from rulenmf_api.pages.rendering import error_page, wants_page

__all__ = ["error_page", "install", "wants_page"]


def install(app: FastAPI) -> None:
    """Add the pages and their static files."""
    for routes in (sign_in, jobs, follow_ups, studies, new_job, actions, usage, keys):
        app.include_router(routes.router)
    app.mount(
        "/static", StaticFiles(packages=[("rulenmf_api.pages", "static"), ("rulenmf_api.report", "static")])
    )
