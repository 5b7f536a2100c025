"""Settings, the Postgres schema, and every read and write of it."""
