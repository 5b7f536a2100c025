"""`rulenmf keys`. It works on the database, so it needs no key itself, and no running API."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from uuid import UUID

import typer

from rulenmf_cli.service_commands import DEFAULT_DATA_DIR, DataDir
from rulenmf_store.errors import SetupError

if TYPE_CHECKING:
    from rulenmf_store.models import Session

app = typer.Typer(
    help="Manage API keys, in RULENMF_DATABASE_URL or in the database of a running `serve`.",
    no_args_is_help=True,
)
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object a key")]


@app.command()
def create(
    user: Annotated[str, typer.Argument(help="The user's name; made if new")],
    expires_in_days: Annotated[float | None, typer.Option(help="It never expires if unset")] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    as_json: AsJson = False,
) -> None:
    """Make a key and print it, this once."""
    from rulenmf.core.validation import checked
    from rulenmf_store import keys

    request = checked(keys.KeyRequest, {"user": user, "expires_in_days": expires_in_days})
    with _session(data_dir) as session:
        made = keys.create(session, request)
    print(made.model_dump_json() if as_json else made.key)


@app.command("list")
def list_keys(data_dir: DataDir = DEFAULT_DATA_DIR, as_json: AsJson = False) -> None:
    """Show each key's id, user and state."""
    from rulenmf_store import access, keys

    with _session(data_dir) as session:
        found, _ = keys.list_keys(session, access.Paging(None, 2**31))
    for key in reversed(found):
        times = {"created": key.created_at, "expires": key.expires_at, "revoked": key.revoked_at}
        state = "  ".join(f"{what} {when:%Y-%m-%d %H:%M}" for what, when in times.items() if when)
        print(key.model_dump_json() if as_json else f"{key.id}  {key.user}  {state}")


@app.command()
def revoke(
    key_id: Annotated[UUID, typer.Argument(help="As `list` shows it")], data_dir: DataDir = DEFAULT_DATA_DIR
) -> None:
    """End a key at once. The user's jobs stay."""
    from rulenmf_store import keys

    with _session(data_dir) as session:
        keys.revoke(session, key_id)


@contextmanager
def _session(data_dir: Path) -> Iterator["Session"]:
    from rulenmf_cli.embedded import EmbeddedServers
    from rulenmf_store.database import Database, unavailable_as_setup_error
    from rulenmf_store.settings import load_settings

    settings, embedded = load_settings(), EmbeddedServers(data_dir)
    if not (settings.database_url or embedded.socket_dir.exists()):
        raise SetupError(
            f"No `rulenmf serve` runs on {data_dir}. Give its --data-dir, or set RULENMF_DATABASE_URL."
        )
    database = Database(settings.url("database") if settings.database_url else embedded.database_url)
    database.require_schema()
    with unavailable_as_setup_error(), database.transaction() as session:
        yield session
