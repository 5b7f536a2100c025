"""Blocks on a `dask.distributed` cluster. Dask places the tasks, and runs them again if a worker dies."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from threading import Thread
from typing import Any, Self

from distributed import Client

from rulenmf import __version__
from rulenmf.fitting.blocks.executors import REPORT_SECONDS, Executor, OnDone, OverBlocks, T
from rulenmf.fitting.kernels.threads import on_one_thread

CONNECT_SECONDS = 10


def _call(version: str, task: Callable[..., T], *block: Any) -> T:
    if version != __version__:
        raise RuntimeError(f"a Dask worker has rulenmf {__version__}, and the service has {version}")
    return on_one_thread(task, *block)


def _make_and_visit(make: Callable[[], Any], task: Callable[[Any], T]) -> T:
    return task(make())


def _in_background(call: Callable[[], T]) -> Future[T]:
    """On a daemon thread, since a call that waits for a closed client may never return."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, name="dask result", daemon=True).start()
    return outcome


class Cluster:
    """An `Executor`, for use in a `with` block. It connects on first use, under Dask's own TLS settings.

    If the cluster fails, the rest of the work goes to `fallback`, and `failure` says why. A fault in the data
    then shows again there, under its own message.
    """

    def __init__(self, address: str, fallback: Executor) -> None:
        self._address, self._fallback = address, fallback
        self._client: Any = None
        self.failure: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.close(timeout=1)  # the scheduler then drops the job's tasks and blocks

    def run(self, tasks: Sequence[Callable[[], T]], on_done: OnDone) -> Iterator[T]:
        return self._results(self._submit(tasks), tasks, on_done)

    def hold(self, makers: Sequence[Callable[[], Any]]) -> OverBlocks:
        blocks, locally = self._submit(makers), self._fallback.hold(makers)

        def over_blocks(task: Callable[[Any], T], on_done: OnDone) -> Iterator[T]:
            if self.failure:
                return locally(task, on_done)
            again = [partial(_make_and_visit, make, task) for make in makers]
            return self._results(self._submit([task] * len(blocks), blocks), again, on_done)

        return over_blocks

    def _submit(self, *arguments: Sequence[Any]) -> list[Any]:
        """A future for each call; none once the cluster has failed."""
        try:
            if self.failure is None:
                self._client = self._client or Client(
                    self._address, timeout=CONNECT_SECONDS, set_as_default=False, name="rulenmf"
                )
                return list(
                    self._client.map(partial(_call, __version__), *arguments, key="block", pure=False)
                )
        except Exception as error:
            self._give_up(error)
        return []

    def _results(self, futures: list[Any], tasks: Sequence[Callable[[], T]], on_done: OnDone) -> Iterator[T]:
        done = 0
        while done < len(futures) and self.failure is None:
            on_done(done)
            # Dask's own `result(timeout)` drops a transfer under way, so a large result would never arrive.
            arriving = _in_background(futures[done].result)
            while wait([arriving], REPORT_SECONDS).not_done and self._client.status == "running":
                on_done(done)
            try:
                result = arriving.result(timeout=CONNECT_SECONDS)
            except Exception as error:
                self._give_up(error)
            else:
                futures[done].release()
                done += 1
                yield result
        yield from self._fallback.run(tasks[done:], lambda more: on_done(done + more))

    def _give_up(self, error: BaseException) -> None:
        self.failure = f"{type(error).__name__}: {error}"
        self.__exit__()
