"""The page for a new job: upload a table, see how it was read, check the rules, and submit."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Any, Literal
from urllib.parse import urlencode
from uuid import UUID, uuid4

from fastapi import Query, Request, Response
from starlette.datastructures import FormData

from rulenmf.errors import InputError
from rulenmf.options.methods import DISCOVERY_OPTIONS, FIT_OPTIONS, METHODS
from rulenmf.pipeline.dry_run import rule_supports
from rulenmf.tables import for_rules
from rulenmf_api.pages.forms import OPTIONS, Submission, Typed, read_submission, typed_like
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page, redirect
from rulenmf_api.problems import describe
from rulenmf_api.routes.datasets import delete_dataset, get_dataset
from rulenmf_api.service import Caller, Service, TheService
from rulenmf_store import access, inputs, results, roots, submissions, uploads
from rulenmf_store.errors import ConflictError, NotFoundError, QueueFullError, QuotaExceededError
from rulenmf_store.idempotency import Idempotency
from rulenmf_store.models import Dataset, Job, Session, Study

router = page_router()

_MAX_TABLES = 100
_REFUSALS = (InputError, QueueFullError, QuotaExceededError)  # shown in the form, beside the button


@router.get("/new")
async def new_job(
    request: Request, service: TheService, table: str = "", sheet: Annotated[tuple[str, ...], Query()] = ()
) -> Response:
    """The form; with `table`, for that dataset, and with each `sheet` ticked."""
    typed = Typed(FormData([("rule_datasets", each) for each in sheet]))
    return await _form_page(request, service, table or None, typed)


@router.get("/jobs/{job_id}/again")
async def new_job_like(request: Request, service: TheService, user: Caller, job_id: str) -> Response:
    """The form, filled in as an earlier job's was."""

    def read(session: Session) -> tuple[str, Typed]:
        job = access.readable(session, Job, user, job_id)
        stored = inputs.load(session, job, service.settings)
        try:
            access.readable(session, Dataset, user, stored.dataset_ids[0])
        except NotFoundError:
            raise ConflictError(
                "This job's table is not one of your stored tables. Upload it again under “New job”."
            ) from None
        result = results.load_result(session, job) if job.status == "succeeded" else None
        return str(stored.dataset_ids[0]), typed_like(stored, result, service.settings)

    return await _form_page(request, service, *await service.heavy_query(read))


@router.post("/tables")
async def upload_table(request: Request, service: TheService, user: Caller) -> Response:
    """Store the table and its sample sheet as datasets, and lead to the form for them."""

    def read_and_save(typed: Typed) -> list[UUID]:
        form = typed.body(service.settings)
        files = form.table_or_path("file"), form.tables("sample_sheet")
        return uploads.create_with_sheets(service.database, service.settings, user, *files)

    async with _typed(request, service) as typed:
        try:
            table, *sheets = await service.heavy(read_and_save, typed)
        except _REFUSALS as error:
            return await _form_page(request, service, None, typed, error, "upload")
    return redirect(f"/new?{urlencode({'table': table, 'sheet': sheets}, doseq=True)}")


@router.post("/tables/{table}/delete")
async def delete_table(service: TheService, user: Caller, table: str, then: str = "new") -> Response:
    """Jobs made from it are kept."""
    await delete_dataset(service, user, table)
    return redirect("/usage" if then == "usage" else "/new")


@router.post("/tables/{table}/{action}")
async def use_table(
    request: Request, service: TheService, user: Caller, table: str, action: Literal["check", "job", "study"]
) -> Response:
    """Check or submit the form. A refusal shows it again, with all that was typed."""
    preview: dict[str, Any] = {}

    def check_or_submit(typed: Typed) -> Job | Study | None:
        form = typed.body(service.settings)
        # The form holds a random field, so only a second press of its button is a repeat.
        digest = form.fingerprint() + f"{table}/{action}".encode()
        submission = read_submission(form, table, as_study=action == "study")
        if action == "check":
            _check(service, user, submission, preview)
            return None
        once = Idempotency(digest.hex(), digest)
        return submissions.submit(service.database, service.settings, user, *submission, once)

    await get_dataset(service, user, table)
    async with _typed(request, service) as typed:
        try:
            accepted = await service.heavy(check_or_submit, typed)
        except _REFUSALS as error:
            return await _form_page(request, service, table, typed, error, action, preview)
    if accepted is None:
        return await _form_page(request, service, table, typed, preview=preview)
    service.sweeper.wake_workers()
    return redirect(f"/{'jobs' if isinstance(accepted, Job) else 'studies'}/{accepted.id}")


def _check(service: Service, user: str, submission: Submission, preview: dict[str, Any]) -> None:
    """Puts the dry run into `preview`; for a job that is refused, at least the rows of its rules."""
    try:
        preview["dry_run"] = submissions.dry_run(service.database, service.settings, user, *submission)
        preview["rules"], preview["n_rows"] = preview["dry_run"].rules, preview["dry_run"].n_rows
    except InputError:
        with suppress(InputError):
            task, sources, _ = inputs.gather(service.database, user, *submission, service.settings)
            main, *others = for_rules([source.table for source in sources], service.settings)
            preview["rules"], preview["n_rows"] = (
                rule_supports(task, main, others, service.settings),
                main.n_rows,
            )
        raise


@asynccontextmanager
async def _typed(request: Request, service: Service) -> AsyncIterator[Typed]:
    async with request.form(max_files=100, max_part_size=service.settings.max_json_bytes) as form:
        yield Typed(form)


async def _form_page(
    request: Request,
    service: Service,
    table: str | None,
    typed: Typed,
    error: Exception | None = None,
    place: str = "",
    preview: dict[str, Any] | None = None,
) -> Response:
    """The error is shown at `place`, which names the button that led to it."""
    user, problem = request.state.user, error and describe(error)
    tables, _ = await service.query(access.list_visible, Dataset, user, access.Paging(None, _MAX_TABLES))
    ticked = [each for each in tables if str(each.id) in typed.all("rule_datasets")]
    sheets = [await get_dataset(service, user, str(each.id)) for each in ticked]
    context = {
        "sheet_columns": [name for each in sheets for name in each.columns],
        "DISCOVERY_OPTIONS": DISCOVERY_OPTIONS,
        "FIT_OPTIONS": FIT_OPTIONS,
        "table": table and await get_dataset(service, user, table),
        "tables": tables,
        "typed": typed,
        "OPTIONS": OPTIONS,
        "METHODS": METHODS,
        "errors": {place: problem.detail} if problem else {},
        "preview": preview or {},
        "nonce": uuid4().hex,
        "folders": roots.folders_of(service.settings.data_roots, user),
        "most_bytes": service.settings.max_upload_bytes,
    }
    return await service.heavy(page, request, "new.html", problem.status if problem else 200, **context)
