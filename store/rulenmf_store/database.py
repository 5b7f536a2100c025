"""The connection to Postgres."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TypeVar

import psycopg
from sqlalchemy import create_engine, delete, event, exc, false, make_url, text
from sqlalchemy.engine import Connection, ExceptionContext
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import Session, sessionmaker

from rulenmf_store.errors import SetupError
from rulenmf_store.models import SCHEMA_REVISION, Worker

log = logging.getLogger(__name__)
T = TypeVar("T")

# What is raised while Postgres is away, restarting, read-only or out of connections.
UNAVAILABLE = (
    exc.OperationalError,
    exc.InterfaceError,
    exc.TimeoutError,
    psycopg.OperationalError,
    psycopg.InterfaceError,
)
# Without these, a connection to a host that vanished blocks for hours.
_NETWORK = {"connect_timeout": 5, "keepalives_idle": 10, "keepalives_interval": 5, "tcp_user_timeout": 30_000}
_LOGGED_PAUSE = 0.8  # pauses double up to 1 s, so an outage is logged once, and a brief one not at all


class Database:
    """Pools of connections to one Postgres, opened on first use. A malformed URL raises SetupError."""

    def __init__(self, url: str) -> None:
        try:
            address = make_url(url)
        except (exc.ArgumentError, ValueError):
            address = None
        if address is None or not address.drivername.startswith("postgres"):
            raise SetupError("RULENMF_DATABASE_URL must look like postgresql://user:password@host/name.")
        address = address.set(drivername="postgresql+psycopg")
        network = {name: value for name, value in _NETWORK.items() if name not in address.query}
        options = {
            # A prepared statement lives on one server connection, which a pooler swaps between transactions.
            "connect_args": {**network, "prepare_threshold": None},
            "pool_timeout": 10,
            "hide_parameters": True,  # users' data stays out of logs
            "json_serializer": partial(json.dumps, allow_nan=False),
        }
        self.engine = create_engine(address, pool_size=10, max_overflow=10, pool_pre_ping=True, **options)
        event.listen(self.engine, "handle_error", _classify_error)
        self._sessions = sessionmaker(self.engine, expire_on_commit=False)
        # These only read, so no error would tell them to leave a server that has become a standby.
        self.lookups = create_async_engine(
            address, pool_size=5, max_overflow=0, pool_recycle=60, isolation_level="AUTOCOMMIT", **options
        )

    def transaction(self) -> AbstractContextManager[Session]:
        """Commits on leaving, or rolls back on an error. Loaded objects stay usable afterwards."""
        return self._sessions.begin()

    async def look_up(self, read: Callable[[Session], T]) -> T:
        """One SELECT by key, for what is asked most often. It never waits behind other work.

        It takes one round trip where a transaction takes four, and no thread, whose hand-overs would cost
        more than the query.
        """

        def once(connection: Connection) -> T:
            with Session(connection) as session:
                return read(session)

        async def connected() -> T:
            async with self.lookups.connect() as connection:
                return await connection.run_sync(once)

        try:
            return await connected()
        except exc.DBAPIError as error:
            if not error.connection_invalidated:
                raise
            return await connected()  # the connection dated from before a restart of Postgres

    def with_retry(self, work: Callable[[Session], T], give_up: Callable[[], bool] = lambda: False) -> T:
        """Run `work` in a transaction, and repeat it while Postgres is unavailable.

        `give_up` is asked after each failure; if it says so, the error (one of UNAVAILABLE) is raised.
        """
        pause = _LOGGED_PAUSE / 16
        while True:
            try:
                with self.transaction() as session:
                    return work(session)
            except UNAVAILABLE as error:
                if give_up():
                    raise
                if pause == _LOGGED_PAUSE:
                    log.warning("waiting for the database: %s", first_line(error))
                time.sleep(pause)
                pause = min(2 * pause, 1)

    def wait_until_up(self, seconds: float = 20) -> str | None:
        """The schema's revision, once Postgres answers. Raises SetupError if it does not in time."""
        deadline = time.monotonic() + seconds
        with unavailable_as_setup_error():
            return self.with_retry(schema_revision, lambda: time.monotonic() > deadline)

    def require_schema(self) -> None:
        """Raises SetupError unless Postgres answers and has the schema of this version."""
        if problem := schema_problem(self.wait_until_up()):
            raise SetupError(problem)


def _classify_error(context: ExceptionContext) -> None:
    """Treat a stalled transaction and a read-only server as disconnections, so they are retried."""
    error = context.original_exception
    if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
        context.is_disconnect = True  # after a failover, only new connections reach the new primary
        raise psycopg.OperationalError(f"it is read-only ({first_line(error)})")
    if isinstance(error, psycopg.errors.IdleInTransactionSessionTimeout):
        raise psycopg.OperationalError(str(error))


@contextmanager
def unavailable_as_setup_error() -> Iterator[None]:
    """Turn an unavailable database into a SetupError, for commands that must not wait."""
    try:
        yield
    except UNAVAILABLE as error:
        raise SetupError(f"Cannot use the database: {first_line(error)}") from None


def require_writable(session: Session) -> None:
    """Raises one of UNAVAILABLE on a read-only server. It changes nothing, but needs the schema."""
    session.execute(delete(Worker).where(false()))


def schema_revision(session: Session) -> str | None:
    """The last migration that was applied; None for an empty database."""
    if session.scalar(text("SELECT to_regclass('alembic_version')")) is None:
        return None
    revision: str | None = session.scalar(text("SELECT version_num FROM alembic_version"))
    return revision


def schema_problem(revision: str | None) -> str | None:
    """Why this version cannot use a database at that revision, and what to do; None if it can."""
    if revision == SCHEMA_REVISION:
        return None
    if revision is None:
        return "The database has no schema (tables) yet. Run `rulenmf migrate` to create it."
    versions = f"The database's schema is at revision {revision}, but this rulenmf needs {SCHEMA_REVISION}."
    if revision < SCHEMA_REVISION:
        return f"{versions} Run `rulenmf migrate` to update the database."
    return f"{versions} A newer rulenmf has used this database, so install that version."


def first_line(error: BaseException) -> str:
    """The driver's own words, without the SQL statement, for a log or a message."""
    return str(getattr(error, "orig", None) or error).partition("\n")[0]
