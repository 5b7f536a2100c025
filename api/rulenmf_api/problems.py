"""Errors become RFC 9457 problem documents, here and nowhere else."""

import logging
from http import HTTPStatus

from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from rulenmf.errors import InputError, quoted
from rulenmf_store import errors
from rulenmf_store.database import UNAVAILABLE, first_line
from rulenmf_store.retention import DELETED_MEANWHILE

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause and the place")


class TooLargeError(Exception):
    """The request's body is past its limit."""


_STATUS_OF: dict[type[Exception], int] = {
    errors.UnauthenticatedError: 401,
    errors.ForbiddenError: 403,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    TooLargeError: 413,
    InputError: 422,
    errors.QueueFullError: 429,
    errors.DamagedError: 500,
}
_HEADERS_OF = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "10"}, 503: {"Retry-After": "2"}}


def describe(error: Exception) -> Problem:
    status, detail = _status_and_detail(error)
    if status == 500:
        log.error("request failed", exc_info=error)
    detail = detail.encode(errors="backslashreplace").decode()
    return Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)


def problem_response(error: Exception) -> JSONResponse:
    problem = describe(error)
    headers = error.headers if isinstance(error, HTTPException) else _HEADERS_OF.get(problem.status)
    return JSONResponse(problem.model_dump(), problem.status, headers, MEDIA_TYPE)


def _status_and_detail(error: Exception) -> tuple[int, str]:
    for kind, status in _STATUS_OF.items():
        if isinstance(error, kind):
            return status, str(error)
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, RequestValidationError):
        causes = (f"In the {e['loc'][0]}, {quoted(e['loc'][-1])}: {e['msg']}." for e in error.errors())
        return 422, " ".join(causes)
    if isinstance(error, UNAVAILABLE):
        log.warning("the database is unavailable: %s", first_line(error))
        return 503, "The database is unavailable. Try again shortly."
    if isinstance(error, DELETED_MEANWHILE):
        log.warning("conflict: %s", first_line(error))
        return 409, "Something that this request uses was deleted while it ran."
    if isinstance(error, ClientDisconnect):
        return 400, "The request ended before its body did."
    if isinstance(error, MemoryError):
        return 413, "The server has too little memory for this request."
    return 500, "An internal error. The server's log has more, under this response's X-Request-ID."
