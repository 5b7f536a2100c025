"""The Alembic environment and revisions."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from sqlalchemy import Connection, text

from rulenmf_store.database import Database, schema_problem
from rulenmf_store.errors import SetupError
from rulenmf_store.models import SCHEMA_REVISION


def alembic_config(connection: Connection | None = None) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    return config


def migrate(database: Database) -> None:
    """Bring the schema up to date, all or nothing. Safe to run twice, or from two machines at once."""
    found = database.wait_until_up()
    if found is not None and found > SCHEMA_REVISION:
        raise SetupError(schema_problem(found))
    with database.engine.begin() as connection:
        connection.execute(text("SELECT pg_advisory_xact_lock(hashtext('rulenmf migrate'))"))
        command.upgrade(alembic_config(connection), "head")
