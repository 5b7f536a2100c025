"""Cancelling, sharing and deleting. Each leads on to `then`, which is mostly the page that it came from."""

from contextlib import suppress
from typing import Annotated, Literal

from fastapi import Depends, Request, Response
from starlette.convertors import StringConvertor, register_url_convertor

from rulenmf.errors import InputError
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import redirect_with_notice
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, jobs, retention, rulesets, studies
from rulenmf_store.errors import NotFoundError
from rulenmf_store.models import Job, Session, Study
from rulenmf_store.spec import Naming


class _JobsOrStudies(StringConvertor):
    regex = "jobs|studies"


register_url_convertor("kind", _JobsOrStudies())
router = page_router()

_WORK: dict[str, type[Job | Study]] = {"job": Job, "study": Study}
_DELETERS = {
    "dataset": retention.delete_dataset,
    "job_table": retention.delete_users_of_table,
    "ruleset": rulesets.delete,
}


async def _items(request: Request) -> list[tuple[str, str]]:
    """The form's `item` fields, each `kind:id`. Sorted, so that all requests lock in one order."""
    async with request.form(max_files=0) as form:
        parts = {str(each).partition(":") for each in form.getlist("item")}
    if not parts:
        raise InputError("Nothing was ticked, so nothing was done.")
    return sorted((kind, item_id) for kind, _, item_id in parts)


Items = Annotated[list[tuple[str, str]], Depends(_items)]


@router.post("/{kind:kind}/{item_id}/cancel")
async def cancel(
    service: TheService, user: Caller, kind: Literal["jobs", "studies"], item_id: str, then: str = "/"
) -> Response:
    """The admin may cancel anyone's."""
    await service.query(jobs.cancel if kind == "jobs" else studies.cancel, user, item_id)
    return redirect_with_notice(then, "cancelled")


@router.post("/share")
async def share(service: TheService, user: Caller, items: Items, shared: bool, then: str = "/") -> Response:
    """Jobs and studies, all or none."""

    def change(session: Session) -> None:
        for kind, item_id in items:
            access.rename(session, _WORK.get(kind, Job), user, item_id, Naming(shared=shared))

    await service.query(change)
    return redirect_with_notice(then, "shared" if shared else "unshared", len(items))


@router.post("/delete")
async def delete(service: TheService, user: Caller, items: Items, then: str = "/") -> Response:
    """All or none. What is gone already, as after a double click, is no error."""

    def remove(session: Session) -> int:
        count = 0
        for kind, item_id in items:
            with suppress(NotFoundError):
                if kind in _DELETERS:
                    _DELETERS[kind](session, user, item_id)
                else:
                    jobs.delete(session, _WORK.get(kind, Job), user, item_id)
                count += 1
        return count

    count = await service.query(remove)
    return redirect_with_notice(then, "deleted" if count else "gone", count)
