"""How far a piece of work has come. Imports nothing heavy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias


class Progress(NamedTuple):
    """`objective` is in the units of X, and is None outside the job's own fit."""

    stage: str
    iteration: int = 0
    objective: float | None = None


# May raise, which cancels the work.
OnProgress: TypeAlias = Callable[[Progress], None]
Check: TypeAlias = Callable[[], None]  # called often; raises to cancel


def checker(stage: str, on_progress: OnProgress | None) -> Check:
    """Reports that the stage is still going on."""
    return lambda: on_progress(Progress(stage)) if on_progress else None


def in_stage(stage: str, on_progress: OnProgress | None) -> OnProgress | None:
    """Report a side fit under its own name, so that its objective is not taken for the job's."""
    if on_progress is None:
        return None
    return lambda progress: on_progress(progress._replace(stage=stage, objective=None))


_repeat: ContextVar[Callable[[], None] | None] = ContextVar("repeat", default=None)


@contextmanager
def pulsing(on_progress: OnProgress | None) -> Iterator[OnProgress | None]:
    """Report through what this gives. Inside, and on this thread, `pulse` then repeats the last report."""
    if on_progress is None:
        yield None
        return
    last = Progress("preparing")

    def report(progress: Progress) -> None:
        nonlocal last
        on_progress(last := progress)

    token = _repeat.set(lambda: on_progress(last))
    try:
        yield report
    finally:
        _repeat.reset(token)


def pulse() -> None:
    """For long work that has no callback of its own. May raise, which cancels the work."""
    if repeat := _repeat.get():
        repeat()
