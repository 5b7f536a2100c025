"""How words, numbers and quoted text are spelt in a rule."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

_METHODS = r"(?:isna|isnull|notna|notnull|isin|between)\("
_BREAKS = r"""\s()\[\]{},<>=!&|~"`∧∨¬≤≥≠∈∉⇒⇔→“”"""
_END = rf"(?![^{_BREAKS}'])"
QUOTED = r""""(?:[^"\\]++|\\.)*"|'(?:[^'\\]++|\\.)*'|[“„][^“”]*+[”“]|‘[^’]*+’"""
BACKTICKED = r"`(?:[^`\\]++|\\.)*`"

_PIECES = {
    "COMMENT": r"(?<!\S)\#[^\n]*+",
    "_BOTH": r"<=>|⇔",
    "THEN": rf"=>|[⇒→]|(?i:then){_END}",
    "COMPARE": r"[<>=!]=|<>|[<>=≤≥≠]",
    "_AND": rf"&&?|∧|(?i:and){_END}",
    "_OR": rf"\|\|?|∨|(?i:or){_END}",
    "IN": r"[∈∉]|(?:(?i:not)\s++)?(?i:in)(?=\s*+[(\[{])|\.isin(?=\()",
    "_NOT": rf"[!~¬]|(?i:not){_END}",
    "MISSING": rf"(?i:is\s++(?:not\s++)?(?:missing|null|nan?)){_END}|\.(?:is|not)(?:na|null)\(\s*+\)",
    "TRUTH": rf"(?i:is\s++(?:not\s++)?(?:true|false)){_END}",
    "_BETWEEN": r"\.between(?=\()",
    "_SHARE": r"(?i:share)(?=\s*+\()",
    "NOTES": r"\[\s*+(?:quality|factor)\s*+=",
    "_OPEN": r"\(",
    "_CLOSE": r"\)",
    "_OPEN_SET": r"[\[{]",
    "_CLOSE_SET": r"[\]}]",
    "_COMMA": ",",
    "TEXT": QUOTED,
    "NAME": BACKTICKED,
    "WORD": rf"(?!['‘„])(?:[^{_BREAKS}.]++|\.(?!{_METHODS}))+",
    "STRAY": r"\S",
}
PIECE = re.compile(r"\s*+(?:" + "|".join(f"(?P<{kind}>{form})" for kind, form in _PIECES.items()) + ")", re.S)
KEYWORDS = frozenset(
    ["and", "or", "not", "in", "is", "if", "then", "missing", "true", "false", "null", "nan", "inf", "rows"]
)

_ONE_WORD = re.compile(rf"[^{_BREAKS}'‘„#][^{_BREAKS}]*")
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.A)
_ESCAPE = re.compile(r"""\\([\\"'`nrt]|u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5}|U0010[0-9a-fA-F]{4})""")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_BOOLEANS = dict.fromkeys(["true", "t", "yes", "y", "1"], True)
_BOOLEANS |= dict.fromkeys(["false", "f", "no", "n", "0"], False)


def as_number(text: str) -> float | None:
    """The finite number that a text spells, if any."""
    text = text.replace("−", "-")
    return number if _NUMBER.fullmatch(text) and math.isfinite(number := float(text)) else None


def as_fraction(text: str) -> float | None:
    """The number that `0.02` or `2%` spells, if any. Both give exactly the same float."""
    number = as_number(text.removesuffix("%").rstrip())
    return float(Decimal(repr(number)).scaleb(-2)) if number and text.endswith("%") else number


def fraction_text(number: float) -> str:
    """A percentage, unless that would be long or would not read back as the same number."""
    text = f"{Decimal(number_text(number)).scaleb(2):f}%"
    return text if len(text) <= 12 and as_fraction(text) == number else number_text(number)


def as_boolean(text: str) -> bool | None:
    """What `yes`, `F`, `1` and the like mean in any case, or None for other text."""
    return _BOOLEANS.get(text.casefold())


def number_text(number: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(number) + 0.0).removesuffix(".0")


def quote(text: str, mark: str = '"') -> str:
    """Text between two marks, on one line."""
    text = text.replace("\\", "\\\\").replace(mark, "\\" + mark)
    if not survives_a_file(text):
        text = "".join(char if " " <= char <= "~" else _escaped(ord(char)) for char in text)
    return f"{mark}{text}{mark}"


def survives_a_file(text: str) -> bool:
    """Whether the text is unchanged by saving and reading, which splits lines and composes accents."""
    return text.isprintable() and unicodedata.is_normalized("NFC", text)


def unquote(text: str) -> str:
    """The text between the first and last characters, with its escapes resolved."""
    return _ESCAPE.sub(_unescaped, text[1:-1])


def _escaped(code: int) -> str:
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _unescaped(match: re.Match[str]) -> str:
    code = match[1]
    if len(code) == 1:
        return _CONTROLS.get(code, code)
    point = int(code[1:], 16)
    return match[0] if 0xD800 <= point <= 0xDFFF else chr(point)  # half a pair could not be stored


class Vocabulary:
    """The column names that hold the language's own signs or keywords, such as `age in (years)`."""

    def __init__(self, names: Iterable[str]) -> None:
        lengths = defaultdict(set)
        self.has_colons = False
        self.longest = 0  # of all names
        self.with_syntax: set[str] = set()
        self.words: set[str] = set()  # printed bare, these could be taken for part of such a name
        for name in names:
            self.longest = max(self.longest, len(name))
            self.has_colons |= ":" in name
            if "`" in name or len(name) > 200 or _ONE_WORD.fullmatch(name):
                continue
            pieces = list(PIECE.finditer(name.rstrip()))
            signs = ":" in name or any(piece.lastgroup != "WORD" for piece in pieces)
            if (signs and len(pieces) > 1) or (name.startswith("#") and len(name) > 1):
                self.with_syntax.add(name)
                self.words.update(piece[0].lstrip() for piece in pieces)
                lengths[name[0]].add(len(name))
        self._lengths = {initial: sorted(sizes, reverse=True) for initial, sizes in lengths.items()}

    def name_at(self, text: str, start: int) -> str | None:
        """The longest such name that stands whole at this place."""
        for length in self._lengths.get(text[start : start + 1], ()):
            name = text[start : start + length]
            seam = text[start + length - 1 : start + length + 1]
            cut_short = len(seam) == 2 and _ONE_WORD.fullmatch(seam) and seam[1] != "."
            if name in self.with_syntax and not cut_short:
                return name
        return None
