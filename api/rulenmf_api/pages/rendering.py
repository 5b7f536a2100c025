"""Every response of the pages: a template, a redirect, or an error in words."""

from typing import Any

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from rulenmf_api.prefix import own_path
from rulenmf_api.problems import describe
from rulenmf_api.report.templating import environment

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",  # `no-referrer` would blank the Origin header, which the guard reads
}

_templates = environment("rulenmf_api.pages")


def page(request: Request, template: str, status_code: int = 200, /, **context: Any) -> Response:
    """The template gets `context`, the `user` (or None), the page's `path`, and its prefix, `root`."""
    user = getattr(request.state, "user", None)
    place = {"path": own_path(request.scope), "root": request.scope["root_path"]}
    html = _templates.get_template(template).render(user=user, **place, **context)
    return HTMLResponse(html.encode(errors="replace"), status_code, _HEADERS)


def redirect(address: str) -> Response:
    """See Other, so that reloading the next page does not send a form again."""
    return RedirectResponse(address, 303)


def error_page(request: Request, error: Exception) -> Response:
    """The page says what the error's problem document would."""
    problem = describe(error)
    return page(request, "error.html", problem.status, problem=problem)


def wants_page(request: Request) -> bool:
    """Whether a request that no page took is a person's, and not a program's."""
    return "text/html" in request.headers.get("accept", "") and not own_path(request.scope).startswith("/v1")
