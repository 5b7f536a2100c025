"""Long polls. However many are open, they hold no thread and share one query."""

import asyncio
from contextlib import suppress
from functools import partial
from uuid import UUID

from rulenmf_store import jobs
from rulenmf_store.database import Database

MAX_WAIT_SECONDS = 600


class LongPolls:
    """The open long polls. One repeated query serves all; unlike LISTEN, it works through a pooler."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: dict[asyncio.Event, UUID] = {}
        self._poller: asyncio.Task[None] | None = None

    async def until_ended(self, job_or_study: UUID, seconds: float) -> None:
        """Returns when it has ended or is deleted, or after `seconds`; the caller reads which."""
        ended = asyncio.Event()
        self._waiting[ended] = job_or_study
        if self._poller is None or self._poller.done():
            self._poller = asyncio.create_task(self._poll())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), min(seconds, MAX_WAIT_SECONDS))
        finally:
            del self._waiting[ended]

    def release_all(self) -> None:
        """End every open poll now, so that a shutdown need not wait for them."""
        for ended in self._waiting:
            ended.set()

    async def _poll(self) -> None:
        while self._waiting:
            asked = dict(self._waiting)
            # While the database is away, callers wait on; their own read then meets the error, if it lasts.
            with suppress(Exception):
                still_open = await self._database.look_up(partial(jobs.still_open, ids=list(asked.values())))
                for ended, each in asked.items():
                    if each not in still_open:
                        ended.set()
            await asyncio.sleep(0.02 if len(asked) < 10 else 0.1)
