"""How far a piece of work has come. Imports nothing heavy."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias


class Progress(NamedTuple):
    stage: str
    iteration: int = 0
    objective: float | None = None


# May raise, which cancels the work.
OnProgress: TypeAlias = Callable[[Progress], None]
