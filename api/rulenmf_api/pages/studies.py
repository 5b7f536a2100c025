"""The list of studies, and a study's page."""

from typing import Any

from fastapi import Request, Response

from rulenmf.options.methods import METHODS
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page
from rulenmf_api.report.study_figures import HIDDEN_CELLS, held_out_errors, trade_off
from rulenmf_api.routes import studies
from rulenmf_api.routes.common import Paging, Search, Wait
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, workers
from rulenmf_store.jobs import table_names, titles
from rulenmf_store.models import Session, Study
from rulenmf_store.studies import succeeded_jobs

router = page_router()


@router.get("/studies")
async def study_list(
    request: Request, service: TheService, user: Caller, paging: Paging, search: Search
) -> Response:
    """The user's studies, and those shared with the lab."""
    found = await studies.list_studies(service, user, paging, search)
    return page(
        request, "list.html", kind="studies", paging=paging, query={"search": search.either}, found=found
    )


@router.get("/studies/{study_id}")
async def study_page(
    request: Request, service: TheService, user: Caller, study_id: str, wait: Wait = 0
) -> Response:
    """Its progress while it runs, and then its settings side by side."""
    study = await studies.get_study(service, user, study_id, wait)

    def read(session: Session) -> dict[str, Any]:
        row = access.readable(session, Study, user, study_id)
        names = {"title": titles(session, [row])[0], "table_name": table_names(session, [row])[0]}
        return {"study": study, "workers": workers.count_alive(session), **names}

    found, summary = await service.query(read), study.summary
    if summary is None:
        return page(request, "study.html", **found)

    done = set(map(str, await service.query(succeeded_jobs, study.id)))

    def with_figures() -> Response:
        # Rules that are learned after the fit cost it nothing, so such settings have no trade-off.
        trades = any(METHODS[row.method].takes_rules for row in summary.rows)
        figures = {"trade_off": trades and trade_off(summary), "by_k": held_out_errors(summary)}
        reports = {row.name: next((job for job in row.jobs if job in done), None) for row in summary.rows}
        return page(
            request,
            "study.html",
            **found,
            **figures,
            trades=trades,
            reports=reports,
            HIDDEN_CELLS=HIDDEN_CELLS,
        )

    return await service.heavy(with_figures)
