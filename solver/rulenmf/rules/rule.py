"""One rule, read and checked but not yet applied."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from rulenmf.errors import InputError, LimitError
from rulenmf.rules.language.tree import Node


@dataclass
class ParsedRule:
    """Conditions or listed rows, with whatever else the user or the file said about the rule."""

    queries: tuple[Node, ...] = ()  # one expression, or a redescription's several
    rows: Sequence[int | str] | None = None  # instead of queries
    name: str | None = None
    label: str | None = None
    quality: float | None = None
    factor: int | None = None
    origin: str | None = None  # the fingerprint of the rows that it was learned from
    line: int | None = None  # in the file that it came from
    count: float | None = None  # of rows, as that file states it


@contextmanager
def at_place(place: str, field: str = "rules") -> Iterator[None]:
    """Begin the message of any InputError with `place`, and file it under the request's `field`."""
    try:
        yield
    except InputError as error:
        raise error.within(f"{place}: ", field) from None
    except RecursionError:  # only where the limit on nesting is set above what Python allows
        raise LimitError(f"{place}: It has too many brackets inside each other.", field=field) from None
