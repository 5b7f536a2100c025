"""Other tools' expressions. They quote nothing, so the table must tell where a name or a value ends."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, takewhile
from typing import ClassVar

from rulenmf.errors import InputError, quoted
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language import conditions
from rulenmf.rules.language.grammar import UnknownColumn, parse_queries
from rulenmf.rules.language.lexer import Lexeme, RuleError
from rulenmf.rules.language.parser import with_position
from rulenmf.rules.language.tree import Node

NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"

_MAX_NAME_LENGTH = 400  # characters in a name or a value
_SPACE = re.compile(r"\s*+")
_JOINTS = {"_AND", "_OR", "_CLOSE"}


class Infix(ABC):
    """Reads one expression from `at`. A dialect gives its signs and reads its own conditions."""

    SIGNS: ClassVar[re.Pattern[str]]  # a group for each of _AND, _OR, _NOT, _OPEN and _CLOSE that it has
    NAME_END: ClassVar[re.Pattern[str]]
    VALUE_END: ClassVar[re.Pattern[str]]

    def __init__(self, text: str, file: RuleFile, at: int = 0) -> None:
        self.text, self.at, self.scope, self.limits = text, at, file.scope, file.limits

    @abstractmethod
    def condition(self) -> Node:
        """Read one condition, and move past it."""

    def is_column(self, name: str) -> bool:
        """Whether this dialect can read a column of that name."""
        return name in self.scope

    def read(self, *, whole: bool = True) -> Node:
        """The expression. Unless `whole`, it may end before the text does; `at` is then where."""
        start = self.at
        try:
            (node,) = parse_queries(self._lexemes())
            if whole and self.at < len(self.text):
                raise self.syntax_error("the end of the rule")
        except RuleError as error:
            error.position -= start
            raise with_position(error, self.text[start:], self.scope) from None
        return node

    def take(self, pattern: str) -> re.Match[str] | None:
        """Move past this, if it is next."""
        if match := re.compile(pattern).match(self.text, self.at):
            self.at = match.end()
        return match

    def expect(self, pattern: str, what: str) -> re.Match[str]:
        """Move past this pattern, or raise a RuleError that says `what` was expected."""
        if match := self.take(pattern):
            return match
        raise self.syntax_error(what)

    def syntax_error(self, what: str) -> RuleError:
        """The error for finding something other than `what` at the current place."""
        rest = self.text[self.at : self.at + 100].strip()
        found = quoted(rest, 30) if rest else "the end"
        return RuleError(f"Syntax error: expected {what}, not {found}.", self.at)

    def at_column(self) -> bool:
        """Whether a column's name comes next. The place does not move."""
        return self.is_column(self._name()[0])

    def column(self) -> str:
        """Read a column's name and move past it, or raise UnknownColumn."""
        start = self.at
        name, self.at = self._name()
        if not self.is_column(name):
            raise UnknownColumn(Lexeme("WORD", name, start, self.scope))
        return name

    def value(self, column: str, end: re.Pattern[str] | None = None) -> str:
        """Read a value up to `end` (by default VALUE_END), preferring one that the column holds."""
        most = _MAX_NAME_LENGTH if self.scope.is_text(column) else 0
        value, self.at = self._longest(end or self.VALUE_END, partial(self.scope.holds, column), most)
        return value

    def values(self, column: str) -> Node:
        """After an opening brace: `a,b}`."""
        found = [self.value(column, re.compile("[,}]"))]
        while self.expect(r"\s*+([,}])", "a comma or '}'")[1] == ",":
            found.append(self.value(column, re.compile("[,}]")))
        return conditions.among(self.scope, column, [(value, True) for value in found])

    def _name(self) -> tuple[str, int]:
        return self._longest(self.NAME_END, self.is_column, self.scope.vocabulary.longest)

    def _longest(self, end: re.Pattern[str], known: Callable[[str], bool], most: int) -> tuple[str, int]:
        """The longest known text of at `most` characters that `end` follows, or else the shortest text."""
        reach = self.text[self.at : self.at + _MAX_NAME_LENGTH]
        ends = chain((match.start() for match in end.finditer(reach) if match.start()), [len(reach)])
        size = next(ends)
        for longer in takewhile(lambda at: 0 < len(reach[:at].strip()) <= most, ends):
            size = longer if known(reach[:longer].strip()) else size
        return reach[:size].strip(), self.at + size

    def _lexemes(self) -> Iterator[Lexeme]:
        first, depth, after_operand = self.at, 0, False
        while True:
            start = self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
            self.limits.check("max_rule_length", start - first, "the length in characters")
            sign = self.SIGNS.match(self.text, start)
            kind = str(sign.lastgroup) if sign else "READY"
            if start == len(self.text) or (
                after_operand and (kind not in _JOINTS or (kind, depth) == ("_CLOSE", 0))
            ):
                yield Lexeme("$END", "", start, self.scope)
                return
            if sign and (after_operand or not self.at_column()):
                self.at = sign.end()
                depth += {"_OPEN": 1, "_CLOSE": -1}.get(kind, 0)
                self.limits.check("max_rule_depth", depth, "the nesting")
                yield Lexeme(kind, sign[0], start, self.scope)
                after_operand = kind == "_CLOSE"
            else:
                yield Lexeme("READY", "", start, self.scope, self._placed_condition())
                after_operand = True

    def _placed_condition(self) -> Node:
        start = self.at
        try:
            return self.condition()
        except RuleError:
            raise
        except InputError as error:
            raise RuleError(str(error), start, error.code) from None
