"""Requests to one service, repeated while it is away. Every one of them is safe to repeat."""

import logging
import random
import re
import ssl
import time
from contextlib import suppress
from typing import IO, Any

import httpx
from socksio import SOCKSError

from rulenmf_client import errors
from rulenmf_client._forms import Form
from rulenmf_client._network import Verify, parse_url, proxy_for, trusted_certificates

log = logging.getLogger("rulenmf_client")

_TIMEOUT = httpx.Timeout(60, connect=5)
# The service reads a whole table, or writes a whole file, before it starts to answer.
SLOW = httpx.Timeout(1800, connect=5)
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError)
_UNAVAILABLE = (502, 503, 504)
_ERROR_OF: dict[int, type[errors.RulenmfError]] = {
    **dict.fromkeys((400, 413, 415, 422), errors.InputError),
    **dict.fromkeys((401, 403), errors.AccessError),
    404: errors.NotFoundError,
    409: errors.ConflictError,
    429: errors.QueueFullError,
    507: errors.StorageFullError,
    **dict.fromkeys(_UNAVAILABLE, errors.UnavailableError),
}


class Connection:
    """HTTP to one service. Paths are below `/v1/`, and every failure is raised as a `RulenmfError`."""

    def __init__(self, url: str, api_key: str, patience: float, verify: Verify | None) -> None:
        address = parse_url(url)
        if not re.fullmatch(r"[ -~]*", api_key):
            raise errors.AccessError("The API key contains an invalid character. Copy it again.")
        self.url = str(address).rstrip("/")
        self._patience, self._has_key, self._has_answered = patience, bool(api_key), False
        self._proxy = proxy_for(address)
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {api_key}"} if api_key else None,
            timeout=_TIMEOUT,
            proxy=self._proxy,
            verify=trusted_certificates(address, verify),
            trust_env=False,
        )

    def close(self) -> None:
        self._http.close()

    def json(self, method: str, path: str, **request: Any) -> dict[str, Any]:
        """As `send`, for a reply that is a JSON object."""
        response = self.send(method, path, **request)
        if (document := _document(response)) is None:
            raise self._not_rulenmf(response)
        return document

    def post_form(self, path: str, form: Form, idempotency_key: str | None = None) -> dict[str, Any]:
        """Tables are offered by their digests first, and sent only if the service does not hold them."""
        headers = {"Idempotency-Key": idempotency_key} if idempotency_key else {}
        unsent = set(form.table_fields)
        while True:
            try:
                return self.json("POST", path, files=form.with_digests(unsent), timeout=SLOW, headers=headers)
            except errors.RulenmfError as error:
                if error.code == "file_not_held" and error.field in unsent:
                    unsent.remove(error.field)
                elif unsent and (error.status, error.code) == (422, None):  # 0.1.0 knows no digests
                    unsent.clear()
                else:
                    raise

    def send(self, method: str, path: str, *, until: float | None = None, **request: Any) -> httpx.Response:
        """Send with retries, which end by the monotonic time `until`. The file `into` takes the body."""
        give_up, pause, may_have_arrived = None, 0.1, False
        while True:
            reply = self._attempt(method, path, request)
            if isinstance(reply, httpx.Response) and reply.status_code not in (429, *_UNAVAILABLE):
                deleted_by_us = method == "DELETE" and reply.status_code == 404 and may_have_arrived
                if reply.is_success or deleted_by_us:
                    return reply
                raise self._error(reply)
            may_have_arrived |= method != "GET" and not _had_no_effect(reply)
            if not (self._has_answered or may_have_arrived):
                raise self._error(reply)
            now = time.monotonic()
            if give_up is None:
                give_up = min(now + self._patience, until or float("inf"))
                if give_up > now:
                    log.warning("%s Trying again for up to %.0f s.", self._error(reply), give_up - now)
            seconds = _retry_after(reply) or min(pause * random.uniform(1, 1.5), give_up - now)
            if not 0 < seconds <= give_up - now:
                raise self._error(reply, " The request may have been carried out." * may_have_arrived)
            time.sleep(seconds)
            pause = min(2 * pause, 2)

    def _attempt(self, method: str, path: str, request: dict[str, Any]) -> httpx.Response | Exception:
        try:
            response = self._request(method, f"/v1/{path}", **request)
        except SOCKSError:  # httpx lets this one through
            return httpx.ProxyError("the proxy does not speak SOCKS 5")
        except httpx.TransportError as error:
            if _is_certificate_error(error):
                raise errors.UnavailableError(
                    f"The certificate of {self.url} is not trusted ({_cause(error)}). If your lab signs its "
                    "own certificates, give its CA file in `verify` or RULENMF_VERIFY.",
                    code="untrusted_certificate",
                ) from None
            return error
        self._has_answered = True
        return response

    def _request(
        self, method: str, url: str, into: IO[bytes] | None = None, **request: Any
    ) -> httpx.Response:
        with self._http.stream(method, url, **request) as response:
            if into is None or not response.is_success:
                response.read()
            else:
                self._has_answered = True
                into.seek(0)  # an earlier try may have broken off
                into.truncate()
                into.writelines(response.iter_bytes())
        return response

    def _error(self, reply: httpx.Response | Exception, more: str = "") -> errors.RulenmfError:
        if isinstance(reply, Exception):
            what = "The service stopped answering" if self._has_answered else "No service answers"
            way = f" through the proxy {self._proxy.url}" if self._proxy else ""
            message = f"{what} at {self.url}{way} ({_cause(reply)}).{more}"
            return errors.UnavailableError(message, code="no_answer")
        status, problem = reply.status_code, _document(reply) or {}
        if not reply.headers.get("content-type", "").startswith("application/problem+json"):
            if status < 400 or status in (404, 405, 501):
                return self._not_rulenmf(reply)
            problem = {"detail": f"{self.url} answered {status} {reply.reason_phrase}."}  # a proxy's page
        elif status == 401 and not self._has_key:
            problem["detail"] = f"The service at {self.url} needs an API key. Set RULENMF_API_KEY."
        kind = _ERROR_OF.get(status, errors.RulenmfError)
        if problem.get("code") == "quota_exceeded":
            kind = errors.StorageFullError
        message, request_id = f"{problem.get('detail')}{more}", reply.headers.get("x-request-id")
        return kind(message, status, request_id, field=problem.get("field"), code=problem.get("code"))

    def _not_rulenmf(self, reply: httpx.Response) -> errors.RulenmfError:
        moved = f" It points to {reply.headers['location']}." if "location" in reply.headers else ""
        message = f"What answers at {self.url} is not a rulenmf service (status {reply.status_code}).{moved}"
        return errors.UnavailableError(message, reply.status_code, code="not_rulenmf")


def _cause(error: Exception) -> str:
    return re.sub(r"^\[.*?\] | \(_ssl\.c:\d+\)$", "", str(error)).rstrip(".") or type(error).__name__


def _is_certificate_error(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def _had_no_effect(reply: httpx.Response | Exception) -> bool:
    """Whether the request surely changed nothing. A 503 may have come after a commit."""
    return reply.status_code == 429 if isinstance(reply, httpx.Response) else isinstance(reply, _NEVER_SENT)


def _retry_after(reply: httpx.Response | Exception) -> int | None:
    header = reply.headers.get("retry-after", "") if isinstance(reply, httpx.Response) else ""
    return int(header) if header.isdecimal() else None


def _document(response: httpx.Response) -> dict[str, Any] | None:
    with suppress(ValueError):
        if isinstance(document := response.json(), dict):
            return document
    return None
