"""What every request passes through: its id and log line, the path prefix, its key, and its size."""

import logging
import re
import time
from uuid import uuid4

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rulenmf_api import pages, prefix
from rulenmf_api.metrics import observe_request
from rulenmf_api.problems import TooLargeError, problem_response
from rulenmf_api.service import Service
from rulenmf_api.turns import current_user
from rulenmf_store import keys
from rulenmf_store.errors import UnauthenticatedError
from rulenmf_store.logs import log_context

log = logging.getLogger(__name__)

_QUIET_ROUTES = ("/healthz", "/readyz", "/metrics")
_METHODS = ("GET", "HEAD", "POST", "PATCH", "DELETE")


async def answer_error(request: Request, error: Exception) -> Response:
    """An error page for a person in a browser, and a problem document for a program."""
    return pages.error_page(request, error) if pages.wants_page(request) else problem_response(error)


class Gate:
    """Plain ASGI, so that it acts before any of the body is read."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, started, status = Headers(scope=scope), time.perf_counter(), 0
        request_id, root_path = _request_id(headers), self._service.settings.root_path
        prefix.mount(scope, root_path)

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                reply = MutableHeaders(scope=message)
                reply["X-Request-ID"] = request_id
                reply["X-Content-Type-Options"] = "nosniff"
                prefix.add_to_location(reply, root_path)
                if "etag" not in reply:
                    reply.setdefault("Cache-Control", "no-store")
            await send(message)

        with log_context(request_id=request_id):
            try:
                if prefix.own_path(scope).startswith("/v1"):
                    scope.setdefault("state", {})["user"] = user = await self._authenticate(headers)
                    current_user.set(user)
                await self._app(scope, self._capped(receive, headers), send_marked)
            except Exception as error:
                if status:
                    raise
                response = await answer_error(Request(scope), error)
                await response(scope, receive, send_marked)
            finally:
                _record(scope, status, time.perf_counter() - started)
        return None

    async def _authenticate(self, headers: Headers) -> str:
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not key.strip():
            raise UnauthenticatedError("Send your API key as the header `Authorization: Bearer KEY`.")
        settings, database = self._service.settings, self._service.database
        return await database.look_up(lambda session: keys.authenticate(session, settings, key.strip()))

    def _capped(self, receive: Receive, headers: Headers) -> Receive:
        is_upload = headers.get("content-type", "").lower().startswith("multipart/form-data")
        limit = "max_upload_bytes" if is_upload else "max_json_bytes"
        allowed, received = getattr(self._service.settings, limit), 0

        def check(size: int) -> None:
            if size > allowed:
                raise TooLargeError(
                    f"The request is larger than the limit of {allowed:,} bytes (RULENMF_{limit.upper()})."
                    + ("" if is_upload else " Upload a large table as a file, to /v1/datasets.")
                )

        async def receive_capped() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            check(received)
            return message

        check(int(headers.get("content-length", 0)))
        return receive_capped


def _request_id(headers: Headers) -> str:
    """A proxy's id is kept, if it looks like one."""
    given = headers.get("x-request-id", "")
    return given if re.fullmatch(r"[A-Za-z0-9-]{1,64}", given) else uuid4().hex


def _record(scope: Scope, status: int, seconds: float) -> None:
    """Logs the route's pattern and not the path, which is the user's text."""
    route = getattr(scope.get("route"), "path", "unmatched")
    method = scope["method"] if scope["method"] in _METHODS else "other"
    observe_request(method, route, status, seconds)
    ids = {name: value for name, value in scope.get("path_params", {}).items() if _is_id(value)}
    who = {"user": user} if (user := scope.get("state", {}).get("user")) else {}
    with log_context(status=status, seconds=round(seconds, 4), **who, **ids):
        log.log(logging.DEBUG if route in _QUIET_ROUTES else logging.INFO, "%s %s", method, route)


def _is_id(value: object) -> bool:
    return re.fullmatch(r"[0-9a-f-]{36}", str(value)) is not None
