"""Serving under a path prefix. Routes and redirects are written without it, and it is added here."""

from starlette.datastructures import MutableHeaders
from starlette.types import Scope


def mount(scope: Scope, prefix: str) -> None:
    """Put the request under the prefix, as ASGI has it, whether or not the proxy has taken that off."""
    scope["root_path"] = prefix
    if not f"{scope['path']}/".startswith(f"{prefix}/"):
        scope["path"] = prefix + scope["path"]
    elif scope["path"] == prefix:
        scope["path"] += "/"


def own_path(scope: Scope) -> str:
    """The request's path as our routes know it. Call after `mount`."""
    path: str = scope["path"]
    return path.removeprefix(scope["root_path"])


def add_to_location(headers: MutableHeaders, prefix: str) -> None:
    """A whole URL, as the router's own redirects are, has the prefix already."""
    if headers.get("location", "").startswith("/"):
        headers["Location"] = prefix + headers["location"]
