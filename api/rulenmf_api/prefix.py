"""Serving under a path prefix. Routes and redirects are written without it, and it is added here."""

from starlette.datastructures import MutableHeaders
from starlette.types import Scope


def mount(scope: Scope, prefix: str) -> None:
    """Set ASGI's `root_path` and `path`, whether or not the proxy has stripped the prefix."""
    scope["root_path"] = prefix
    if not f"{scope['path']}/".startswith(f"{prefix}/"):
        scope["path"] = prefix + scope["path"]
    elif scope["path"] == prefix:
        scope["path"] += "/"


def own_path(scope: Scope) -> str:
    """The request's path without the prefix. Call after `mount`."""
    path: str = scope["path"]
    return path.removeprefix(scope["root_path"])


def add_to_location(headers: MutableHeaders, prefix: str) -> None:
    """Prefix a redirect's Location. An absolute URL has the prefix already."""
    if headers.get("location", "").startswith("/"):
        headers["Location"] = prefix + headers["location"]
