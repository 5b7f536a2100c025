"""Run by Alembic, on the connection that `alembic_config` was given."""

from alembic import context

from rulenmf_store.models import Base

context.configure(connection=context.config.attributes["connection"], target_metadata=Base.metadata)
with context.begin_transaction():
    context.run_migrations()
