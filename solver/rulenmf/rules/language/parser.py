"""Reads one whole rule: `name: conditions => label [quality=0.9, factor=2]`."""

import json
import re

from rulenmf.errors import InputError, quoted
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.rules.language.grammar import UnknownColumn, parse_queries
from rulenmf.rules.language.lexer import Lexer, RuleError
from rulenmf.rules.language.tree import reads_shares
from rulenmf.rules.language.words import BACKTICKED, QUOTED, as_number, unquote
from rulenmf.rules.rule import ParsedRule
from rulenmf.rules.scope import Scope

_BARE_NAME = r"""(?![^:\n]*?\s(?:#|then\s))[^:"`<>=≤≥≠⇒→{\n]++"""
_NAME = re.compile(rf"\s*+(?:(?P<quoted>{QUOTED}|{BACKTICKED})\s*+|(?P<bare>{_BARE_NAME})):", re.I | re.S)
_IF = re.compile(r"\s*+if(?=[\s(])(?!\s*+[<>=!≤≥≠])", re.I)
_ROWS = re.compile(r"""\s*+rows\s*+(\[(?:[^\[\]{}"]++|"(?:[^"\\]++|\\.)*")*\])""", re.I | re.S)
_ARROW = re.compile(r"\s*+(?:=>|[⇒→]|(?P<then>then))\s*+", re.I)
_CLASS_IS = re.compile(r"[^=<>!\"'#\[]++==?\s*+")
_LABEL = re.compile(rf"(?P<quoted>{QUOTED})|(?:(?!(?<=\s)#|\[\s*+(?:quality|factor)\s*+=).)+")
_NOTES = re.compile(r"\s*+\[([^\]]*+)\]")
_NOTHING_MORE = re.compile(r"\s*+(?:#[^\n]*+\s*+)?")


def parse_rule(text: str, scope: Scope, limits: Limits = DEFAULT_LIMITS) -> ParsedRule:
    """The rule that a text spells, over the scope's columns.

    Raises InputError with the position of the fault. Its code is `rule_syntax`, `unknown_column` or
    `ambiguous_rule` where one of those applies.
    """
    try:
        return _read(text, scope, limits)
    except RuleError as error:
        raise with_position(error, text, scope) from None


def with_position(error: RuleError, text: str, scope: Scope) -> InputError:
    """The fault with its place in the text, and the nearest name for an unknown column."""
    advice = _advice(error.name, scope) if isinstance(error, UnknownColumn) else ""
    before, after = text[: error.position], text[error.position :]
    near = f"{'…' * (len(before) > 30)}{before[-30:]}▸{after[:30]}{'…' * (len(after) > 30)}"
    place = f"See position {error.position + 1}: {quoted(near, 70)}"
    return InputError(f"{error}{advice} {place}", code=error.code)


def _advice(name: str, scope: Scope) -> str:
    parts = [part.strip() for part in re.split(r"[-+*/%]", name)]
    if len(parts) > 1 and all(part in scope or as_number(part) is not None for part in parts):
        return " Rules do no arithmetic. Add the result to the table as a new column."
    return scope.suggestion(name)


def _read(text: str, scope: Scope, limits: Limits) -> ParsedRule:
    prefix = _NAME.match(text)
    if prefix is None:
        return _unnamed(text, 0, scope, limits)
    first_error = None
    if prefix["bare"] and (scope.vocabulary.has_colons or "'" in prefix["bare"]):
        try:  # the colon may be part of a column's name, which wins
            return _unnamed(text, 0, scope, limits)
        except RuleError as error:
            first_error = error
    try:
        rule = _unnamed(text, prefix.end(), scope, limits)
    except RuleError as error:
        spaced = text[prefix.end() : prefix.end() + 1].isspace()
        raise (error if spaced or first_error is None else first_error) from None
    rule.name = prefix["bare"].strip() if prefix["bare"] else unquote(prefix["quoted"])
    return rule


def _unnamed(text: str, start: int, scope: Scope, limits: Limits) -> ParsedRule:
    if rows := _ROWS.match(text, start):
        limits.check("max_rule_length", len(text) - len(rows[1]), "the length in characters")
        return _with_tail(ParsedRule(rows=_row_list(rows)), text, rows.end())
    limits.check("max_rule_length", len(text) - start, "the length in characters")
    if keyword := _IF.match(text, start):
        try:
            return _one_reading(text, keyword.end(), scope, limits)
        except RuleError:
            if not any(name[:2].casefold() == "if" for name in scope.names):
                raise
    return _one_reading(text, start, scope, limits)


def _row_list(match: re.Match[str]) -> list[int | str]:
    try:
        rows: list[int | str] = json.loads(match[1])
    except ValueError:
        rows = [False]
    if not all(type(row) in (int, str) for row in rows):
        raise RuleError('Syntax error: list rows by position or id, as in [0, 1, "P7"].', match.start(1))
    return rows


def _one_reading(text: str, start: int, scope: Scope, limits: Limits) -> ParsedRule:
    """Refuse an ambiguous rule, such as `age > 60` beside the columns `age` and `age > 60`."""

    def reading(lexer: Lexer) -> ParsedRule | RuleError:
        try:
            return _with_tail(ParsedRule(parse_queries(lexer)), text, lexer.tail)
        except RuleError as error:
            return error

    lexer = Lexer(text, start, scope, limits, with_syntax=True)
    result = reading(lexer)
    if lexer.taken:
        other = reading(Lexer(text, start, scope, limits, with_syntax=False))
        if not isinstance(result, ParsedRule):
            result = other if isinstance(other, ParsedRule) else result
        # A column that is named `share(x)` wins over the share of x.
        elif isinstance(other, ParsedRule) and other != result and not any(map(reads_shares, other.queries)):
            name = lexer.taken[0]
            raise RuleError(
                f"{quoted(name.text)} is the name of a column, but it can also be read as a condition. Put "
                "the name of the column that you mean in backticks (`…`).",
                name.start,
                "ambiguous_rule",
            )
    if isinstance(result, RuleError):
        raise result
    return result


def _with_tail(rule: ParsedRule, text: str, at: int) -> ParsedRule:
    if arrow := _ARROW.match(text, at):
        rule.label, at = _label(text, arrow)
    if notes := _NOTES.match(text, at):
        _take_notes(rule, notes)
        at = notes.end()
    if not _NOTHING_MORE.fullmatch(text, at):
        raise RuleError(f"Syntax error: {quoted(text[at:].strip())} is left over after the rule's end.", at)
    return rule


def _label(text: str, arrow: re.Match[str]) -> tuple[str, int]:
    """`THEN class = old` gives the label `old`."""
    at = arrow.end()
    if arrow["then"] and (assignment := _CLASS_IS.match(text, at)):
        at = assignment.end()
    label = _LABEL.match(text, at)
    if label is None:
        raise RuleError(f"Syntax error: a label should follow {quoted(arrow[0].strip())}.", at)
    if label["quoted"]:
        return unquote(label[0]), label.end()
    if arrow["then"] and re.search(r"\selse\b", label[0], re.I):
        raise RuleError("Syntax error: write what follows ELSE as a rule of its own.", at)
    return label[0].strip(), label.end()


def _take_notes(rule: ParsedRule, notes: re.Match[str]) -> None:
    for note in notes[1].split(","):
        key, _, value = (part.strip() for part in note.partition("="))
        if key == "quality" and (quality := as_number(value)) is not None:
            rule.quality = quality
        elif key == "factor" and re.fullmatch("[0-9]{1,9}", value):
            rule.factor = int(value)
        else:
            raise RuleError(
                f"Syntax error: {quoted(note.strip())} must be like quality=0.9 or factor=2.", notes.start(1)
            )
