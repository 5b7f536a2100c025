"""The buttons that jobs and studies have in common."""

from fastapi import Response
from starlette.convertors import StringConvertor, register_url_convertor

from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import redirect
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, jobs, studies
from rulenmf_store.models import Job, Study
from rulenmf_store.spec import Naming


class _JobsOrStudies(StringConvertor):
    regex = "jobs|studies"


register_url_convertor("kind", _JobsOrStudies())
router = page_router()

_ROWS: dict[str, type[Job | Study]] = {"jobs": Job, "studies": Study}
_LISTS = {"jobs": "/", "studies": "/studies"}


@router.post("/{kind:kind}/{item_id}/cancel")
async def cancel(service: TheService, user: Caller, kind: str, item_id: str, then: str = "item") -> Response:
    """Leads back to its page, or with `then=usage` to that page."""
    await service.query(jobs.cancel if kind == "jobs" else studies.cancel, user, item_id)
    return redirect("/usage" if then == "usage" else f"/{kind}/{item_id}")


@router.post("/{kind:kind}/{item_id}/share")
async def share(
    service: TheService, user: Caller, kind: str, item_id: str, shared: bool, then: str = "item"
) -> Response:
    """Leads back to its page, or with `then=list` to the list."""
    await service.query(access.rename, _ROWS[kind], user, item_id, Naming(shared=shared))
    return redirect(_LISTS[kind] if then == "list" else f"/{kind}/{item_id}")


@router.post("/{kind:kind}/{item_id}/delete")
async def delete(service: TheService, user: Caller, kind: str, item_id: str) -> Response:
    """Leads to the list."""
    await service.query(jobs.delete, _ROWS[kind], user, item_id)
    return redirect(_LISTS[kind])
