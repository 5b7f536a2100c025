"""The list of studies, and a study's page."""

from typing import Any

from fastapi import Request, Response

from rulenmf.options.methods import METHODS
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page
from rulenmf_api.routes import studies
from rulenmf_api.routes.common import Paging, Wait
from rulenmf_api.schemas import StudyEntry
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, workers
from rulenmf_store.jobs import titles
from rulenmf_store.models import Session, Study
from rulenmf_store.studies import state

router = page_router()


@router.get("/studies")
async def study_list(request: Request, service: TheService, user: Caller, paging: Paging) -> Response:
    """The user's studies, and those shared with the lab."""

    def read(session: Session) -> dict[str, Any]:
        rows, older = access.list_visible(session, Study, user, paging)
        items = [StudyEntry.of(row, **state(session, row)._asdict()) for row in rows]
        return {"items": items, "titles": titles(session, rows), "older": older}

    return page(request, "list.html", kind="studies", paging=paging, **await service.query(read))


@router.get("/studies/{study_id}")
async def study_page(
    request: Request, service: TheService, user: Caller, study_id: str, wait: Wait = 0
) -> Response:
    """Its progress while it runs, and then its settings side by side."""
    study = await studies.get_study(service, user, study_id, wait)

    def read(session: Session) -> dict[str, Any]:
        row = access.readable(session, Study, user, study_id)
        return {"study": study, "title": titles(session, [row])[0], "workers": workers.count_alive(session)}

    found, summary = await service.query(read), study.summary
    if summary is None:
        return page(request, "study.html", **found)

    def with_figures() -> Response:
        from rulenmf_api.report.study_figures import held_out_errors, trade_off  # loads matplotlib

        # Rules that are learned after the fit cost it nothing, so such settings have no trade-off.
        trades = not all(METHODS[row.method].discovers for row in summary.rows)
        figures = {"trade_off": trades and trade_off(summary), "by_k": held_out_errors(summary)}
        return page(request, "study.html", **found, **figures, trades=trades)

    return await service.heavy(with_figures)
