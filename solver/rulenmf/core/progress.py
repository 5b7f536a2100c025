"""How far a piece of work has come. Imports nothing heavy."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias


class Progress(NamedTuple):
    """`objective` is in the units of X, and is None outside the job's own fit."""

    stage: str
    iteration: int = 0
    objective: float | None = None


# May raise, which cancels the work.
OnProgress: TypeAlias = Callable[[Progress], None]


def in_stage(stage: str, on_progress: OnProgress | None) -> OnProgress | None:
    """Report a side fit under its own name, so that its objective is not taken for the job's."""
    if on_progress is None:
        return None
    return lambda progress: on_progress(progress._replace(stage=stage, objective=None))
