"""A job's downloads. The API gives them fixed names; on the pages they are named after the job."""

import re
from urllib.parse import quote

from fastapi import Request, Response

from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, jobs
from rulenmf_store.models import Job


async def named_after_job(request: Request, service: TheService, user: Caller, job_id: str) -> None:
    """A dependency of a route that gives a file. `rename_download` does the rest."""
    titles = await service.query(
        lambda session: jobs.titles(session, [access.readable(session, Job, user, job_id)])
    )
    request.state.download_stem = re.sub(r"[^\w]+", "-", titles[0])[:60].strip("-")


def rename_download(request: Request, response: Response) -> Response:
    """`report.html` becomes `My-job-report.html`. Names outside ASCII go in the form of RFC 6266."""
    stem = getattr(request.state, "download_stem", "")
    found = re.search(r'filename="(.+)"', response.headers.get("content-disposition", ""))
    if stem and found:
        name = f"{stem}-{found[1]}"
        plain = name if name.isascii() else found[1]
        response.headers["content-disposition"] = (
            f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
        )
    return response
