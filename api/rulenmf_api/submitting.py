"""From a request's body to an accepted job or study."""

import logging
from functools import partial
from typing import Any

from fastapi import Request

from rulenmf.core.validation import checked
from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf.pipeline.dry_run import DryRun
from rulenmf.references.knowledge import ROLES, read_known
from rulenmf_api.bodies import FormBody, JsonBody, idempotency, json_or_text, read_either
from rulenmf_api.service import Service
from rulenmf_store import submissions
from rulenmf_store.inputs import Uploads
from rulenmf_store.logs import log_context
from rulenmf_store.models import Job, Study
from rulenmf_store.spec import ImportOptions, JobFields, JobRequest, StudyFields, StudyRequest
from rulenmf_store.uploads import TableUpload

log = logging.getLogger(__name__)

_WITH_A_FILE: dict[type[JobFields], type[JobFields]] = {JobRequest: JobFields, StudyRequest: StudyFields}


async def accept(
    request: Request, service: Service, user: str, model: type[JobFields], key: str | None
) -> Job | Study:
    """Read, check and store the request, and wake the workers. A refusal stores nothing."""

    def submit(body: JsonBody | FormBody) -> Job | Study:
        once = idempotency(key, body, model.__name__)
        return submissions.submit(service.database, service.settings, user, *_parse(body, model), once)

    async with read_either(request, service.settings) as body:
        accepted = await service.intake(lambda: submit(body()))
    service.sweeper.wake_workers()
    with log_context(**{f"{accepted.noun}_id": accepted.id}):
        log.info("%s accepted", accepted.noun)
    return accepted


async def dry_run(request: Request, service: Service, user: str, model: type[JobFields]) -> DryRun:
    """Read and check the request as `accept` does, and store nothing."""
    async with read_either(request, service.settings) as body:
        return await service.heavy(
            lambda: submissions.dry_run(service.database, service.settings, user, *_parse(body(), model))
        )


def _parse(form: JsonBody | FormBody, model: type[JobFields]) -> tuple[JobFields, Uploads]:
    if isinstance(form, JsonBody):
        return form.parse(model), Uploads()
    known = known_uploads(form)
    values = form.values(model, without=("matrix", "rules", *known))
    matrix_options, table = form.values(MatrixOptions), None
    if form.texts("matrix") and not form.files("matrix"):
        values["matrix"] = matrix_as_json(form) | matrix_options
        if "path" in values["matrix"]:
            values["matrix"] |= form.values(ReadOptions)
    else:
        model, values["matrix"] = _WITH_A_FILE[model], matrix_options
        table = form.table("matrix")

    rules_file = form.content("rules")
    if rules_file is not None and (rules := _rules_as_json(rules_file)) is not None:
        values["rules"], rules_file = rules, None
    # The client sends a list of rules as a file of this name.
    name = next((each.filename for each in form.files("rules") if each.filename != "rules.json"), None)
    uploads = Uploads(
        table, form.tables("rule_tables"), rules_file, form.parse(ImportOptions), known=known, rules_name=name
    )
    form.finish()
    return checked(model, values), uploads


def known_uploads(form: FormBody) -> dict[str, TableUpload]:
    """The files `reference`, `gene_sets` and `symbols`, as far as the form has them."""
    found = {role: form.optional_table(role, partial(read_known, role)) for role in ROLES}
    return {role: upload for role, upload in found.items() if upload}


def matrix_as_json(form: FormBody) -> dict[str, Any]:
    """The field `matrix`, where it is no file."""
    matrix = json_or_text((form.content("matrix") or b"").decode())
    if not isinstance(matrix, dict | list):
        raise InputError("'matrix' must be a file, or JSON. With curl: -F matrix=@table.csv", field="matrix")
    return matrix if isinstance(matrix, dict) else {"values": matrix}


def _rules_as_json(content: bytes) -> Any:
    """`{"mine": …}` and the like. Anything else, a JSON list of rules too, is a rules file."""
    if content[:100].lstrip().startswith(b"{"):
        rules = json_or_text(content.decode(errors="replace"))
        if isinstance(rules, dict) and "rules" not in rules:
            return rules
    return None
