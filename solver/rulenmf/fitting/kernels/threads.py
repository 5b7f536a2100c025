"""Threads for one fit.

BLAS is held to one thread, and large steps are cut into parts that run on as many threads as BLAS was
allowed. So our own kernels share the cores too, and small problems pay for no thread. The parts depend
only on the problem's size, which makes the result independent of the number of threads.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from rulenmf.core.progress import pulse
from rulenmf.fitting.kernels.compiling import LANES

Result = TypeVar("Result")

PART_WORK = 8_000_000  # multiply-adds, about half a millisecond
MAX_PARTS = 16

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_alone = ContextVar("alone", default=False)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


# BLAS's thread count belongs to the process, so overlapping fits share one limit on it.
_lock, _limit = threading.Lock(), ExitStack()
_holders: list[int] = []  # for each fit under way, the threads that BLAS had before the first


def thread_count() -> int:
    """How many threads one fit may use."""
    return int(min(_holders[:1] or [library.num_threads for library in _blas().lib_controllers], default=1))


@contextmanager
def own_threads() -> Iterator[None]:
    """Inside, BLAS has one thread, and `in_parts` has as many as BLAS had."""
    with _lock:
        _holders.append(allowed := thread_count())
        if len(_holders) == 1:
            _limit.enter_context(_blas().limit(limits=1))
    pool = ThreadPoolExecutor(allowed, "rulenmf")
    token = _pool.set(pool if allowed > 1 and not _alone.get() else None)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown()
        with _lock:
            _holders.pop()
            if not _holders:
                _limit.close()


def on_one_thread(task: Callable[..., Result], *arguments: Any) -> Result:
    """For a task that is one of many running side by side."""
    token = _alone.set(True)
    try:
        with own_threads():
            return task(*arguments)
    finally:
        _alone.reset(token)


def is_small(work: float) -> bool:
    """Whether this many multiply-adds are too few to share among threads."""
    return work < 2 * PART_WORK


def in_parts(task: Callable[[int, int], Result], length: int, work: float, unit: int = LANES) -> list[Result]:
    """`task(start, stop)` over ranges that make up `length`, cut at multiples of `unit`.

    `work` is the whole cost in multiply-adds. Large work first heeds a cancel.
    """
    if is_small(work):
        return [task(0, length)]
    pulse()
    parts = min(MAX_PARTS, 1 << (int(work / PART_WORK).bit_length() - 1))
    step = -(-length // (parts * unit)) * unit
    starts = range(0, length, step)
    pool = _pool.get()
    return list((pool.map if pool else map)(task, starts, [min(start + step, length) for start in starts]))
