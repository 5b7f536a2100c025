"""Who may use a page. Both checks read headers only, so they come before any of the body."""

from collections.abc import Callable, Coroutine
from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute

from rulenmf_api.pages.downloads import rename_download
from rulenmf_api.pages.rendering import address_of, error_page, redirect
from rulenmf_api.service import TheService
from rulenmf_api.turns import current_user
from rulenmf_store import keys
from rulenmf_store.errors import ForbiddenError, UnauthenticatedError

COOKIE = "rulenmf_session"


def cookie_name(request: Request) -> str:
    """One for each path prefix, so that a service at the root of the same host does not hide this one's."""
    return COOKIE + str(request.scope["root_path"]).replace("/", "_")


def page_router(*, signed_in: bool = True) -> APIRouter:
    """A router whose errors are pages, and whose forms are taken only from our own pages."""
    dependencies = [Depends(_identify)] if signed_in else []
    return APIRouter(route_class=_PageRoute, dependencies=dependencies, include_in_schema=False)


class _PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            try:
                if request.method != "GET" and not _sent_by_our_page(request):
                    raise ForbiddenError(
                        "This form did not come from rulenmf's own pages, so nothing was done."
                    )
                return rename_download(request, await handle(request))
            except Exception as error:
                if isinstance(error, UnauthenticatedError) and request.method == "GET":
                    return redirect(_sign_in_address(request))
                return error_page(request, error)

        return guarded


def _sent_by_our_page(request: Request) -> bool:
    """The defence against CSRF. A browser sets these headers itself, and no page can change them.

    It sends Sec-Fetch-Site only over HTTPS and to localhost, and Origin with every POST.
    """
    if site := request.headers.get("sec-fetch-site"):
        return site == "same-origin"
    host = request.headers.get("origin", "").partition("://")[2]
    return bool(host) and host == request.headers.get("host")


async def _identify(request: Request, service: TheService) -> None:
    if token := request.cookies.get(cookie_name(request)):
        request.state.user = await service.query(keys.signed_in_user, service.settings, token)
        current_user.set(request.state.user)
    else:
        raise UnauthenticatedError("You are not signed in.")


def _sign_in_address(request: Request) -> str:
    wanted = address_of(request)
    return "/sign-in" if wanted == "/" else f"/sign-in?{urlencode({'next': wanted})}"
