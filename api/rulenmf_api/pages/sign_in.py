"""Signing in with an API key, and out."""

from urllib.parse import parse_qsl

from fastapi import Request, Response

from rulenmf_api.pages.guard import cookie_name, page_router
from rulenmf_api.pages.rendering import own_address, page, redirect
from rulenmf_api.problems import TooLargeError, describe
from rulenmf_api.service import TheService
from rulenmf_store import keys
from rulenmf_store.errors import UnauthenticatedError

router = page_router(signed_in=False)

_MAX_BYTES = 4096


@router.get("/sign-in")
async def sign_in_page(request: Request, next: str = "/") -> Response:
    """`next` is the page to go to afterwards."""
    return page(request, "sign_in.html", next=own_address(next), error=None)


@router.post("/sign-in")
async def sign_in(request: Request, service: TheService) -> Response:
    """Exchange an API key for a session's cookie."""
    fields = await _tiny_form(request)
    key, destination = fields.get("key", "").strip(), own_address(fields.get("next", "/"))
    try:
        token = await service.query(keys.sign_in, service.settings, key)
    except UnauthenticatedError as error:
        return page(request, "sign_in.html", 401, next=destination, error=describe(error).detail)
    response, seconds = redirect(destination), int(keys.SIGN_IN_LIFETIME.total_seconds())
    # Behind a proxy that ends TLS, only the browser's Origin is sure to tell of HTTPS.
    secure = request.scope["scheme"] == "https" or request.headers.get("origin", "").startswith("https:")
    # Lax, so that a colleague's link to a report opens; no GET changes anything.
    name, path = cookie_name(request), service.settings.root_path or "/"
    response.set_cookie(name, token, seconds, path=path, secure=secure, httponly=True, samesite="lax")
    return response


@router.post("/sign-out")
async def sign_out(request: Request, service: TheService) -> Response:
    """End the session on the server too, so that a copy of the cookie is useless."""
    await service.query(keys.sign_out, request.cookies.get(cookie_name(request), ""))
    response = redirect("/sign-in")
    response.delete_cookie(cookie_name(request), service.settings.root_path or "/")
    return response


async def _tiny_form(request: Request) -> dict[str, str]:
    """Anyone can send this one, so little of it is read."""
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_BYTES:
            raise TooLargeError("That is far too long to be a key.")
    return dict(parse_qsl(body.decode(errors="replace")))
