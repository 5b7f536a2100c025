"""Handles to work that the service runs."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from io import BytesIO
from math import inf
from pathlib import Path
from typing import IO, Any, Self
from uuid import uuid4

from rulenmf_client import _inputs
from rulenmf_client._connection import SLOW, Connection
from rulenmf_client._forms import Form
from rulenmf_client._results import Result, Summary, Transformed
from rulenmf_client._stored import Stored
from rulenmf_client.errors import (
    InputError,
    JobCancelledError,
    JobFailedError,
    NotFoundError,
    WaitTimeoutError,
)

_POLL_SECONDS = 25  # under the idle limit of common proxies
_PROGRESS_SECONDS = 0.5
_LATE_SECONDS = 30  # a long poll this late is taken for lost


class Work(Stored):
    """What jobs and studies have in common."""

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


class Job(Work):
    """One factorization."""

    _route = "jobs"
    _rows = _inputs.Rows()  # known if this handle came from submitting data in memory

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the job and fetch its result. Raises `JobFailedError` or `JobCancelledError`."""
        from rulenmf_client import _frames

        self._wait_for_success(timeout)
        info = self._connection.json("GET", self._path("result"))
        has_target = any(factor["described"] is not None for factor in info["factors"])
        is_old = "choices" not in info  # a service of release 0.1.0 has no shares, and no route for the ids
        named = self._path("arrays", "membership") if is_old else self._path("row_ids")
        ids = self._connection.json("GET", named, timeout=SLOW)["row_ids"]
        names = ["F", "G", "membership", *["target"] * has_target, *["shares"] * (not is_old)]
        if (info.get("reference") or {}).get("fixed"):
            names += ["amounts", "amounts_low", "amounts_high", "row_fit"]
        names += ["batch_effects"] * bool(info.get("batches"))
        arrays = {name: self._array(name) for name in names}
        with suppress(NotFoundError, InputError):  # older results and older services have none
            arrays["marker_scores"] = self._array("marker_scores")
        return _frames.result(info, ids, arrays, self._rows)

    def _array(self, name: str) -> Any:
        from rulenmf_client import _frames

        path, file = self._path("arrays", name), BytesIO()
        self._connection.send("GET", path, params={"format": "npy"}, timeout=SLOW, into=file)
        return _frames.array_in(file)

    def transform(
        self, data: Any, *, columns: Any = None, row_ids: Any = None, rule_tables: Any = None, **options: Any
    ) -> Transformed:
        """New rows onto this job's factors. Columns are matched by name; `options` say how to read a file."""
        from rulenmf_client import _frames

        self._wait_for_success()
        with Form() as form:
            rows = _inputs.add_table(form, "matrix", data, columns, row_ids, options.get("layer"))
            _inputs.add_rule_tables(form, rule_tables)
            form.add_values(options)
            reply = self._connection.json("POST", self._path("transform"), files=form.parts, timeout=SLOW)
        return _frames.transformed(reply, rows_to_restore(rows, options))

    def download(self, format: str = "zip") -> bytes:
        """The result as a file: `zip` (CSV and JSON), `xlsx`, `h5ad`, or `gmt` (only the markers)."""
        self._download(format, file := BytesIO())
        return file.getvalue()

    def download_to(self, path: str | os.PathLike[str], format: str = "zip") -> None:
        """As `download`, but written to `path` as it arrives. The file appears only once it is whole."""
        self._wait_for_success()
        aside = Path(path).with_name(f".rulenmf-{uuid4().hex}")
        try:
            with aside.open("wb") as file:
                self._download(format, file)
            aside.replace(path)
        finally:
            aside.unlink(missing_ok=True)

    def _download(self, format: str, file: IO[bytes]) -> None:
        path = self._wait_for_success()._path("download")
        reply = self._connection.send("GET", path, params={"format": format}, timeout=SLOW, into=file)
        if format != "zip" and reply.headers.get("content-type") == "application/zip":
            raise InputError(f"This service is too old to write {format}. Ask for zip.", field="format")

    def annotate(self, adata: Any, key: str = "rulenmf") -> None:
        """Wait for the job, and write its result into an AnnData, replacing an older one under this `key`.

        F goes to `obsm["X_<key>"]`, the shares to `obsm["<key>_shares"]`, G to `varm["<key>_G"]`, and the
        tables to `uns[key]`. Observations and variables are matched by name, and get NaN if the result lacks
        them. Raises `InputError`, changing nothing, if none match.
        """
        from rulenmf_client import _anndata

        _anndata.annotate(adata, lambda path: self.download_to(path, "h5ad"), key)

    def report(self, *, ids: bool = True) -> str:
        """The report, as one self-contained HTML page. Without `ids`, it names no row and no unit."""
        return self._wait_for_success()._get("report", ids=ids).decode()

    def rules_text(self) -> str:
        """The job's rules, mined ones too, to edit and send again."""
        return self._wait_for_success()._get("rules").decode()

    def _wait_for_success(self, timeout: float | None = None) -> Self:
        if self.wait(timeout).status == "cancelled":
            raise JobCancelledError(f"{self._title()} was cancelled.")
        if self.status == "failed":
            raise JobFailedError(f"{self._title()} failed. {self.info['error']}")
        return self


class Study(Work):
    """A grid of jobs over one input."""

    _route = "studies"

    def summary(self, timeout: float | None = None) -> Summary:
        """Wait for the study, and fetch its table. After a cancel, it covers the jobs that had succeeded."""
        if not self.wait(timeout).info["counts"].get("succeeded"):
            if self.status == "cancelled":
                raise JobCancelledError(f"{self._title()} was cancelled.")
            raise JobFailedError(f"Every job of study {self.id} failed. {self.jobs()[0].info['error']}")
        if not self.info.get("summary"):  # a listing leaves it out
            self.refresh()
        return Summary.from_info(self.info["summary"])

    def jobs(self) -> list[Job]:
        """Its jobs, in the order of the grid."""
        newest_first = list_all(self._connection, "jobs", study_id=self.id)
        return [Job(self._connection, info) for info in reversed(newest_first)]


def list_all(
    connection: Connection, route: str, limit: int | None = None, **filters: Any
) -> list[dict[str, Any]]:
    """Newest first, page after page."""
    params = {name: value for name, value in filters.items() if value is not None}
    found: list[dict[str, Any]] = []
    while limit is None or len(found) < limit:
        params["limit"] = 1000 if limit is None else min(1000, limit - len(found))
        page = connection.json("GET", route, params=params)
        found += page["items"]
        if page["next"] is None:
            break
        params["cursor"] = page["next"]
    return found


def rows_to_restore(rows: _inputs.Rows, options: Mapping[str, Any]) -> _inputs.Rows:
    """No labels where the options name the rows in another way."""
    return _inputs.Rows() if options.get("transpose") or options.get("id_column") else rows
