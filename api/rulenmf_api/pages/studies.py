"""The list of studies, and a study's page."""

from typing import Any, Literal

from fastapi import Request, Response
from sqlalchemy.orm import Session

from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page, redirect
from rulenmf_api.routes import studies
from rulenmf_api.routes.common import Paging, Wait, rename, titles
from rulenmf_api.schemas import StudyEntry
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, workers
from rulenmf_store.models import Study
from rulenmf_store.spec import Naming
from rulenmf_store.studies import share_members, state

router = page_router()


@router.get("/studies")
async def study_list(request: Request, service: TheService, user: Caller, paging: Paging) -> Response:
    def read(session: Session) -> dict[str, Any]:
        rows, older = access.page(session, Study, access.visible(Study, user), paging.cursor, paging.limit)
        items = [StudyEntry.of(row, **state(session, row)._asdict()) for row in rows]
        return {"items": items, "titles": titles(session, rows), "older": older}

    return page(request, "list.html", kind="studies", paging=paging, **await service.query(read))


@router.get("/studies/{study_id}")
async def study_page(
    request: Request, service: TheService, user: Caller, study_id: str, wait: Wait = 0
) -> Response:
    study = await studies.get_study(service, user, study_id, wait)

    def read(session: Session) -> dict[str, Any]:
        row = access.readable(session, Study, user, study_id)
        return {"study": study, "title": titles(session, [row])[0], "workers": workers.count_alive(session)}

    found, summary = await service.query(read), study.summary
    if summary is None:
        return page(request, "study.html", **found)

    def with_figures() -> Response:
        from rulenmf_api.report.study_figures import held_out_errors, trade_off  # loads matplotlib

        return page(
            request, "study.html", **found, trade_off=trade_off(summary), by_k=held_out_errors(summary)
        )

    return await service.heavy(with_figures)


@router.post("/studies/{study_id}/cancel")
async def cancel_study(service: TheService, user: Caller, study_id: str) -> Response:
    study = await studies.cancel_study(service, user, study_id)
    return redirect(f"/studies/{study.id}")


@router.post("/studies/{study_id}/share")
async def share_study(
    service: TheService, user: Caller, study_id: str, shared: bool, then: Literal["list", "item"] = "item"
) -> Response:
    def share(session: Session) -> Study:
        study = rename(session, Study, user, study_id, Naming(shared=shared))
        share_members(session, study)
        return study

    study = await service.query(share)
    return redirect("/studies" if then == "list" else f"/studies/{study.id}")


@router.post("/studies/{study_id}/delete")
async def delete_study(service: TheService, user: Caller, study_id: str) -> Response:
    await studies.delete_study(service, user, study_id)
    return redirect("/studies")
