"""`Client`: submits work to a service, and finds what the service keeps."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, Self, TypeVar
from uuid import UUID

from rulenmf_client import _inputs, _known
from rulenmf_client._connection import Connection
from rulenmf_client._follow_ups import Validation
from rulenmf_client._forms import Form
from rulenmf_client._jobs import Job, Study, list_all, rows_to_restore
from rulenmf_client._network import Verify
from rulenmf_client._stored import Dataset, RuleSet, Stored
from rulenmf_client._work import checked_key
from rulenmf_client.errors import InputError, NotFoundError

DEFAULT_URL = "http://127.0.0.1:8000"

Handle = TypeVar("Handle", bound=Stored)


class Client:
    """A user of one rulenmf service.

    `url` and `api_key` default to RULENMF_URL and RULENMF_API_KEY. The URL may have a path, as behind a
    reverse proxy. `patience` is how many seconds a request is tried again for while the service is away or
    the user's queue is full. `verify` says whose certificates to trust: a CA's file or folder, an
    `ssl.SSLContext`, or False to check none. It defaults to RULENMF_VERIFY, then SSL_CERT_FILE, then the
    public CAs.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        patience: float = 300,
        verify: Verify | None = None,
    ) -> None:
        url = url or os.environ.get("RULENMF_URL") or DEFAULT_URL
        api_key = api_key or os.environ.get("RULENMF_API_KEY", "")
        self._connection = Connection(url.strip(), api_key.strip(), patience, verify)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self._connection.url!r})"

    def close(self) -> None:
        """Close the connections. Jobs go on running on the service."""
        self._connection.close()

    def submit(
        self,
        data: Any,
        *,
        k: int | Mapping[str, int] | Literal["auto"] = "auto",
        rules: Any = None,
        **options: Any,
    ) -> Job:
        """Start a job, and return as soon as the service has accepted it.

        data: a DataFrame, an array, a sparse matrix, an AnnData, a path, a list of paths, or a `Dataset`.
        k: the number of factors, a number for each label, or "auto" to choose it from the data.
        rules: a list of rules, a path, a Boolean m × r matrix, a `RuleSet`, or `{"mine": …}`. If unset, they
            are learned from the data.
        options: any other field of a job over HTTP (`solver`, `unit_column`, `exclude`, `name`, …), and
            `columns`, `row_ids`: the names of an array's columns and rows;
            `rule_tables`: sample sheets, or other tables that the rules may read;
            `rule_table_options`: how to read those that are no `Dataset`, as one dict, or a dict for each;
            `reference`: known profiles, as a path, a DataFrame, a `Dataset`, or a `Job` for its factors;
            `gene_sets`, `symbols`: likewise, a GMT file and a table of ids and symbols, or dicts;
            `in_place`: True if `data` is a path for the service to read where it is, as with `register`;
            `idempotency_key`: your own, so that running a script again finds the same job.
        """
        info, rows = self._submit("jobs", data, rules, k=k, **options)
        job = Job(self._connection, info)
        job._rows = rows_to_restore(rows, options)
        return job

    def submit_study(self, data: Any, *, grid: Mapping[str, Any], rules: Any = None, **options: Any) -> Study:
        """Start a job for each combination in `grid`, such as `{"k": range(2, 9), "seed": [0, 1, 2]}`."""
        return Study(self._connection, self._submit("studies", data, rules, grid=grid, **options)[0])

    def dry_run(self, data: Any, *, rules: Any = None, **options: Any) -> dict[str, Any]:
        """Check what `submit` would take, or `submit_study` if `grid` is given, and run and store nothing.

        The reply has X's shape, what was left out and why, how each sheet matched, and each rule's support.
        Raises the `InputError` that submitting would.
        """
        route = "jobs" if options.get("grid") is None else "studies"
        return self._submit(f"{route}/dry-run", data, rules, **options)[0]

    def upload(self, data: Any, *, columns: Any = None, row_ids: Any = None, **options: Any) -> Dataset:
        """Keep a table on the service, for many jobs. `options` say how to read it, and may name it.

        If you already have a dataset from the same file, with the same options, that one is returned.
        """
        with Form() as form:
            _inputs.add_table(form, "file", data, columns, row_ids, options.get("layer"))
            return self._create(Dataset, form, options)

    def register(self, path: str | os.PathLike[str], **options: Any) -> Dataset:
        """As `upload`, but nothing is sent: the service reads this h5ad, Zarr or Parquet file where it is.

        `path` is as the service sees it, under a folder that the admin lists in RULENMF_DATA_ROOTS.
        """
        with Form() as form:
            return self._create(Dataset, form, {"path": _inputs.service_path(path), **options})

    def upload_rules(self, rules: Any, datasets: Dataset | Sequence[Dataset], **options: Any) -> RuleSet:
        """Keep rules on the service. They are read against `datasets`; `info["rules"]` has their supports."""
        datasets = list(datasets) if isinstance(datasets, list | tuple) else [datasets]  # type: ignore[list-item]
        if not datasets or not all(isinstance(each, Dataset) for each in datasets):
            raise InputError("`datasets` must be one Dataset or a list of them, as `upload` returns.")
        with Form() as form:
            _inputs.add_rules(form, "file", rules, _inputs.RowLabels(datasets[0].info["n_rows"]))
            return self._create(RuleSet, form, {"dataset": [each.id for each in datasets], **options})

    def job(self, job_id: str) -> Job:
        """Raises `NotFoundError` unless it is yours or is shared with the lab."""
        return self._find(Job, job_id)

    def validation(self, validation_id: str) -> Validation:
        """As `job`."""
        return self._find(Validation, validation_id)

    def study(self, study_id: str) -> Study:
        """As `job`."""
        return self._find(Study, study_id)

    def dataset(self, dataset_id: str) -> Dataset:
        """As `job`."""
        return self._find(Dataset, dataset_id)

    def ruleset(self, ruleset_id: str) -> RuleSet:
        """As `job`."""
        return self._find(RuleSet, ruleset_id)

    def jobs(
        self,
        *,
        status: str | None = None,
        name: str | None = None,
        table: str | None = None,
        limit: int | None = None,
    ) -> list[Job]:
        """Yours and those shared with the lab, newest first. Without `limit`, all of them.

        `name` and `table` are parts of the job's name and of its table's, in any letter case.
        """
        return self._list(Job, limit, status=status, name=name, table=table)

    def studies(
        self, *, name: str | None = None, table: str | None = None, limit: int | None = None
    ) -> list[Study]:
        """As `jobs`."""
        return self._list(Study, limit, name=name, table=table)

    def datasets(self, *, limit: int | None = None) -> list[Dataset]:
        """As `jobs`."""
        return self._list(Dataset, limit)

    def rulesets(self, *, limit: int | None = None) -> list[RuleSet]:
        """As `jobs`."""
        return self._list(RuleSet, limit)

    def cancel(self, job_or_study_id: str) -> Job | Study:
        """Stop a job or a study by its id. The admin may stop anyone's, and then sees only its status."""
        with suppress(NotFoundError):
            return self._handle(Job, job_or_study_id).cancel()
        return self._handle(Study, job_or_study_id).cancel()

    def usage(self) -> list[dict[str, Any]]:
        """Your stored bytes, open jobs and quota, in a list of one. The admin gets every user's."""
        reply = self._connection.json("GET", "usage")
        return [each | {"max_stored_bytes": reply["max_stored_bytes"]} for each in reply["items"]]

    def queue(self, *, limit: int | None = None) -> list[dict[str, Any]]:
        """For the admin: the id, owner and times of everyone's queued and running jobs, newest first."""
        return list_all(self._connection, "queue", limit)

    def _submit(
        self,
        route: str,
        data: Any,
        rules: Any,
        /,
        *,
        columns: Any = None,
        row_ids: Any = None,
        rule_tables: Any = None,
        in_place: bool = False,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> tuple[dict[str, Any], _inputs.RowLabels]:
        """All goes in one form, so the key covers the data too and no dataset is left behind."""
        key = checked_key(idempotency_key)
        with Form() as form:
            rows = _inputs.add_table(form, "matrix", data, columns, row_ids, options.get("layer"), in_place)
            if rules is not None:
                _inputs.add_rules(
                    form, "rules", rules, _inputs.RowLabels() if options.get("transpose") else rows
                )
            _inputs.add_rule_tables(form, rule_tables)
            _known.add_known(form, options)
            form.add_values(options)
            return self._connection.post_form(route, form, key), rows

    def _create(self, kind: type[Handle], form: Form, options: dict[str, Any]) -> Handle:
        key = checked_key(options.pop("idempotency_key", None))
        form.add_values(options)
        return kind(self._connection, self._connection.post_form(kind._route, form, key))

    def _find(self, kind: type[Handle], given: str) -> Handle:
        return self._handle(kind, given).refresh()

    def _handle(self, kind: type[Handle], given: str) -> Handle:
        try:
            return kind(self._connection, {"id": str(UUID(str(given).strip()))})
        except ValueError:
            raise NotFoundError(f"{given!r:.60} is not an id.") from None

    def _list(self, kind: type[Handle], limit: int | None, **filters: Any) -> list[Handle]:
        found = list_all(self._connection, kind._route, limit, **filters)
        return [kind(self._connection, info) for info in found]
