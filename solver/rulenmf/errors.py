"""The errors that a user can mend, and helpers for wording them."""

from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Self


class InputError(ValueError):
    """Bad input. The message names the cause and the place; its wording may change in any release.

    Programs can rely on `code`, a snake_case word for the kind of fault, and on `field`, the request's
    field to change (such as `k` or `solver.loss`), which is None when no single field is at fault.
    """

    field: str | None = None
    code = "invalid_input"

    def __init__(self, *args: object, field: str | None = None, code: str | None = None) -> None:
        super().__init__(*args)
        self.field, self.code = field, code or self.code

    @classmethod
    def at(cls, field: str, fault: str, code: str = "invalid_value") -> Self:
        """A fault in one field, whose message opens with the field's name."""
        return cls(f"{field}: {fault}", field=field, code=code)

    def within(self, place: str, field: str | None = None) -> Self:
        """The same fault, with `place` before its message, and under `field` if one is given."""
        return type(self)(f"{place}{self}", field=field or self.field, code=self.code)


class LimitError(InputError):
    """Input past one of the configured limits."""

    code = "limit_exceeded"


def quoted(text: object, width: int = 60) -> str:
    """A user's text for a message: in quotes, with odd characters escaped, and cut if long."""
    whole = str(text)
    return repr(whole if len(whole) <= width else whole[: width - 1] + "…")


def listed(names: Sequence[object], most: int = 8) -> str:
    """`'a', 'b' and 3 more`."""
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def numbered(noun: str, numbers: Collection[object]) -> str:
    """`factor 2`, or `factors 0, 2`."""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """` Did you mean 'x'?` for the nearest known name, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in islice(known, 100_000)}
    near = get_close_matches(name[:200].casefold(), by_folded, n=1)
    return f" Did you mean {quoted(by_folded[near[0]])}?" if near else ""
