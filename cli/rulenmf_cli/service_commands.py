"""The commands that run the service, whole or in parts."""

import socket
import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()

DEFAULT_DATA_DIR = Path("rulenmf-data")
DataDir = Annotated[Path, typer.Option(help="The folder where `serve` keeps its database and admin key")]
Host = Annotated[str, typer.Option(help="The address to listen on; 0.0.0.0 for all")]
Port = Annotated[int, typer.Option(min=0, max=65535)]


@app.command()
def serve(data_dir: DataDir = DEFAULT_DATA_DIR, host: Host = "127.0.0.1", port: Port = 8000) -> None:
    """Run the whole service on this machine: Postgres, Valkey, a worker and the API."""
    from rulenmf_cli.stack import Supervisor

    print("Starting. The first start after installing compiles the solver, and takes longer.", flush=True)
    with Supervisor(data_dir, host, port) as stack:
        print(f"rulenmf is ready at {stack.url}, with its data in {stack.data_dir}")
        # After its first showing, the key is kept out of whatever file the output goes to.
        if stack.key_file and (stack.key_is_new or sys.stdout.isatty()):
            print(f"Admin key: {stack.admin_key}")
        if stack.key_file:
            print(f"The admin key is kept in {stack.key_file}")
        sys.stdout.flush()
        stack.supervise()


@app.command()
def api(
    host: Host = "127.0.0.1", port: Port = 8000, fd: Annotated[int | None, typer.Option(hidden=True)] = None
) -> None:
    """Run the HTTP API alone. Needs RULENMF_DATABASE_URL and RULENMF_BROKER_URL."""
    from rulenmf_store.startup import fast_imports
    from rulenmf_store.threads import limit_threads

    limit_threads(1)  # before NumPy loads: the cores are the workers'
    with fast_imports():
        from rulenmf_api.server import run_api
        from rulenmf_cli.processes import listen
        from rulenmf_store.settings import load_settings

    run_api(load_settings(), listen(host, port) if fd is None else socket.socket(fileno=fd))


@app.command()
def worker(
    alive_file: Annotated[
        Path | None, typer.Option(help="A file to touch every few seconds, for health checks")
    ] = None,
) -> None:
    """Run a worker alone. Needs RULENMF_DATABASE_URL and RULENMF_BROKER_URL."""
    from rulenmf_store.settings import load_settings
    from rulenmf_worker.app import run_worker

    run_worker(load_settings(), alive_file)


@app.command()
def migrate() -> None:
    """Create rulenmf's tables in the database at RULENMF_DATABASE_URL, or bring them up to date."""
    import rulenmf_migrations
    from rulenmf_store.database import Database, unavailable_as_setup_error
    from rulenmf_store.models import SCHEMA_REVISION
    from rulenmf_store.settings import load_settings

    with unavailable_as_setup_error():
        rulenmf_migrations.migrate(Database(load_settings().url("database")))
    print(f"The database is up to date (schema revision {SCHEMA_REVISION}).")
