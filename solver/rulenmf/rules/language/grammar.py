"""The grammar of expressions, and what each of its forms means."""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedToken, v_args

from rulenmf.errors import InputError, quoted
from rulenmf.rules.language import conditions
from rulenmf.rules.language.lexer import Lexeme, RuleError
from rulenmf.rules.language.tree import (
    FALSE,
    MIRRORED,
    TRUE,
    Missing,
    Node,
    NotTrue,
    all_of,
    any_of,
    negation,
)
from rulenmf.rules.language.words import as_boolean, as_number

_GRAMMAR = """
queries: any (_BOTH any)*
?any: all (_OR all)*
?all: term (_AND term)*
?term: _NOT term -> negated
     | atom
     | atom TRUTH -> truth
?atom: _OPEN any _CLOSE
     | READY -> ready
     | operand -> alone
     | operand (COMPARE operand)+ -> chain
     | operand MISSING -> missing
     | operand IN values -> among
     | operand IN _OPEN values _CLOSE -> among
     | operand COMPARE listed -> among
     | operand _BETWEEN _OPEN operand _COMMA operand _CLOSE -> between
?values: listed | _OPEN _items _CLOSE -> listed
listed: _OPEN_SET _items? _CLOSE_SET
_items: operand _COMMA? | operand (_COMMA operand)+ _COMMA?
?operand: WORD | NAME | TEXT | _SHARE _OPEN (WORD | NAME) _CLOSE -> share
%declare READY WORD NAME TEXT COMPARE IN MISSING TRUTH
%declare _AND _OR _NOT _BOTH _BETWEEN _SHARE _OPEN _CLOSE _OPEN_SET _CLOSE_SET _COMMA
"""
_SPELLINGS = {"=": "==", "≤": "<=", "≥": ">=", "≠": "!=", "<>": "!="}
_CONSTANTS: dict[str, Node] = {"true": TRUE, "false": FALSE}


class UnknownColumn(RuleError):
    """An unknown column name. The slow search for a suggestion waits until no reading works."""

    def __init__(self, name: Lexeme) -> None:
        super().__init__(f"There is no column {quoted(name.text)}.", name.start, "unknown_column")
        self.name = name.text


def parse_queries(lexemes: Iterable[Lexeme]) -> tuple[Node, ...]:
    """One tree, or one for each query of a redescription."""
    parser = _parser().parse_interactive()
    previous = queries = None
    for lexeme in lexemes:
        token = Token(lexeme.kind, lexeme.text)
        token.value = lexeme
        try:
            queries = parser.feed_token(token)
        except UnexpectedToken as error:
            raise RuleError(_syntax_message(lexeme, previous, error.expected), lexeme.start) from None
        previous = lexeme
    return tuple(queries or ())


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", start="queries", transformer=_TreeBuilder())


def _syntax_message(found: Lexeme, previous: Lexeme | None, expected: set[str]) -> str:
    if "WORD" in expected:
        wanted = "a condition" if "_NOT" in expected else "a value"
    elif previous is not None and previous.kind == "IN":
        wanted = "a set of values"
    elif "_COMMA" in expected and "_AND" not in expected:
        wanted = "a comma or a closing bracket"
    elif found.kind == "$END":
        wanted = "')'"
    else:
        wanted = "'and', 'or' or a comparison" if "COMPARE" in expected else "'and' or 'or'"
    if found.kind == "$END":
        return f"Syntax error: the rule ends where {wanted} should follow."
    in_number = found.kind == "_COMMA" and previous is not None and previous.text[-1:].isdigit()
    hint = " Write decimals with a point." if in_number else ""
    return f"Syntax error: expected {wanted}, not {quoted(found.text)}.{hint}"


def _is_column(operand: Lexeme) -> bool:
    """Whether the token names a column. A bare number never does."""
    if operand.kind == "WORD":
        return as_number(operand.text) is None and operand.text in operand.scope
    return operand.kind in ("NAME", "SHARE")


def _text(operand: Lexeme) -> str:
    if operand.kind == "SHARE":
        raise RuleError("Syntax error: compare a share with a number, as in share(x) > 2%.", operand.start)
    return operand.text


def _column(operand: Lexeme) -> str:
    if _text(operand) not in operand.scope:
        raise UnknownColumn(operand)
    return operand.text


def _condition_at(place: Lexeme, make: Callable[..., Node], *arguments: Any, **options: Any) -> Node:
    try:
        return make(place.scope, *arguments, **options)
    except InputError as error:
        raise RuleError(str(error), place.start, error.code) from None


def _subject(operands: list[Lexeme]) -> Lexeme:
    """The operand to take for the column, when none clearly is one."""
    if len(operands) > 2:
        return operands[1]
    words = [operand for operand in operands if operand.kind != "WORD" or as_number(operand.text) is None]
    if words:
        return words[0]
    named = [operand for operand in operands if operand.text in operand.scope]
    if len(named) != 1:
        advice = "Put the column's name in backticks." if named else "One side must be a column."
        raise RuleError(f"It compares two numbers. {advice}", operands[0].start, "invalid_input")
    return named[0]


def _is_literal(word: str) -> bool:
    """Whether a word beside a numeric column was meant as a value, even a wrong one, and not as a column."""
    return (
        not word[0].isalpha()
        or as_boolean(word) is not None
        or word.casefold() in conditions.BLANKS | {"inf"}
    )


def _comparison(left: Lexeme, op: str, right: Lexeme) -> Node:
    if right.kind == "SHARE":
        left, op, right = right, MIRRORED[op], left
    if left.kind == "SHARE":
        return _condition_at(left, conditions.compare_share, left.text, op, _text(right))
    if not _is_column(left):
        if left.kind == "WORD" and as_number(left.text) is None and left.text.casefold() not in _CONSTANTS:
            raise UnknownColumn(left)
        left, op, right = right, MIRRORED[op], left
    column, scope = _column(left), left.scope
    if _is_column(right):
        # `sex == M` means the value when column M, being numeric, could not be meant.
        if right.kind == "NAME" or not scope.is_text(column) or scope.is_text(right.text):
            return _condition_at(left, conditions.compare_columns, column, op, _column(right))
    elif right.kind == "WORD" and not scope.is_text(column) and not _is_literal(right.text):
        raise UnknownColumn(right)
    return _condition_at(right, conditions.compare, column, op, right.text, bare=right.kind == "WORD")


@v_args(inline=True)
class _TreeBuilder(Transformer[Token, Any]):
    def queries(self, *queries: Node) -> tuple[Node, ...]:
        return queries

    def any(self, *terms: Node) -> Node:
        return any_of(terms)

    def all(self, *terms: Node) -> Node:
        return all_of(terms)

    def negated(self, term: Node) -> Node:
        return negation(term)

    def truth(self, term: Node, test: Token) -> Node:
        words = test.casefold().split()
        not_true = NotTrue(term if "true" in words else negation(term))
        return not_true if "not" in words else negation(not_true)

    def ready(self, token: Token) -> Node:
        lexeme: Lexeme = token.value
        return lexeme.node

    def share(self, column: Token) -> Token:
        token = Token("SHARE", _column(column.value))
        token.value = column.value._replace(kind="SHARE")
        return token

    def alone(self, token: Token) -> Node:
        operand: Lexeme = token.value
        if operand.kind == "WORD" and not _is_column(operand) and operand.text.casefold() in _CONSTANTS:
            return _CONSTANTS[operand.text.casefold()]
        return _condition_at(operand, conditions.flag, _column(operand))

    def chain(self, *tokens: Token) -> Node:
        operands: list[Lexeme] = [token.value for token in tokens[::2]]
        if not any(map(_is_column, operands)):
            subject = _subject(operands)
            operands = [one._replace(kind="NAME") if one is subject else one for one in operands]
        ops = (_SPELLINGS.get(op, str(op)) for op in tokens[1::2])
        return all_of(
            _comparison(left, op, right) for (left, right), op in zip(pairwise(operands), ops, strict=True)
        )

    def between(self, column: Token, low: Token, high: Token) -> Node:
        subject = column.value if column.type == "SHARE" else column.value._replace(kind="NAME")
        return all_of([_comparison(subject, ">=", low.value), _comparison(subject, "<=", high.value)])

    def missing(self, column: Token, test: Token) -> Node:
        missing = Missing(_column(column.value))
        return negation(missing) if "not" in test.casefold() else missing

    def listed(self, *items: Token) -> list[tuple[str, bool]]:
        return [(_text(item.value), item.type == "WORD") for item in items]

    def among(self, column: Token, test: Token, values: list[tuple[str, bool]]) -> Node:
        op = _SPELLINGS.get(test, str(test))
        if op[0] in "<>":
            raise RuleError(f"Syntax error: a set of values cannot follow {quoted(test)}.", test.value.start)
        inside = _condition_at(column.value, conditions.among, _column(column.value), values)
        return negation(inside) if op in ("!=", "∉") or "not" in op.casefold() else inside
