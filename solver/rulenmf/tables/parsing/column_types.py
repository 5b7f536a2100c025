"""Which columns of text cells are numbers. Whatever could be a misreading is refused or warned of."""

import re
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Mask
from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.parsing.cells import TextCells, matches, other_mark

MARKS = {"point": ".", "comma": ","}
MARK_NAMES = {mark: name for name, mark in MARKS.items()}
# 5 mg, 70kg, <0.5; not codes such as 2B or 1st.
_QUANTITY = r"^([<>≤≥]=? ?[\d.,]+|-?\d[\d.,]*([ \xa0][\pL°][^\s\d]{0,7}|[kmµμnc]?[glLm]|h|min|°C))$"
CHROMOSOME = re.compile(r"(?i)#?(chr|chrom|chromosome(.name)?|seqnames?)")  # 1 to 22, and a few X

Place = Callable[[int], str]  # names a row, for a message


class TypedColumns(NamedTuple):
    """Which columns are numeric, their values (rows × those columns), and the other columns by name."""

    numeric: Mask
    numbers: NDArray[np.float64]
    text: dict[str, NDArray[np.object_]]
    mark: str | None  # None if no cell settles it
    warnings: list[str]


def evident_mark(cells: TextCells, options: ReadOptions) -> str | None:
    """The decimal mark that most of the unambiguous numbers use."""
    if options.decimal != "auto":
        return MARKS[options.decimal]
    number = cells.spellings.number
    votes = {
        mark: cells.count(number[mark] & ~number[other_mark(mark)])[cells.mostly_numbers].sum()
        for mark in ".,"
    }
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def zero_padded(cells: TextCells) -> Mask:
    """Columns of codes such as 007."""
    padded: Mask = cells.count(cells.spellings.matching(r"^0\d+$")) > 0
    if padded.any():
        padded &= cells.count(cells.spellings.matching(r"\D")) == 0
    return padded


def reads_as_text(cells: TextCells) -> Mask:
    """Columns of codes, or with more words than a slip or two would explain."""
    many_words = (cells.words > np.maximum(1, cells.filled // 10)) | (2 * cells.words > cells.filled)
    many_words |= (cells.filled == 0) & (cells.count(cells.spellings.unknown) > 0)
    return (many_words & (cells.count(cells.spellings.truth) < np.maximum(1, cells.filled))) | zero_padded(
        cells
    )


def infer(
    cells: TextCells, names: Sequence[str], options: ReadOptions, place: Place, mark: str | None = None
) -> TypedColumns:
    """Type each column. `mark` is the decimal mark, if other columns have settled it."""
    chosen_text, chosen_numbers = _among(names, options.text_columns), _among(names, options.numeric_columns)
    for at in np.flatnonzero((cells.words > 0) & ~chosen_numbers).tolist():
        chosen_text[at] |= bool(CHROMOSOME.fullmatch(names[at]))
    numeric = ~chosen_text & (chosen_numbers | ~reads_as_text(cells))
    numbers = cells.columns(numeric)
    numeric_names = list(compress(names, numeric))
    mark = mark or evident_mark(numbers, options)
    if mark is None:
        _refuse_ambiguous(numbers, numeric_names, place)
    _refuse_strays(numbers, numeric_names, place, mark or ".")
    warnings = _text_warnings(cells, names, ~numeric & ~chosen_text, place)
    warnings += number_warnings(numbers, numeric_names)
    text = {names[at]: cells.text(at) for at in np.flatnonzero(~numeric).tolist()}
    return TypedColumns(numeric, cells.spellings.floats(mark or ".")[numbers.codes], text, mark, warnings)


def number_warnings(cells: TextCells, names: Sequence[str]) -> list[str]:
    """Of the cells of numeric columns that are no plain numbers."""
    spellings, warnings = cells.spellings, []
    if signed := list(compress(names, cells.count(spellings.unit))):
        warnings.append(f"Percent and currency signs were dropped, so 12% is 12, in {listed(signed)}.")
    otherwise = "To read them as missing, list them in `missing`."
    for flags, reading in (
        (spellings.unknown, "missing. To read such a column as text, name it in `text_columns`."),
        (
            spellings.bound & spellings.low,
            f"low values: half of the limit, or 0 if none is given. {otherwise}",
        ),
        (spellings.bound & ~spellings.low, f"the numbers that they give. {otherwise}"),
    ):
        if (counts := cells.count(flags)).any():
            columns = listed(list(compress(names, counts)))
            spelled = listed(cells.spelled(flags), 4)
            warnings.append(
                f"Cells that say {spelled} ({counts.sum():,} in {columns}) were read as {reading}"
            )
    return warnings


def _among(names: Sequence[str], chosen: Sequence[str]) -> Mask:
    wanted = set(chosen)
    return np.array([name in wanted for name in names], dtype=bool)


def _refuse_ambiguous(cells: TextCells, names: Sequence[str], place: Place) -> None:
    ambiguous = cells.spellings.matching(",")
    for column in np.flatnonzero(cells.count(ambiguous)).tolist():
        row, text = cells.first(column, ambiguous)
        raise InputError(
            f"{quoted(text)} in column {quoted(names[column])}, {place(row)}, is ambiguous. Set `decimal` to "
            "comma if the comma is a decimal mark, or to point if it separates thousands.",
            field="decimal",
            code="ambiguous_decimal",
        )


def _refuse_strays(cells: TextCells, names: Sequence[str], place: Place, mark: str) -> None:
    spellings = cells.spellings
    stray = ~(spellings.number[mark] | spellings.missing)
    counts = np.where(cells.count(spellings.truth) == cells.filled, 0, cells.count(stray))
    if not counts.any():  # 12% beside 0.12 is no more to be guessed than a word
        stray = spellings.unit
        counts = cells.count(stray)
        counts[cells.count(stray | spellings.bound) == cells.filled] = 0
    for column in np.flatnonzero(counts).tolist():
        row, text = cells.first(column, stray)
        more = f" (nor are {counts[column] - 1:,} more of its cells)" if counts[column] > 1 else ""
        other = spellings.number[other_mark(mark)] & ~spellings.number[mark]
        under = f" with a decimal {MARK_NAMES[mark]} (see `decimal`)" * int(other[cells.codes[row, column]])
        is_labels = len(names) > 1 and stray[cells.codes[row]].all()
        turn = " If this row labels the samples, and they are the columns, set `transpose`." * int(is_labels)
        raise InputError(
            f"Column {quoted(names[column])} is numeric, but {quoted(text)} in {place(row)} is not a plain "
            f"number{under}{more}. Correct the cell, or list it under `missing` if it means that there is "
            f"no value, or under `below_limit` if it means too little to detect. If the column is text, "
            f"name it in `text_columns`.{turn}",
            code="not_a_number",
        )


def _text_warnings(cells: TextCells, names: Sequence[str], text: Mask, place: Place) -> list[str]:
    warnings = []
    if codes := list(compress(names, text & (cells.words == 0) & (cells.filled > 0))):
        warnings.append(
            f"These columns were read as text, to keep their leading zeros: {listed(codes)}. To use one as "
            "numbers, name it in `numeric_columns`."
        )
    if (worded := text & cells.wordy).any():
        quantities = cells.columns(worded).count(matches(cells.spellings.values, _QUANTITY))
        if measured := list(compress(compress(names, worded), 2 * quantities > cells.filled[worded])):
            warnings.append(
                f"These columns were read as text, because of units or signs in their cells: "
                f"{listed(measured)}. To use one as numbers, leave only the number in each cell."
            )
    mixed = np.flatnonzero(text & (cells.words > 0) & ~cells.wordy).tolist()
    for column in mixed[:5]:
        row, word = cells.first(column, cells.spellings.word | cells.spellings.bound)
        warnings.append(
            f"Column {quoted(names[column])} mixes numbers and words, first {quoted(word)} in {place(row)}, "
            "so it was read as text. If the words stand for missing values, list them under `missing`."
        )
    if len(mixed) > 5:
        warnings.append(f"More columns mix numbers and words: {listed([names[at] for at in mixed[5:]])}.")
    return warnings
