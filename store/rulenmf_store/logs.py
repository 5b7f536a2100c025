"""Logs as one JSON object a line, carrying the request or job at hand."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from rulenmf_store.keys import KEY_PREFIX
from rulenmf_store.settings import Settings

_context: ContextVar[dict[str, Any]] = ContextVar("log_context")


@contextmanager
def log_context(**fields: Any) -> Iterator[None]:
    """Add `fields` to every line logged inside."""
    token = _context.set({**_context.get({}), **fields})
    try:
        yield
    finally:
        _context.reset(token)


class JsonFormatter(logging.Formatter):
    """One JSON object a record, with API keys blanked out."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        # Nothing logs a key on purpose. This catches one that a user pasted into the wrong place.
        secrets = [rf"{KEY_PREFIX}[\w-]+"]
        if settings.admin_key:
            secrets.append(re.escape(settings.admin_key.get_secret_value()))
        self._secrets = re.compile("|".join(secrets))

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "pid": record.process,
            "message": self._secrets.sub("[key]", record.getMessage()),
            **_context.get({}),
        }
        if record.exc_info:
            line["exception"] = self._secrets.sub("[key]", self.formatException(record.exc_info))
        return json.dumps(line, default=str)


def configure_logging(settings: Settings) -> None:
    """Send all logging of this process to standard error. Other libraries log only warnings and worse."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(settings))
    logging.basicConfig(
        handlers=[handler], level="ERROR" if settings.log_level == "ERROR" else "WARNING", force=True
    )
    logging.captureWarnings(True)
    for package in ("store", "api", "worker", "cli", "migrations"):
        logging.getLogger(f"rulenmf_{package}").setLevel(settings.log_level)
