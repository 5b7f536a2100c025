"""Saved states of long work, so that a job that is run again goes on from where it was."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

State: TypeAlias = Mapping[str, NDArray[Any]]  # plain arrays, so that another release can read them


class Checkpoints(Protocol):
    """Where one job's states are kept."""

    def load(self, name: str) -> State | None:
        """What an earlier run of the job last saved under this name."""

    def offer(self, name: str, state: Callable[[], State]) -> None:
        """Save the state if a save is due. Cheap otherwise, so it can be called in every iteration."""


_current: ContextVar[Checkpoints | None] = ContextVar("checkpoints", default=None)


@contextmanager
def saving_to(checkpoints: Checkpoints | None) -> Iterator[None]:
    """Inside, and on this thread, `load` and `offer` use these checkpoints."""
    token = _current.set(checkpoints)
    try:
        yield
    finally:
        _current.reset(token)


def load(name: str) -> State | None:
    """None if nothing was saved, or no checkpoints are kept."""
    checkpoints = _current.get()
    return None if checkpoints is None else checkpoints.load(name)


def offer(name: str, state: Callable[[], State]) -> None:
    """Does nothing if no checkpoints are kept."""
    if (checkpoints := _current.get()) is not None:
        checkpoints.offer(name, state)


def current() -> Checkpoints | None:
    """Those that `saving_to` gave this thread."""
    return _current.get()
