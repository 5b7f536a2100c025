"""What jobs, validations and studies have in common."""

import time
from collections.abc import Callable
from math import inf
from typing import Self
from uuid import uuid4

from rulenmf_client._stored import Stored
from rulenmf_client.errors import InputError, JobCancelledError, JobFailedError, WaitTimeoutError

_POLL_SECONDS = 25  # under the idle limit of common proxies
_PROGRESS_SECONDS = 0.5
_LATE_SECONDS = 30  # a long poll this late is taken for lost


class Work(Stored):
    """Something that the service runs."""

    _shown = ("status",)

    @property
    def status(self) -> str:
        """As last seen: queued, running, succeeded, failed or cancelled."""
        return str(self.info["status"])

    @property
    def ended(self) -> bool:
        """Whether it had succeeded, failed or been cancelled when last seen."""
        return self.status not in ("queued", "running")

    def wait(
        self, timeout: float | None = None, *, on_progress: Callable[[Self], object] | None = None
    ) -> Self:
        """Wait until it ends in any way. Raises `WaitTimeoutError` after `timeout` seconds.

        `on_progress` is called with this handle about twice a second.
        """
        deadline = time.monotonic() + (inf if timeout is None else timeout)
        while not self.ended:
            longest = _PROGRESS_SECONDS if on_progress else _POLL_SECONDS
            seconds = round(max(0, min(longest, deadline - time.monotonic())), 3)
            self._update("GET", params={"wait": seconds}, timeout=seconds + _LATE_SECONDS, until=deadline)
            if on_progress:
                on_progress(self)
            if not self.ended and time.monotonic() >= deadline:
                raise WaitTimeoutError(f"{self._title()} is still {self.status} after {timeout:g} s.")
        return self

    def cancel(self) -> Self:
        """Stop it. A job that has already ended is not changed."""
        return self._update("POST", "cancel")

    def _title(self) -> str:
        return f"{type(self).__name__} {self.id}"

    def _wait_for_success(self, timeout: float | None = None) -> Self:
        if self.wait(timeout).status == "cancelled":
            raise JobCancelledError(f"{self._title()} was cancelled.")
        if self.status == "failed":
            raise JobFailedError(f"{self._title()} failed. {self.info['error']}")
        return self


def checked_key(given: str | None) -> str:
    """Without the caller's own, a new one still makes this request safe to repeat."""
    key = given or uuid4().hex
    if not (isinstance(key, str) and key.isascii() and key.isprintable() and key == key.strip()):
        message = "The idempotency key must be printable ASCII text, with no space at either end."
        raise InputError(message, field="idempotency_key")
    return key
