"""Every response of the pages: a template, a redirect, or an error in words."""

import re
from typing import Any
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from rulenmf.results.plain_words import counted
from rulenmf_api.pages.options import in_form_words
from rulenmf_api.pages.progress import duration
from rulenmf_api.prefix import own_path
from rulenmf_api.problems import describe
from rulenmf_api.report.templating import environment
from rulenmf_store.access import ADMIN

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",  # `no-referrer` would blank the Origin header, which the guard reads
}

_OWN_ADDRESS = re.compile(r"/(?!/)[\w/?=&%+.~-]{0,3000}", re.ASCII)
_PASSING = ("wait", "done", "count")  # parameters that are no part of a page's address
_NOTICES = {
    "shared": "Shared {items} with the lab.",
    "unshared": "Stopped sharing {items}.",
    "deleted": "Deleted {items}.",
    "gone": "It has been deleted.",
    "cancelled": "Cancelled.",
    "named": "The names are saved.",
    "revoked": "The key is revoked.",
}

_templates = environment("rulenmf_api.pages")
_templates.filters.update(duration=duration, in_form_words=in_form_words)


def page(request: Request, template: str, status_code: int = 200, /, **context: Any) -> Response:
    """The template gets `context`, `user` (or None), the page's `path` and address (`here`), and `root`."""
    user = getattr(request.state, "user", None)
    place = {"path": own_path(request.scope), "here": address_of(request), "root": request.scope["root_path"]}
    common = {"user": user, "is_admin": user == ADMIN, "notice": _notice(request), **place}
    html = _templates.get_template(template).render(common | context)
    return HTMLResponse(html.encode(errors="replace"), status_code, _HEADERS)


def address_of(request: Request) -> str:
    """The page's path and query, without the prefix."""
    query = [(name, value) for name, value in request.query_params.multi_items() if name not in _PASSING]
    return f"{own_path(request.scope)}?{urlencode(query)}".removesuffix("?")


def own_address(address: str) -> str:
    """A link to one of our pages must not be able to lead on to another site."""
    return address if _OWN_ADDRESS.fullmatch(address) else "/"


def redirect(address: str) -> Response:
    """See Other, so that reloading the next page does not send a form again."""
    return RedirectResponse(address, 303)


def redirect_with_notice(address: str, done: str, count: int = 1) -> Response:
    """To one of our pages, which then says what was `done`."""
    address = own_address(address)
    return redirect(f"{address}{'&' if '?' in address else '?'}done={done}&count={count}")


def _notice(request: Request) -> str:
    done, count = (request.query_params.get(name, "") for name in ("done", "count"))
    items = counted(int(count), "item") if re.fullmatch("[0-9]{1,6}", count) else "it"
    return _NOTICES.get(done, "").format(items=items)


def error_page(request: Request, error: Exception) -> Response:
    """The page says what the error's problem document would."""
    problem = describe(error)
    return page(request, "error.html", problem.status, problem=problem)


def wants_page(request: Request) -> bool:
    """Whether a request that no page took is a person's, and not a program's."""
    return "text/html" in request.headers.get("accept", "") and not own_path(request.scope).startswith("/v1")
