"""Errors become RFC 9457 problem documents, here and nowhere else."""

import errno
import logging
from http import HTTPStatus
from typing import Any

from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from rulenmf.errors import InputError, quoted
from rulenmf_store import disk, errors
from rulenmf_store.database import UNAVAILABLE, first_line
from rulenmf_store.retention import DELETED_MEANWHILE

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"


class ProblemDocument(BaseModel, title="Problem"):
    """The body of every error. Programs should act on `status`, `code` and `field`, not on `detail`."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="For people: what happened, where, and what to do")
    code: str = Field(description="The kind of error, as a word that later releases keep")
    field: str | None = Field(description="The request's field to change, such as `solver.seed`, if one is")


class TooLargeError(Exception):
    """The request's body is past its limit."""


# The status, the code, and a message where the error's own is not meant for users. The first match counts.
_KINDS: dict[Any, tuple[int, str, str]] = {
    errors.UnauthenticatedError: (401, "unauthenticated", ""),
    errors.ForbiddenError: (403, "forbidden", ""),
    errors.NotFoundError: (404, "not_found", ""),
    errors.ConflictError: (409, "conflict", ""),
    errors.FileNotHeldError: (409, "file_not_held", ""),
    errors.QuotaExceededError: (413, "quota_exceeded", ""),
    TooLargeError: (413, "too_large", ""),
    errors.QueueFullError: (429, "queue_full", ""),
    errors.DamagedError: (500, "damaged", ""),
    UNAVAILABLE: (503, "database_unavailable", "The database is unavailable. Try again in a moment."),
    DELETED_MEANWHILE: (409, "deleted_meanwhile", "Something that this request uses has just been deleted."),
    ClientDisconnect: (400, "incomplete_body", "The connection closed before the whole request arrived."),
    MemoryError: (413, "out_of_memory", "The server has too little memory for this. Try a smaller table."),
    Exception: (500, "internal_error", "An internal error. Give the admin this response's X-Request-ID."),
}
_DISK_FULL = (
    "The disk that holds the server's {} is too full for this request, so it was not carried out. What was "
    "stored before is safe. Ask the admin to free some space, and then try again."
)
_HEADERS_OF = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "10"}, 503: {"Retry-After": "2"}}


def describe(error: Exception) -> ProblemDocument:
    """The problem document for an error. If it hides the error's own message, that is logged."""
    if isinstance(error, RequestValidationError):
        causes = (f"In the {e['loc'][0]}, {quoted(e['loc'][-1])}: {e['msg']}." for e in error.errors())
        error = InputError(" ".join(causes), field=str(error.errors()[0]["loc"][-1]), code="invalid_value")
    if isinstance(error, InputError):
        return _document(422, error.code, str(error), error.field)
    if isinstance(error, HTTPException):
        return _document(error.status_code, HTTPStatus(error.status_code).name.lower(), error.detail)
    if disk.is_full(error) or (isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)):
        place = "database" if disk.is_full(error) else "temporary folder (TMPDIR)"
        log.error("the disk of the %s is full: %s", place, first_line(error))
        return _document(507, "disk_full", _DISK_FULL.format(place))
    status, code, message = next(row for kind, row in _KINDS.items() if isinstance(error, kind))
    if status == 500:
        log.error("request failed", exc_info=error)
    elif message:
        log.warning("%s: %s", code.replace("_", " "), first_line(error))
    return _document(status, code, message or str(error), getattr(error, "field", None))


def problem_response(error: Exception) -> JSONResponse:
    """The problem as a reply, with headers such as Retry-After."""
    problem = describe(error)
    headers = error.headers if isinstance(error, HTTPException) else _HEADERS_OF.get(problem.status)
    return JSONResponse(problem.model_dump(), problem.status, headers, MEDIA_TYPE)


def _document(status: int, code: str, detail: str, field: str | None = None) -> ProblemDocument:
    # Both may quote a user's text, and JSON cannot hold a lone surrogate.
    detail, field = (text.encode(errors="backslashreplace").decode() for text in (detail, field or ""))
    title = HTTPStatus(status).phrase
    return ProblemDocument(title=title, status=status, detail=detail, code=code, field=field or None)
