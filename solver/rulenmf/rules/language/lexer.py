"""Cuts a rule into tokens. Where a bare name ends depends on the table, so Lark's own lexers cannot."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.rules.language.tree import TRUE, Compare, Node
from rulenmf.rules.language.words import PIECE, unquote
from rulenmf.rules.scope import Scope

_COMPARISON_NEXT = re.compile(r"\s*+(?:[<>≤≥≠]|!=|=(?!>))")
_SET_ITEM_ENDS = re.compile(r"\s*+[,\]}]")
# Nearly every condition of a long rule is like this one. Read as one token, it takes a third of the time.
_THRESHOLD = re.compile(r"([A-Za-z_]\w*+) ([<>]=?) (-?\d{1,20}+(?:\.\d++)?)(?= (?:and|or) |\)|\Z)", re.A)
_BEFORE_OPERAND = {None, "_AND", "_OR", "_NOT", "_BOTH", "_OPEN", "COMPARE"}


class RuleError(InputError):
    """A fault at one character of a rule, counted from 0. Unless `code` says otherwise, one of syntax."""

    def __init__(self, message: str, position: int, code: str = "rule_syntax") -> None:
        super().__init__(message, code=code)
        self.position = position


class Lexeme(NamedTuple):
    """One token, with its position in the rule and the columns that it may name."""

    kind: str  # a terminal of the grammar
    text: str  # without its quotes
    start: int
    scope: Scope
    node: Node = TRUE  # of a READY token: a condition that an importer has read itself


class Lexer:
    """The tokens of `text` from `start` up to its label or notes, which begin at `tail`.

    With `with_syntax`, a column's name is taken whole even with signs or keywords in it; see `taken`.
    """

    def __init__(self, text: str, start: int, scope: Scope, limits: Limits, *, with_syntax: bool) -> None:
        self.text, self.start, self.scope, self.limits = text, start, scope, limits
        self.with_syntax = with_syntax and bool(scope.vocabulary.with_syntax)
        self.taken: list[Lexeme] = []
        self.tail = len(text)

    def __iter__(self) -> Iterator[Lexeme]:
        """Words in a row are one token, as in `mean radius`."""
        first = last = None
        for kind, start, end in self._pieces():
            if kind == "WORD":
                first, last = start if first is None else first, end
                continue
            if first is not None:
                yield Lexeme("WORD", self.text[first:last], first, self.scope)
                first = None
            text = self.text[start:end]
            if kind == "READY":
                column, op, number = text.split()
                yield Lexeme(kind, text, start, self.scope, Compare(column, op, float(number)))
            elif kind == "WHOLE_NAME":
                self.taken.append(Lexeme("NAME", text, start, self.scope))
                yield self.taken[-1]
            else:
                yield Lexeme(kind, unquote(text) if kind in ("TEXT", "NAME") else text, start, self.scope)

    def _pieces(self) -> Iterator[tuple[str, int, int]]:
        at, depth, previous, name_at = self.start, 0, None, self.scope.vocabulary.name_at
        while match := PIECE.match(self.text, at):
            kind = str(match.lastgroup)
            start, at = match.span(kind)
            expects_operand = previous in _BEFORE_OPERAND
            if self.with_syntax and expects_operand and (name := name_at(self.text, start)):
                kind, at = "WHOLE_NAME", start + len(name)
            elif kind == "WORD" and expects_operand and previous != "COMPARE":
                threshold = _THRESHOLD.match(self.text, start)
                if threshold and threshold[1] in self.scope.main.numeric_columns:
                    kind, at = "READY", threshold.end()
            elif kind in ("_AND", "_OR", "_NOT", "THEN") and self._is_word(start, at, previous):
                kind = "WORD"
            elif kind == "COMMENT":
                continue
            elif kind in ("THEN", "NOTES"):
                self.tail = start
                break
            elif kind == "STRAY":
                fault = "is never closed" if match[kind] in "\"'`“„‘" else "is not allowed here"
                raise RuleError(f"Syntax error: {quoted(match[kind])} {fault}.", start)
            elif kind in ("_OPEN", "_CLOSE"):
                depth += 1 if kind == "_OPEN" else -1
                self.limits.check("max_rule_depth", depth, "the nesting")
            yield kind, start, at
            previous = kind
        yield "$END", self.tail, self.tail

    def _is_word(self, start: int, end: int, previous: str | None) -> bool:
        """Whether a keyword can only be a name or a value here, as in `state == OR` and `not > 2`."""
        return self.text[start].isalpha() and bool(
            (previous == "COMPARE" and self.text[start:end].casefold() != "not")
            or (previous in _BEFORE_OPERAND and _COMPARISON_NEXT.match(self.text, end))
            or _SET_ITEM_ENDS.match(self.text, end)
        )
