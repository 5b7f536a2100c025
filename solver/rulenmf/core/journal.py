"""When a job's states are saved: seldom enough that a short job pays nothing, and a long one little."""

import time
from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

State: TypeAlias = Mapping[str, NDArray[Any]]  # plain arrays, so that another release can read them

SHARE = 0.05  # of the run time, the most that saving takes
BYTES_PER_SECOND = 100e6  # what a save is expected to cost; what it did cost is counted afterwards
MIN_SECONDS = 0.02  # finished work that took less is simply done again
WORTH_BYTES_PER_SECOND = 20e6  # and so is work that made its result faster than this
MAX_WAITING_BYTES = 32 * 2**20

_LOOPS, _FINISHED = (
    "/loops",
    "/finished",
)  # two clocks, so that a loop's frequent offers starve no finished work


class CheckpointStore(Protocol):
    """Where states outlast the process. No call raises."""

    @property
    def names(self) -> Collection[str]:
        """Of the states that it holds."""

    def read(self, name: str) -> State | None:
        """None if it is missing or damaged."""

    def write(self, states: Mapping[str, State], obsolete: Collection[str]) -> bool:
        """Store these and drop those, all or none. The arrays may be changed once this returns."""


class Journal:
    """The checkpoints of one run of a job. A state is saved every `seconds`, if `SHARE` allows."""

    def __init__(
        self, store: CheckpointStore, seconds: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._store, self._seconds, self.clock = store, seconds, clock
        self._started, self._spent = clock(), 0.0
        self._due: dict[str, float] = {}  # by clock
        self._waiting: dict[str, State] = {}  # finished work, for the next save
        self._waiting_bytes = 0

    def load(self, name: str) -> State | None:
        """What an earlier run of the job last saved under this name."""
        return self._store.read(name) if name in self._store.names else None

    def offer(self, name: str, state: Callable[[], State]) -> None:
        """Save the state if a save is due. Cheap otherwise, so it can be called in every iteration."""
        if self._is_due(_LOOPS):
            self._save(_LOOPS, {name: state()})

    def keep(self, name: str, state: Callable[[], State], seconds: float) -> None:
        """Note work that is finished, and took so long. It replaces all that is named `name/...`."""
        begun = any(f"{each}/".startswith(f"{name}/") for each in self._store.names)
        if seconds < MIN_SECONDS and not begun:
            return
        size = _size(finished := state())
        if size > seconds * WORTH_BYTES_PER_SECOND and not begun:
            return
        others = {each: held for each, held in self._waiting.items() if not each.startswith(f"{name}/")}
        total = size + sum(map(_size, others.values()))
        if total <= MAX_WAITING_BYTES:
            self._waiting = others | {name: {key: array.copy("K") for key, array in finished.items()}}
            self._waiting_bytes = total
            self.save_finished()
        elif self.clock() >= self._started + self._seconds:
            self._save(_FINISHED, {name: finished})

    def save_finished(self) -> None:
        """If a save is due. Call it often: the stage that follows finished work may offer nothing."""
        if self._waiting and self._is_due(_FINISHED):
            self._save(_FINISHED, {})

    def _is_due(self, clock: str) -> bool:
        return self.clock() >= self._due.get(clock, self._started + self._seconds)

    def _save(self, clock: str, new: dict[str, State]) -> None:
        began, size = self.clock(), self._waiting_bytes + sum(map(_size, new.values()))
        affordable_at = self._started + (self._spent + size / BYTES_PER_SECOND) / SHARE
        if began < affordable_at:
            self._due[clock] = affordable_at
            return
        finished = tuple(f"{name}/" for name in (*self._waiting, *(new if clock == _FINISHED else ())))
        obsolete = {name for name in (*self._store.names, *self._waiting) if name.startswith(finished)}
        states = {name: state for name, state in (self._waiting | new).items() if name not in obsolete}
        if self._store.write(states, obsolete):
            self._waiting, self._waiting_bytes = {}, 0
        ended = self.clock()
        self._spent += ended - began
        self._due[clock] = self._due[_FINISHED] = ended + self._seconds


def _size(state: State) -> int:
    return sum(array.nbytes for array in state.values())
