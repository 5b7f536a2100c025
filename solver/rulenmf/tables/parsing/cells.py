"""What a cell's text spells: a number, a truth value, a missing value or a word.

Each distinct spelling is judged once, in Arrow's compiled kernels, so wide tables cost no more than tall.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rulenmf.core.arrays import Mask
from rulenmf.errors import listed
from rulenmf.options import ReadOptions
from rulenmf.tables.unpacking.encoding import clean

# What a spreadsheet saves for a formula that failed, in English, German, French, Spanish and Italian.
ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "Err:502", "Err:503"),
    *("#WERT!", "#BEZUG!", "#ZAHL!", "#NV", "#VALEUR!", "#NOMBRE!", "#NOM?"),
    *("#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#¡NUM!", "#N/D", "#VALORE!", "#RIF!"),
)
MISSING_TEXT = ("", "NA", "N/A", "n/a", "?", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", *ERRORS)
# Among words these can be real values: no treatment, sodium.
MISSING_NUMBER = (*MISSING_TEXT, "None", "na", "NAN", "-nan", "N/a", "#NA", "Null", ".", "\\N")
# Ways to say that a value is not known. Among numbers they are missing, with a warning.
_UNKNOWN = (
    r"(?i)^([\[(<]?(unknown|unk\.?|missing|undetermined|unspecified|unavailable|pending|discrepancy|no data|"
    r"n\.a\.?|not[ _]?(available|applicable|reported|recorded|known|done|evaluated|collected|provided|"
    r"specified|measured|assessed|determined|tested|stated))(:.*)?[\])>]?|'?[-–—]+)$"
)
# TCGA's and the GDC's markers, which are no category among words either.
_PLACEHOLDER = r"(?i)^(\[(not (available|applicable|evaluated|reported)|unknown|pending|discrepancy)\]|'--)$"
_BELOW_LIMIT = (
    r"(?i)^((<=?|≤|below( the)?)[ _]?(l?lo[dq]|[mr]?[dq]l|(detection )?limit( of \w+)?|detection|range|min)|"
    r"l?lo[dq]|b(lq|ql|dl|ld|l?lo[dq])|not detected|undetect(ed|able)|oor ?<)$"
)
_LOW, _HIGH = r"^(<=?|≤) ?", r"^(>=?|≥) ?|\+$"
_FEW_LEVELS = 5

_GAP = " '’\xa0\u2009\u202f"
_UNIT = rf"^[$€£¥][{_GAP}]?|[{_GAP}]?[%$€£¥]$"
_NUMBER = (
    r"^[-+−]?(((\d+|[1-9]\d{0,2}([GROUP]\d{3})+)([MARK]\d*)?|[MARK]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
)
PLAIN_NUMBER = r"^[-+]?(\d+[MARK]?\d*|[MARK]\d+)([eE][-+]?\d+)?$"


def strings(values: Sequence[str]) -> Any:
    """An Arrow array of the texts."""
    return pa.array(values, pa.large_string())


def matches(values: Any, pattern: str) -> Mask:
    """For each text of an Arrow array, whether the RE2 pattern occurs in it."""
    return np.asarray(pc.match_substring_regex(values, pattern), dtype=bool)


def trimmed(values: Any) -> Any:
    """The texts without spaces or invisible characters at their ends."""
    return pc.utf8_trim(values, " \t\r\n\0\x1a\xa0\u200b\u2009\u202f\u3000\ufeff")


def error_warnings(texts: Iterable[str]) -> list[str]:
    """A warning if any of the texts is a spreadsheet's error."""
    found = sorted(set(texts).intersection(ERRORS))
    return [f"Cells with the errors {listed(found)} were read as missing."] if found else []


def other_mark(mark: str) -> str:
    """The sign that separates thousands, where `mark` is the decimal mark."""
    return "," if mark == "." else "."


class Spellings:
    """Distinct cell texts. Every attribute has one entry for each."""

    def __init__(self, distinct: Any, options: ReadOptions) -> None:
        self.values = trimmed(distinct)
        extra, low = (
            [clean(one).strip() for one in given] for given in (options.missing, options.below_limit)
        )
        self.blank = self._among([""])
        self.missing_text = self._among([*MISSING_TEXT, *extra])
        self.missing = self._among([*MISSING_NUMBER, *extra])
        undetected = (matches(self.values, _BELOW_LIMIT) & ~self.missing) | self._among(low)
        self.unknown = matches(self.values, _UNKNOWN) & ~self.missing & ~undetected
        if self.unknown.any():
            self.missing_text |= matches(self.values, _PLACEHOLDER)
        self.missing = (self.missing | self.unknown) & ~undetected
        self.true = self._among(["True", "TRUE", "true"])
        self.truth = (self.true | self._among(["False", "FALSE", "false"])) & ~self.missing
        spelled = pc.if_else(undetected, "<0", self.values) if undetected.any() else self.values
        # Words fail this early, and are spared the other patterns.
        self._near = matches(spelled, r"^[-+−$€£¥<>≤≥=]*([\d.,\s\xa0]|(?i:inf))") & ~self.missing
        self._bare = spelled.filter(self._near)
        self.low, self.high = (self._spread(matches(self._bare, bound)) for bound in (_LOW, _HIGH))
        if self.low.any() or self.high.any():
            self._bare = pc.replace_substring_regex(self._bare, f"{_LOW}|{_HIGH}", "")
        self.unit = self._spread(matches(self._bare, _UNIT))
        if self.unit.any():
            self._bare = pc.replace_substring_regex(self._bare, _UNIT, "")
        self.number = {mark: self._spread(matches(self._bare, _number_pattern(mark))) for mark in ".,"}
        readable = self.number["."] | self.number[","]
        self.bound = (self.low | self.high) & readable  # <5, <LOD, >89 or 90+
        self.any_number = readable & ~self.bound
        self.unit &= readable  # 12% or $5
        self.word = ~(readable | self.missing)

    def matching(self, pattern: str) -> Mask:
        """The numbers that match."""
        return self._spread(matches(self._bare, pattern)) & (self.any_number | self.bound)

    def floats(self, mark: str) -> NDArray[np.float64]:
        """Correctly rounded; NaN for what is no number under this decimal mark. `<5` is half of 5."""
        digits = self._bare.filter(self.number[mark][self._near])
        try:
            found = (digits if mark == "." else _ungrouped(digits, mark)).cast(pa.float64())
        except pa.ArrowInvalid:
            found = _ungrouped(digits, mark).cast(pa.float64())
        floats = np.where(self.truth, self.true, np.nan)
        floats[self.number[mark]] = found.to_numpy()
        floats[self.low & (floats > 0)] /= 2
        return floats

    def texts(self, codes: NDArray[np.int32]) -> list[str]:
        """The trimmed text of each code, with accents composed. Works in slices, to release the GIL."""
        parts = (self.values.take(codes[at : at + 2**16]) for at in range(0, len(codes), 2**16))
        return list(chain.from_iterable(map(_composed, parts)))

    def _among(self, texts: Sequence[str]) -> Mask:
        return np.asarray(pc.is_in(self.values, strings(texts)), dtype=bool)

    def _spread(self, flags: Mask) -> Mask:
        spread = np.zeros(len(self.values), dtype=bool)
        spread[self._near] = flags
        return spread


def _number_pattern(mark: str) -> str:
    return _NUMBER.replace("GROUP", other_mark(mark) + _GAP).replace("MARK", mark)


def _ungrouped(digits: Any, mark: str) -> Any:
    digits = pc.replace_substring_regex(digits, f"[{other_mark(mark)}{_GAP}]", "")
    return pc.replace_substring(pc.replace_substring(digits, ",", "."), "−", "-")


def _composed(values: Any) -> list[str]:
    texts: list[str] = values.to_numpy(zero_copy_only=False).tolist()
    if pc.all(pc.ascii_is_printable(values)).as_py():
        return texts
    return [unicodedata.normalize("NFC", clean(text)).replace("\xa0", " ") for text in texts]


@dataclass(frozen=True)
class TextCells:
    """A rectangle of texts, as positions in `spellings`."""

    codes: NDArray[np.int32]
    spellings: Spellings

    @classmethod
    def from_flat(cls, flat: Any, shape: tuple[int, int], options: ReadOptions) -> "TextCells":
        """From an Arrow array that lists the cells row by row."""
        encoded = flat.dictionary_encode()
        return cls(encoded.indices.to_numpy().reshape(shape), Spellings(encoded.dictionary, options))

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[str]], width: int, options: ReadOptions) -> "TextCells":
        """Rows are cut or padded to `width`."""
        fitted = (row if len(row) == width else [*row[:width], *[""] * (width - len(row))] for row in rows)
        return cls.from_flat(strings(list(chain.from_iterable(fitted))), (len(rows), width), options)

    def columns(self, which: Any) -> "TextCells":
        """The columns that a mask or a list of positions picks."""
        return TextCells(self.codes[:, which], self.spellings)

    def count(self, flags: Mask) -> NDArray[np.intp]:
        """For each column, how many of its cells have the flag."""
        if not flags.any():
            return np.zeros(self.codes.shape[1], dtype=np.intp)
        return np.asarray(np.count_nonzero(flags[self.codes], axis=0))

    def first(self, column: int, flags: Mask) -> tuple[int, str]:
        """The row and text of the column's first cell with the flag."""
        row = int(flags[self.codes[:, column]].argmax())
        return row, self.spellings.texts(self.codes[row : row + 1, column])[0]

    def as_typed(self, column: int) -> list[str]:
        """A column's cells as the file spells them, even those that mean missing."""
        return self.spellings.texts(self.codes[:, column])

    def text(self, column: int) -> NDArray[np.object_]:
        """None where missing. Equal cells share one string."""
        distinct, positions = np.unique(self.codes[:, column], return_inverse=True)
        texts = np.array(self.spellings.texts(distinct), dtype=object)
        texts[self.spellings.missing_text[distinct]] = None
        return texts[positions]

    @cached_property
    def filled(self) -> NDArray[np.intp]:
        """For each column, how many cells are not missing."""
        return self.count(~self.spellings.missing)

    @cached_property
    def words(self) -> NDArray[np.intp]:
        """For each column, how many cells are neither numbers nor missing.

        Bounds count as words where they name ranges, as in `<50` and `>=50`, or in `0`, `1` and `2+`.
        """
        spellings = self.spellings
        words, bounds = self.count(spellings.word), self.count(spellings.bound)
        highs = self.count(spellings.bound & spellings.high)
        for column in np.flatnonzero((bounds > 0) & (words + highs > 0)):
            n_levels = np.count_nonzero(spellings.any_number[np.unique(self.codes[:, column])])
            words[column] += bounds[column] * (n_levels <= (_FEW_LEVELS if highs[column] else 0))
        return words

    def spelled(self, flags: Mask) -> list[str]:
        """The distinct texts of the cells that have the flag."""
        return self.spellings.texts(np.unique(self.codes[flags[self.codes]]))

    @property
    def mostly_numbers(self) -> Mask:
        """For each column, whether at least half of its values are numbers."""
        return (self.filled > 0) & (2 * self.words <= self.filled)

    @property
    def wordy(self) -> Mask:
        """Columns in which a number is the exception, and which are not True and False either."""
        only_na = (self.filled == 0) & (self.count(~self.spellings.missing_text) > 0)  # GCT's descriptions
        words = (10 * self.words > 9 * self.filled) & (self.count(self.spellings.truth) < self.filled)
        return np.asarray(only_na | words)
