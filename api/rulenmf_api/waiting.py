"""Long polls. However many are open, they hold no thread and share one query."""

import asyncio
from contextlib import suppress
from uuid import UUID

from sqlalchemy import text

from rulenmf_store.database import Database

_STILL_OPEN = text(
    "SELECT id FROM jobs WHERE id = ANY(:ids) AND finished_at IS NULL "
    "UNION SELECT study_id FROM jobs WHERE study_id = ANY(:ids) AND finished_at IS NULL"
)


class Waiter:
    """Polls rather than LISTENs: nothing is missed across a restart, and it works through a pooler."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: dict[asyncio.Event, UUID] = {}
        self._poller: asyncio.Task[None] | None = None

    async def until_ended(self, job_or_study: UUID, seconds: float) -> None:
        ended = asyncio.Event()
        self._waiting[ended] = job_or_study
        if self._poller is None or self._poller.done():
            self._poller = asyncio.create_task(self._poll())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), seconds)
        finally:
            del self._waiting[ended]

    def release_all(self) -> None:
        for ended in self._waiting:
            ended.set()

    async def _poll(self) -> None:
        while self._waiting:
            asked = dict(self._waiting)
            # While the database is away, callers wait on; their own read then meets the error, if it lasts.
            with suppress(Exception):
                still_open = await self._still_open(list(set(asked.values())))
                for ended, each in asked.items():
                    if each not in still_open:
                        ended.set()
            await asyncio.sleep(0.02 if len(asked) < 10 else 0.1)

    async def _still_open(self, ids: list[UUID]) -> set[UUID]:
        return await self._database.look_up(lambda session: set(session.scalars(_STILL_OPEN, {"ids": ids})))
