"""Progress reports of the many small fits that one job makes."""

from collections.abc import Callable
from typing import TypeAlias

from rulenmf.core.progress import OnProgress, Progress

Check: TypeAlias = Callable[[], None]  # called often; raises to cancel


def checker(stage: str, on_progress: OnProgress | None) -> Check:
    """Reports that the stage is still going on."""
    return lambda: on_progress(Progress(stage)) if on_progress else None
