"""The page for a new job: upload a table, see how it was read, check the rules, and submit."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Literal
from uuid import UUID, uuid4

from fastapi import Request, Response

from rulenmf.errors import InputError
from rulenmf.options import LabelRules
from rulenmf.options.methods import METHODS
from rulenmf.pipeline.problem import build_problem
from rulenmf.rules import Scope, label_rules, resolve_rules
from rulenmf_api.pages.forms import OPTIONS, Submission, Typed, read_submission, typed_like
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page, redirect
from rulenmf_api.problems import describe
from rulenmf_api.routes.datasets import delete_dataset, get_dataset
from rulenmf_api.service import Caller, Service, TheService
from rulenmf_store import access, inputs, results, submissions, uploads
from rulenmf_store.errors import ConflictError, NotFoundError, QueueFullError, QuotaExceededError
from rulenmf_store.idempotency import NO_KEY, Idempotency
from rulenmf_store.models import Dataset, Job, Session, Study
from rulenmf_store.spec import Naming

router = page_router()

_MAX_TABLES = 100
_REFUSALS = (InputError, QueueFullError, QuotaExceededError)  # shown in the form, beside the button


@router.get("/new")
async def new_job(request: Request, service: TheService, table: str | None = None) -> Response:
    """The form; with `table`, for that dataset."""
    return await _form_page(request, service, table or None, Typed())


@router.get("/jobs/{job_id}/again")
async def new_job_like(request: Request, service: TheService, user: Caller, job_id: str) -> Response:
    """The form, filled in as an earlier job's was."""

    def read(session: Session) -> tuple[str, Typed]:
        job = access.readable(session, Job, user, job_id)
        stored = inputs.load(session, job)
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
    """Store the table as a dataset, and lead to the form for it."""

    def read_and_save(typed: Typed) -> UUID:
        upload = typed.body(service.settings).table("file")
        return uploads.create_dataset(service.database, service.settings, user, upload, Naming(), NO_KEY)[0]

    async with _typed(request, service) as typed:
        try:
            dataset_id = await service.heavy(read_and_save, typed)
        except _REFUSALS as error:
            return await _form_page(request, service, None, typed, error, "upload")
    return redirect(f"/new?table={dataset_id}")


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
            place = "check" if getattr(error, "field", None) == "rules" else action
            return await _form_page(request, service, table, typed, error, place, preview)
    if accepted is None:
        return await _form_page(request, service, table, typed, preview=preview)
    service.sweeper.wake_workers()
    return redirect(f"/{'jobs' if isinstance(accepted, Job) else 'studies'}/{accepted.id}")


def _check(service: Service, user: str, submission: Submission, preview: dict[str, Any]) -> None:
    """Fills in `preview` as it goes, so that the rules' supports show even if the job would be refused."""
    task, sources, warnings = inputs.gather(service.database, user, *submission, service.settings)
    main, *others = (source.table for source in sources)
    scope, rules = Scope(main, others), None
    if isinstance(task.rules, LabelRules):
        rules = label_rules(task.rules.labels, scope, service.settings)
    elif isinstance(task.rules, list):
        rules = resolve_rules(task.rules, scope, service.settings)
    if rules is not None:
        preview["coverage"], preview["warnings"] = rules.coverage, [*warnings, *rules.warnings]
        preview["rules"] = [
            {"name": spec.name, "label": spec.label, "expression": rules.text(at), "support": support}
            for at, (spec, support) in enumerate(zip(rules.specs, rules.supports.tolist(), strict=True))
        ]
    problem = build_problem(task, main, others, service.settings, given={"rules": rules})
    preview["columns"], preview["mining"] = problem.preparation.columns, problem.mining is not None
    new_warnings = [each for each in problem.warnings if each not in main.warnings]
    preview["warnings"] = [*preview.get("warnings", []), *new_warnings]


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
    context = {
        "table": table and await get_dataset(service, user, table),
        "tables": tables,
        "typed": typed,
        "OPTIONS": OPTIONS,
        "METHODS": METHODS,
        "errors": {place: problem.detail} if problem else {},
        "preview": preview or {},
        "nonce": uuid4().hex,
        "most_bytes": service.settings.max_upload_bytes,
    }
    return await service.heavy(page, request, "new.html", problem.status if problem else 200, **context)
