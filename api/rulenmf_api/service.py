"""What every route works with: the service's parts, and who is calling."""

from collections.abc import Callable
from typing import Annotated, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, Request
from sqlalchemy.orm import Session

from rulenmf_api.waiting import Waiter
from rulenmf_store.database import Database
from rulenmf_store.settings import Settings
from rulenmf_store.sweeper import Sweeper

T = TypeVar("T")


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.url("database"))
        self.sweeper = Sweeper(settings, self.database)
        self.waiter = Waiter(self.database)
        self._heavy = CapacityLimiter(6)

    async def query(self, work: Callable[[Session], T]) -> T:
        """Brief work, in one transaction."""
        return await to_thread.run_sync(self._transact, work)

    async def heavy(self, work: Callable[[], T]) -> T:
        """Work on whole tables. A few at a time, to bound memory and leave connections for the rest."""
        return await to_thread.run_sync(work, limiter=self._heavy)

    async def heavy_query(self, work: Callable[[Session], T]) -> T:
        return await self.heavy(lambda: self._transact(work))

    def _transact(self, work: Callable[[Session], T]) -> T:
        with self.database.transaction() as session:
            return work(session)


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


async def _user(request: Request) -> str:
    user: str = request.state.user
    return user


TheService = Annotated[Service, Depends(_service)]
Caller = Annotated[str, Depends(_user)]
