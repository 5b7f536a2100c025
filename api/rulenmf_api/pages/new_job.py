"""The page for a new job: upload a table, see how it was read, check the rules, and submit."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, Literal
from uuid import uuid4

from fastapi import Request, Response
from starlette.datastructures import QueryParams

from rulenmf.errors import InputError, quoted
from rulenmf.options import ReadOptions
from rulenmf.options.methods import DISCOVERY_OPTIONS, FIT_OPTIONS, METHODS
from rulenmf.pipeline.dry_run import rule_supports
from rulenmf.references.knowledge import ROLES
from rulenmf.tables import for_rules
from rulenmf_api.pages.forms import Submission, Typed, check_factor_counts, read_submission
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.job_tables import JobTables, TableIds, finished_jobs, job_tables, stored_tables
from rulenmf_api.pages.options import OPTIONS
from rulenmf_api.pages.rendering import page, redirect
from rulenmf_api.pages.rerun import EarlierJob, earlier_job
from rulenmf_api.problems import describe
from rulenmf_api.service import Caller, Service, TheService
from rulenmf_api.submitting import known_uploads
from rulenmf_store import access, datasets, inputs, roots, submissions, uploads
from rulenmf_store.errors import NotFoundError, QueueFullError, QuotaExceededError
from rulenmf_store.idempotency import Idempotency
from rulenmf_store.models import Job, Study

router = page_router()

_REFUSALS = (InputError, QueueFullError, QuotaExceededError)  # shown in the form, beside the button


@router.get("/new")
async def new_job(request: Request, service: TheService, user: Caller, like: str = "") -> Response:
    """The form for the tables that the query names (see `TableIds`), with the settings of the job `like`.

    Without `table`, they are that job's. Without `sheet`, the sheets are the table's usual ones.
    """
    earlier = await service.query(earlier_job, user, like) if like else None
    wanted = TableIds.of(request.query_params)
    if earlier and not wanted.table:
        wanted = earlier.tables
    elif not wanted.table:
        return await _form_page(request, service, JobTables(), Typed())
    elif "sheet" not in request.query_params:
        usual = await service.query(datasets.usual_sheets, user, wanted.table)
        wanted = wanted._replace(sheets=usual or (earlier.tables.sheets if earlier else []))
    tables = await service.heavy(job_tables, service, user, wanted)
    if tables.table is None and not earlier:
        raise NotFoundError(f"There is no table {quoted(wanted.table)}.")
    typed = earlier.typed(tables.lost if tables.table else ["file", *tables.lost]) if earlier else Typed()
    return await _form_page(request, service, tables, typed, earlier=earlier)


@router.get("/jobs/{job_id}/again")
async def new_job_like(request: Request, service: TheService, user: Caller, job_id: str) -> Response:
    """The form, filled in as an earlier job's was. It asks for any table that the user may not read."""
    return await new_job(request, service, user, like=job_id)


@router.post("/tables")
async def upload_tables(request: Request, service: TheService, user: Caller) -> Response:
    """Store the files as datasets, and lead to the form for them. `kept` is the query of the last form."""
    async with _typed(request, service) as typed:
        kept = QueryParams(typed.one("kept"))
        try:
            stored = await service.intake(_store_files, service, user, typed, kept)
        except _REFUSALS as error:
            return await _form_page(request, service, JobTables(), typed, error, "upload")
    return redirect(f"/new?{stored.query(kept.get('like', ''))}")


def _store_files(service: Service, user: str, typed: Typed, kept: QueryParams) -> TableIds:
    """A new table drops the last one's sheets, unless those are an earlier job's that are still wanted."""
    form, before, store = (
        typed.body(service.settings),
        TableIds.of(kept),
        (service.database, service.settings, user),
    )
    table = form.table_or_path("file") if form.files("file") or typed.one("path") else None
    sheets, known = form.tables("sample_sheet", typed.sheet_options(service.settings)), known_uploads(form)
    if table is not None:
        ids = list(map(str, uploads.create_with_sheets(*store, table, sheets)))
        ids += before.sheets if "like" in kept and not sheets else []
    elif not (before.table and (sheets or known)) or form.parse(ReadOptions) != ReadOptions():
        raise InputError("Choose a file under `file`. A stored table cannot be read in another way.")
    elif sheets:
        ids = list(map(str, uploads.add_sheets(*store, before.table, sheets)))
    else:
        ids = [before.table, *before.sheets]
    by_role = {role: str(uploads.create_with_sheets(*store, file, ())[0]) for role, file in known.items()}
    return TableIds(ids[0], ids[1:], before.known | by_role)


@router.post("/tables/{table}/{action}")
async def use_table(
    request: Request, service: TheService, user: Caller, table: str, action: Literal["check", "job", "study"]
) -> Response:
    """Check or submit the form. A refusal shows it again, with all that was typed."""
    preview: dict[str, Any] = {}
    settings, run = service.settings, service.heavy if action == "check" else service.intake

    def check_or_submit(typed: Typed, tables: JobTables) -> Job | Study | None:
        if tables.table is None or tables.lost:
            raise NotFoundError("One of the tables that this form uses is no longer there.")
        # The form holds a random field, so only a second press of its button is a repeat.
        digest = typed.body(settings).fingerprint() + f"{table}/{action}".encode()
        submission = read_submission(typed, settings, table, as_study=action == "study")
        check_factor_counts(submission.fields, tables.table.n_rows, tables.table.measured)
        if action == "check":
            _check(service, user, submission, preview)
            return None
        return submissions.submit(
            service.database, settings, user, *submission, Idempotency(digest.hex(), digest)
        )

    await service.query(access.usable_dataset, user, table)
    async with _typed(request, service) as typed:
        known = {role: typed.one(role) for role in ROLES if typed.one(role)}
        tables = await run(job_tables, service, user, TableIds(table, typed.all("rule_datasets"), known))
        try:
            accepted = await run(check_or_submit, typed, tables)
        except _REFUSALS as error:
            return await _form_page(request, service, tables, typed, error, action, preview=preview)
    if accepted is None:
        return await _form_page(request, service, tables, typed, preview=preview)
    service.sweeper.wake_workers()
    return redirect(f"/{'jobs' if isinstance(accepted, Job) else 'studies'}/{accepted.id}")


def _check(service: Service, user: str, submission: Submission, preview: dict[str, Any]) -> None:
    """Puts the dry run into `preview`; for a job that is refused, at least the rows of its rules."""
    try:
        preview["dry_run"] = submissions.dry_run(service.database, service.settings, user, *submission)
        preview["rules"], preview["n_rows"] = preview["dry_run"].rules, preview["dry_run"].n_rows
    except InputError:
        with suppress(InputError):
            task, sources, *_ = inputs.gather(service.database, user, *submission, service.settings)
            main, *others = for_rules([source.table for source in sources], service.settings)
            preview["rules"] = rule_supports(task, main, others, service.settings)
            preview["n_rows"] = main.n_rows
        raise


@asynccontextmanager
async def _typed(request: Request, service: Service) -> AsyncIterator[Typed]:
    async with request.form(max_files=1000, max_part_size=service.settings.max_json_bytes) as form:
        yield Typed(form.multi_items())


async def _form_page(
    request: Request,
    service: Service,
    tables: JobTables,
    typed: Typed,
    error: Exception | None = None,
    place: str = "",
    *,
    preview: dict[str, Any] | None = None,
    earlier: EarlierJob | None = None,
) -> Response:
    """The error is shown at `place`, which names the button that led to it."""
    user, problem = request.state.user, error and describe(error)
    context = {
        "tables": tables,
        "table": tables.table,
        "sheets": tables.sheets,
        "covariates": tables.covariates,
        "stored": await service.query(stored_tables, user),
        "finished": await service.query(finished_jobs, user) if tables.table else {},
        "earlier": earlier,
        "typed": typed,
        "errors": {place: problem.detail} if problem else {},
        "preview": preview or {},
        "nonce": uuid4().hex,
        "folders": roots.folders_of(service.settings.data_roots, user),
        "most_bytes": service.settings.max_upload_bytes,
        "OPTIONS": OPTIONS,
        "METHODS": METHODS,
        "ROLES": ROLES,
        "DISCOVERY_OPTIONS": DISCOVERY_OPTIONS,
        "FIT_OPTIONS": FIT_OPTIONS,
    }
    return await service.heavy(page, request, "new.html", problem.status if problem else 200, **context)
