"""Fair turns at the API's threads, so that one user's work does not hold up another's."""

from asyncio import Semaphore
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar
from weakref import WeakValueDictionary

from anyio import CapacityLimiter, to_thread

T = TypeVar("T")

# Set when a request is authenticated.
current_user: ContextVar[str] = ContextVar("current_user", default="")


class FairQueue:
    """Runs blocking work in `slots` threads, first come, first served.

    Only `per_user` pieces of a user's work are in the queue or running at a time. The rest wait outside, and
    so come after whatever other users have asked for meanwhile.
    """

    def __init__(self, slots: int, per_user: int) -> None:
        self._threads, self._per_user = CapacityLimiter(slots), per_user
        self._places: WeakValueDictionary[str, Semaphore] = WeakValueDictionary()

    async def run(self, work: Callable[[], T]) -> T:
        """Wait for the current user's turn, and give the work's result."""
        places = self._places.setdefault(current_user.get(), Semaphore(self._per_user))
        async with places:
            return await to_thread.run_sync(work, limiter=self._threads)
