"""What every reader takes and gives."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property

from rulenmf.limits import Limits
from rulenmf.rules.rule import ParsedRule, at_place
from rulenmf.rules.ruleset import check_size, place_of
from rulenmf.rules.scope import Scope
from rulenmf.tables.unpacking.encoding import decode_text

# What comes along when rules are copied from a terminal or from Markdown.
_DECORATION = re.compile(r"\x1b\[[0-9;]*+m|^```\w*+ *+$", re.M)


@dataclass
class RuleFile:
    """A rule file, and what a reader has found in it so far."""

    data: bytes
    scope: Scope
    limits: Limits
    rules: list[ParsedRule] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    first_match: bool = False  # its counts are those of a decision list, whose last rule is the default
    rounds: bool = False  # the tool rounds its thresholds by default
    n_rows: float | None = None  # that the tool saw

    @cached_property
    def text(self) -> str:
        """The file decoded, with plain line ends and no colour codes or Markdown fences."""
        return _DECORATION.sub("", re.sub(r"\r\n?", "\n", decode_text(self.data)))

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line that is not blank, without spaces at its ends, and its number."""
        for number, line in enumerate(self.text.split("\n"), 1):
            if line := line.strip():
                yield number, line

    def at_line(self, number: int | None, ahead: int = 1) -> AbstractContextManager[None]:
        """Prefix errors with the rule being read: the next one, or with `ahead=0` the last one added."""
        return at_place(place_of(len(self.rules) + ahead, None, number))

    def add(self, rule: ParsedRule, line: int | None) -> None:
        """Keep a rule found at this line. Raises LimitError past the limit on rules."""
        check_size(len(self.rules) + 1, self.scope, self.limits)
        rule.line = line
        self.rules.append(rule)
