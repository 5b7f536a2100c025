"""Checkpoints. A job that is run again takes the same steps, so it can skip those that an earlier run saved.

A step is named by its place, such as `/factorize 1/descent 3`. Its state also holds a fingerprint of its
inputs, so that a release or a processor that takes another route does the step afresh. A step must change
nothing that later work depends on, such as a random generator, unless its state holds that too.
"""

import hashlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import is_dataclass
from functools import cached_property, wraps
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel
from scipy import sparse

from rulenmf.core.journal import Journal
from rulenmf.core.journal import State as State

log = logging.getLogger(__name__)
P = ParamSpec("P")
T = TypeVar("T")

REVISION = 2  # raise it when the states of an earlier release would mean something else
SAMPLED_CELLS = 4_096


class Checkpoint:
    """Base class of a step's checkpoint. This one stores nothing."""

    def restore(self, decode: Callable[[State], T]) -> T | None:
        """What an earlier run saved of this step; None if nothing, or if `decode` raises."""
        return None

    def offer(self, state: Callable[[], State]) -> None:
        """The state so far. Call it in every iteration."""

    def finish(self, state: Callable[[], State]) -> None:
        """The last state. It stands in for all the steps inside this one."""


class _SavedStep(Checkpoint):
    def __init__(self, journal: Journal, name: str, inputs: tuple[Any, ...]) -> None:
        self.journal, self._name, self._inputs = journal, name, inputs
        self._began, self._inner = journal.clock(), Counter[str]()
        self._advanced = True  # false while all that it has is what it restored

    def inner(self, label: str, inputs: tuple[Any, ...]) -> "_SavedStep":
        self._inner[label] += 1
        return _SavedStep(self.journal, f"{self._name}/{label} {self._inner[label]}", inputs)

    def restore(self, decode: Callable[[State], T]) -> T | None:
        state = self.journal.load(self._name)
        if state is None or not np.array_equal(state.get("inputs", ()), self._fingerprint):
            return None
        try:
            restored = decode(state)
        except Exception as error:
            log.warning("checkpoint %s is unusable, so that step starts afresh: %r", self._name, error)
            return None
        self._advanced = False
        return restored

    def offer(self, state: Callable[[], State]) -> None:
        self._advanced = True
        self.journal.offer(self._name, lambda: {**state(), "inputs": self._fingerprint})

    def finish(self, state: Callable[[], State]) -> None:
        if self._advanced:
            seconds = self.journal.clock() - self._began
            self.journal.keep(self._name, lambda: {**state(), "inputs": self._fingerprint}, seconds)

    @cached_property
    def _fingerprint(self) -> NDArray[np.uint8]:
        return np.frombuffer(hashlib.sha256(b"".join(_sampled((REVISION, self._inputs)))).digest(), np.uint8)


def _sampled(value: Any) -> Iterator[bytes]:
    """The place already tells one step from another, so some cells of each array are enough."""
    if isinstance(value, tuple):
        for each in value:
            yield from _sampled(each)
    elif sparse.issparse(value):
        yield from _sampled((value.shape, value.data))
    elif isinstance(value, np.ndarray):
        cells = np.linspace(0, value.size - 1, min(value.size, SAMPLED_CELLS), dtype=np.intp)
        yield repr(value.shape).encode() + value.flat[cells].tobytes()
    elif is_dataclass(value) and not isinstance(value, type):
        yield from _sampled(tuple(getattr(value, name) for name in value.__dataclass_fields__))
    elif isinstance(value, int | float | str | BaseModel):
        yield repr(value).encode()


_UNSAVED = nullcontext(Checkpoint())
_open: ContextVar[_SavedStep | None] = ContextVar("step", default=None)


def saving_to(journal: Journal) -> AbstractContextManager[Checkpoint]:
    """Inside, and on this thread, steps are saved to this journal and restored from it."""
    return _entered(_SavedStep(journal, "", ()))


def step(label: str, *inputs: Any) -> AbstractContextManager[Checkpoint]:
    """The arrays, numbers and options among `inputs` make its fingerprint. They must not change inside."""
    outer = _open.get()
    return _UNSAVED if outer is None else _entered(outer.inner(label, inputs))


@contextmanager
def _entered(this: _SavedStep) -> Iterator[Checkpoint]:
    token = _open.set(this)
    try:
        yield this
    finally:
        _open.reset(token)


class Codec(NamedTuple, Generic[T]):
    """How a value is held as plain arrays."""

    encode: Callable[[T], State]
    decode: Callable[[State], T]


ARRAY: Codec[NDArray[Any]] = Codec(lambda array: {"array": array}, lambda state: state["array"])


def fields(kind: Any) -> Codec[Any]:
    """For a named tuple of arrays."""
    return Codec(kind._asdict, lambda state: kind(*map(state.__getitem__, kind._fields)))


def checkpointed(codec: Codec[T]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Makes each call of a function a step."""

    def decorate(work: Callable[P, T]) -> Callable[P, T]:
        @wraps(work)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            with step(work.__name__, args, tuple(kwargs.values())) as this:
                if (earlier := this.restore(codec.decode)) is not None:
                    return earlier
                value = work(*args, **kwargs)
                this.finish(lambda: codec.encode(value))
                return value

        return call

    return decorate


def shaped(state: State, key: str, like: NDArray[Any]) -> NDArray[Any]:
    """That array of a state. Raises unless it is laid out as `like` is, since kernels check no bounds."""
    array = state[key]
    if (array.shape, array.dtype) != (like.shape, like.dtype) or not array.flags.c_contiguous:
        raise ValueError(f"{key} is {array.dtype} {array.shape}, not {like.dtype} {like.shape}")
    return array
