"""What every route works with: the service's parts, and who is calling."""

from collections.abc import Callable
from typing import Annotated, Concatenate, ParamSpec, TypeVar

from anyio import to_thread
from fastapi import Depends, Request

from rulenmf_api.turns import FairQueue
from rulenmf_api.waiting import LongPolls
from rulenmf_store.database import Database
from rulenmf_store.models import Session
from rulenmf_store.settings import Settings
from rulenmf_store.sweeper import Sweeper

T = TypeVar("T")
P = ParamSpec("P")


class Service:
    """The parts of one API process. Blocking work goes through its methods, which run it in threads."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.url("database"))
        self.sweeper = Sweeper(settings, self.database)
        self.waiter = LongPolls(self.database)
        # Few at a time, to bound memory and to leave database connections for brief work.
        self._heavy, self._intake = FairQueue(slots=5, per_user=2), FairQueue(slots=5, per_user=2)

    async def query(self, work: Callable[Concatenate[Session, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Brief work, in one transaction. It gets the session, and then the arguments."""
        return await to_thread.run_sync(self._transact, lambda session: work(session, *args, **kwargs))

    async def heavy(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Work on whole tables or results, such as an export or a dry run. Users take turns."""
        return await self._heavy.run(lambda: work(*args, **kwargs))

    async def intake(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """A submit or an upload. These have a queue of their own, so they never wait for `heavy` work."""
        return await self._intake.run(lambda: work(*args, **kwargs))

    async def heavy_query(self, work: Callable[[Session], T]) -> T:
        """Work on whole tables, in one transaction."""
        return await self.heavy(self._transact, work)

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
