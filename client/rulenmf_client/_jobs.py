"""Handles to work that the service runs."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from rulenmf_client import _inputs
from rulenmf_client._connection import SLOW, Connection
from rulenmf_client._follow_ups import Validation
from rulenmf_client._forms import Form, to_json
from rulenmf_client._results import Result, Summary, Transformed
from rulenmf_client._work import Work, checked_key
from rulenmf_client.errors import (
    InputError,
    JobCancelledError,
    JobFailedError,
    NotFoundError,
)


class Job(Work):
    """One factorization."""

    _route = "jobs"
    _rows = _inputs.RowLabels()  # known if this handle came from submitting data in memory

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

    def transform(self, data: Any, **options: Any) -> Transformed:
        """New rows onto this job's factors. Columns are matched by name, and some may be absent.

        `options` say how to read a file, or are `columns`, `row_ids`, `rule_tables` or `in_place`.
        """
        from rulenmf_client import _frames

        self._wait_for_success()
        with Form() as form:
            rows = _add_new_rows(form, data, **options)
            reply = self._connection.json("POST", self._path("transform"), files=form.parts, timeout=SLOW)
        info = self._connection.json("GET", self._path("result")) if reply.get("amounts") else None
        return _frames.transformed(reply, rows_to_restore(rows, options), info)

    def validate(self, data: Any, *, timeout: float | None = None, **options: Any) -> dict[str, Any]:
        """`submit_validation`, and wait for its `result`."""
        return self.submit_validation(data, **options).result(timeout)

    def submit_validation(
        self, data: Any, *, others: Any = None, idempotency_key: str | None = None, **options: Any
    ) -> Validation:
        """Start a test of this job's factors and rules, as they are, on another cohort.

        `others` (or `rule_tables`) are its sample sheets. `options` are those of `transform`, `name`, and
        `unit_column`, `batch_column`, `adjust` and `detect_units` where they differ from the job's.
        """
        if others is not None and options.setdefault("rule_tables", others) is not others:
            raise InputError("Give the sample sheets as `others` or as `rule_tables`, not both.")
        path = self._wait_for_success()._path("validate")
        with Form() as form:
            _add_new_rows(form, data, **options)
            return Validation(
                self._connection, self._connection.post_form(path, form, checked_key(idempotency_key))
            )

    def compare(self, earlier: "Job") -> dict[str, Any]:
        """Which factors match those of an `earlier` job, are new, are lost, or have split or merged."""
        path, query = (
            self._wait_for_success()._path("comparison"),
            {"earlier": earlier._wait_for_success().id},
        )
        return self._connection.json("GET", path, params=query, timeout=SLOW)

    def name_factors(
        self, names: Mapping[int, str | None] | None = None, *, carry_from: "Job | None" = None
    ) -> list[str | None]:
        """Set names by index, or from the matching factors of an earlier job. Gives every factor's name."""
        if not names and carry_from is None:
            return [factor.get("name") for factor in self._document()["factors"]]
        body = {"names": names or {}, "carry_from": carry_from and carry_from._wait_for_success().id}
        path, request = self._wait_for_success()._path("factors"), json.loads(to_json("names", body))
        return list(self._connection.json("PATCH", path, json=request, timeout=SLOW)["names"])

    def record(self) -> dict[str, Any] | None:
        """Its files with their hashes, every option, the versions and the date. None from before 0.3.0."""
        return self._document().get("record")

    def methods(self) -> str:
        """A paragraph for a paper's methods section, with the works to cite."""
        return self._wait_for_success()._get("methods").decode()

    def rerun(self, *, idempotency_key: str | None = None) -> "Job":
        """Start the same job again, on the tables that the service has stored."""
        headers = {"Idempotency-Key": checked_key(idempotency_key)}
        return Job(self._connection, self._connection.json("POST", self._path("rerun"), headers=headers))

    def _document(self) -> dict[str, Any]:
        return self._connection.json("GET", self._wait_for_success()._path("result"))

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


def _add_new_rows(
    form: Form,
    data: Any,
    *,
    columns: Any = None,
    row_ids: Any = None,
    rule_tables: Any = None,
    in_place: bool = False,
    **options: Any,
) -> _inputs.RowLabels:
    rows = _inputs.add_table(form, "matrix", data, columns, row_ids, options.get("layer"), in_place)
    _inputs.add_rule_tables(form, rule_tables)
    form.add_values(options)
    return rows


def rows_to_restore(rows: _inputs.RowLabels, options: Mapping[str, Any]) -> _inputs.RowLabels:
    """No labels where the options name the rows in another way."""
    return _inputs.RowLabels() if options.get("transpose") or options.get("id_column") else rows
