"""Where the work on blocks of rows runs. Each task depends only on its arguments, so any may be run again."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeAlias, TypeVar

from rulenmf.fitting.kernels.threads import on_one_thread, thread_count

T = TypeVar("T")
# Takes the number of tasks that are done. It is called often, and may raise to cancel the rest.
OnDone: TypeAlias = Callable[[int], None]
# Takes a function of one block, and gives its value for each block in order.
OverBlocks: TypeAlias = Callable[[Callable[[Any], Any], OnDone], Iterator[Any]]

REPORT_SECONDS = 0.1


class Executor(Protocol):
    """Results always come in the order of the tasks, so their sum is the same wherever they ran."""

    def run(self, tasks: Sequence[Callable[[], T]], on_done: OnDone) -> Iterator[T]:
        """The result of each task."""

    def hold(self, makers: Sequence[Callable[[], Any]]) -> OverBlocks:
        """For blocks that are needed many times. They are kept where there is room, and else made again."""


class Threads:
    """This machine: at most `at_once` tasks run together, and the blocks that are kept fill `room` bytes."""

    def __init__(self, at_once: int, room: int) -> None:
        self._at_once, self._room = max(1, min(at_once, thread_count())), room

    def run(self, tasks: Sequence[Callable[[], T]], on_done: OnDone) -> Iterator[T]:
        pool, waiting = ThreadPoolExecutor(self._at_once, "block"), iter(tasks)
        started: deque[Future[T]] = deque()
        try:
            for done in range(len(tasks)):
                more = islice(waiting, self._at_once + 1 - len(started))
                started.extend(pool.submit(on_one_thread, task) for task in more)
                on_done(done)
                while wait([started[0]], REPORT_SECONDS).not_done:
                    on_done(done)
                yield started.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def hold(self, makers: Sequence[Callable[[], Any]]) -> OverBlocks:
        kept: dict[int, Any] = {}

        def visit(task: Callable[[Any], T], at: int) -> T:
            block = kept[at] if at in kept else makers[at]()
            if sum(each.nbytes for each in [block, *kept.values()]) <= self._room:
                kept[at] = block
            return task(block)

        return lambda task, on_done: self.run(
            [partial(visit, task, at) for at in range(len(makers))], on_done
        )
