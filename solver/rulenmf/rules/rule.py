"""One rule, read and checked but not yet applied."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from rulenmf.errors import InputError, LimitError
from rulenmf.rules.language.tree import Node


@dataclass
class Rule:
    queries: tuple[Node, ...] = ()  # one expression, or a redescription's several
    rows: Sequence[int | str] | None = None  # instead of queries
    name: str | None = None
    label: str | None = None
    quality: float | None = None
    factor: int | None = None
    line: int | None = None  # in the file that it came from
    count: float | None = None  # of rows, as that file states it


@contextmanager
def at_place(place: str) -> Iterator[None]:
    """Begin the message of any refusal with where it happened."""
    try:
        yield
    except InputError as error:
        kind = LimitError if isinstance(error, LimitError) else InputError
        raise kind(f"{place}: {error}") from None
    except RecursionError:  # only where the limit on nesting is set above what Python allows
        raise LimitError(f"{place}: It is nested too deeply.") from None
