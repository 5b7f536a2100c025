"""Where a table starts among the first rows of a sheet or text file, and whether it has a header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rulenmf.errors import InputError, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.parsing.cells import MISSING_TEXT, TextCells
from rulenmf.tables.parsing.column_types import evident_mark
from rulenmf.tables.parsing.features import is_annotation, names_features, refuse_mutations
from rulenmf.tables.parsing.names import may_hold_ids, names_labels, names_samples
from rulenmf.tables.parsing.quantities import find_block
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.encoding import clean

HEAD_ROWS = 300
COMMENT_MARKS = ("#", "!", "```")
# The words of a row of types, as QIIME 2, cBioPortal and the Single Cell Portal write one.
_TEXT_TYPE = re.compile(r"(?i)<?(categorical|string|character|chr|factor|fct|text|group|nominal|date|id)>?")
_OTHER_TYPE = re.compile(
    r"(?i)<?(numeric(al)?|number|num|int(eger)?|float|double|dbl|continuous|bool(ean)?|logical)>?"
)
_DASHES = re.compile(r"'?[-–—=_:]+")
_MAX_EXTRA_ROWS = 3


class CellRow(NamedTuple):
    """One row of a file, as text."""

    line: int  # from 1
    cells: list[str]


class GridLayout(NamedTuple):
    """A table's number of columns, their names if it has any, and where its data start."""

    width: int
    header: list[str] | None
    first_line: int  # of the data
    warnings: list[str]
    text_columns: Sequence[str] = ()  # those that the file declares to be text
    samples_in_columns: bool = False  # as its first rows show
    labels: Sequence[str] = ()  # a skipped row that may label the columns

    def described(self, table: Table) -> Table:
        """The table with the skipped labels, which become a covariate if a sheet transposes it."""
        if not (self.labels and self.header and table.columns):
            return table
        name, *cells = (cell.strip() for cell in self.labels)
        return replace(table, column_annotations={name: dict(zip(self.header[1:], cells, strict=False))})

    def applied_to(self, options: ReadOptions) -> ReadOptions:
        """The options, with what the file says of itself added, unless the user chose otherwise."""
        if options.transpose or self.samples_in_columns:
            return options.model_copy(update={"transpose": True})
        declared = [name for name in self.text_columns if name not in options.numeric_columns]
        keys = [
            name for name in (options.sample_column, options.feature_column) if name in (self.header or ())
        ]
        update: dict[str, object] = {"text_columns": [*options.text_columns, *declared, *keys]}
        is_mothur = re.fullmatch(r"label Group num(Otus|ASVs)", " ".join((self.header or [])[:3]))
        if is_mothur and options.id_column is None and "Group" not in options.text_columns:
            update["id_column"] = "Group"
        return options.model_copy(update=update)


def is_blank(cells: Sequence[str]) -> bool:
    """Whether the cells hold nothing but spaces."""
    return not any(cell.strip(" \t\r\n\0\x1a\xa0") for cell in cells)


def is_comment(cells: Sequence[str], width: int) -> bool:
    """A line that starts with a comment mark is still a row if it has exactly `width` cells."""
    return len(cells) != width and cells[0].startswith(COMMENT_MARKS)


def most_common(counts: Iterable[int]) -> int:
    """The commonest count; of equally common ones, the largest."""
    return max((times, count) for count, times in Counter(counts).items())[1]


def find_layout(head: Sequence[CellRow], options: ReadOptions) -> GridLayout:
    """Find the header and the first row of data, among `head`, the first rows that are not blank."""
    if not head:
        raise InputError("The file is empty." if not options.skip_rows else "`skip_rows` leaves no rows.")
    width = _width(head)
    cells = TextCells.from_rows([record.cells for record in head], width, options)
    start = _count_titles(head, cells, bool(options.transpose)) if options.skip_rows is None else 0
    warnings = []
    if start:
        title = next((cell for cell in head[0].cells if not is_blank([cell])), "")
        warnings.append(
            f"The lines above line {head[start].line} were skipped as a title, starting with "
            f"{quoted(title)}. If the table starts elsewhere, set `skip_rows`."
        )
    top, below = head[start], head[start + 1 :]
    cells = TextCells(cells.codes[start:], cells.spellings)
    if options.header == "no":
        return GridLayout(width, None, top.line, warnings)
    if options.header == "auto" and not _is_header(top, below, cells, options):
        guess = f"Line {top.line} looks like data, so the columns were named x0, x1, …."
        return GridLayout(
            width, None, top.line, [*warnings, f"{guess} If it holds names, set `header` to yes."]
        )
    if options.header == "auto" and cells.spellings.any_number[cells.codes[0]].any():
        warnings.append(f"Line {top.line} has numbers, but was read as names. If wrong, set `header` to no.")
    names = [_tidy(name) for name in top.cells]
    names[0] = re.sub(r"^# (?!of )", "", names[0])  # as numpy.savetxt writes it
    names[-1] = re.sub(r"# ?type=\w$", "", names[-1]).strip()  # this and the next row are Siren's
    extras = list(takewhile(lambda row: _continues_header(row.cells, names[0], below[-1].cells[0]), below))
    types = next((row.cells for row in extras if _is_types_row(row.cells)), [])
    refuse_mutations(names, options)
    labels: list[str] = []
    cause = None if options.transpose is not None else _why_samples_are_columns(names, cells, options)
    if cause:
        warnings.append(f"{cause}, so the table was transposed. To prevent this, set `transpose` to false.")
    elif not extras and not options.transpose and (extras := list(below[: _count_extra_rows(cells)])):
        warning = f"Line {extras[0].line} was skipped, since it seems to hold units or labels."
        warning += f" So was all down to line {extras[-1].line}." * (len(extras) > 1)
        if options.transpose is None and 1 < len(set(extras[0].cells[1:])) <= width // 2:
            warning += " If it labels the samples, and they are the columns, set `transpose` to true."
            labels = extras[0].cells if extras[0].cells[0].strip() else []
        warnings.append(warning)
    if not (below := below[len(extras) :]):
        raise InputError("The table has a header but no rows of data.", code="empty_table")
    text = [
        name for name, kind in zip(names, types, strict=False) if name and _TEXT_TYPE.fullmatch(kind.strip())
    ]
    first_line = (extras or [top])[-1].line + 1 if width == 1 and _is_single_spaced(head) else below[0].line
    return GridLayout(
        width, _fitted(names, top.line, below, width), first_line, warnings, text, bool(cause), labels
    )


def _is_single_spaced(head: Sequence[CellRow]) -> bool:
    """False if an empty line follows every row, as when line ends were converted twice."""
    return any(b.line - a.line == 1 for a, b in pairwise(head))


def _continues_header(cells: Sequence[str], corner: str, last_id: str) -> bool:
    """Whether a row right below the header is a row of types, a comment, or Siren's `enabled_col`."""
    is_marked = cells[0].startswith("#") and not last_id.startswith("#") and cells[0] not in MISSING_TEXT
    is_note = is_blank(cells[1:]) or corner.startswith("#") or may_hold_ids(cells[0])
    return (is_marked and len(cells) > 1 and is_note) or cells[0] == "enabled_col" or _is_types_row(cells)


def _is_types_row(cells: Sequence[str]) -> bool:
    first, *rest = (cell.strip() for cell in cells)
    words = [cell for cell in rest if cell] + ([] if re.fullmatch(r"(?i)#.*|types?|", first) else [first])
    are_types = all(_TEXT_TYPE.fullmatch(word) or _OTHER_TYPE.fullmatch(word) for word in words)
    return are_types and (any(rest) or first.startswith("#q2:"))


def count_notes(last_rows: Sequence[Sequence[str]], width: int) -> tuple[int, list[str]]:
    """How many of the last rows are notes, and a warning: lone texts, below a blank row."""
    count = 0
    notes: list[tuple[int, str]] = []
    for taken, cells in enumerate(reversed(last_rows), 1):
        filled = [cell for cell in cells if not is_blank([cell])]
        if not filled:
            count = taken if notes else 0
        elif width > 1 and len(filled) == 1 and re.search(r"[^\W\d_]{2}", filled[0]):
            notes.append((taken, filled[0]))
        else:
            break
    top = [note for taken, note in notes if taken <= count][-1:]
    return count, [f"The text below the table was skipped, from {quoted(note)}." for note in top]


def _tidy(name: str) -> str:
    """A column's name on one line, without invisible characters."""
    if name.isascii() and name.isprintable():
        return name.strip()
    name = unicodedata.normalize("NFC", clean(name.strip("\0\ufeff\u200b")))
    return " ".join(name.split())


def _width(head: Sequence[CellRow]) -> int:
    """The commonest number of cells in a row, not counting titles and comments."""
    rows = [cells for _, cells in head if len(cells) > 1 and not cells[0].startswith(COMMENT_MARKS)]
    rows = rows or [cells for _, cells in head]
    return most_common(len(cells) for cells in rows[-100:])


def _count_titles(head: Sequence[CellRow], cells: TextCells, transposed: bool) -> int:
    """How many rows precede the header: comments, lone texts, and rows emptier than a later header."""
    spellings, codes = cells.spellings, cells.codes
    width = codes.shape[1]
    filled = np.count_nonzero(~spellings.blank[codes], axis=1)
    over_numbers = codes[:-1, TextCells(codes[len(codes) // 2 :], spellings).mostly_numbers]
    words = np.count_nonzero(spellings.word[over_numbers], axis=1)
    headers = np.flatnonzero(words > np.count_nonzero(spellings.any_number[over_numbers], axis=1)).tolist()

    def is_outdone(at: int, row: list[str]) -> bool:
        later = [one for one in headers if one > at]
        if filled[at] >= width - 1 and len(row) <= width:
            # This may be a header with no name for the ids, and the next a row of labels or of slips.
            if spellings.blank[codes[at, 0]] or (transposed and width > 2):
                return False
            later = [
                one for one in later if len(set(codes[one])) == width and words[one] >= min(2, width - 1)
            ]
        return any(len(row) > width or filled[at:one].max() < filled[one] for one in later)

    for at, (_, row) in enumerate(head[:-1]):
        unmarked = next(
            (to for to in range(at, len(head)) if not head[to].cells[0].startswith(COMMENT_MARKS)), -1
        )
        is_named = unmarked > at and any(cell and may_hold_ids(cell) for cell in head[unmarked].cells[:5])
        is_above = unmarked in headers or is_named
        if row[0].startswith(COMMENT_MARKS) and (is_above or len(row) not in (width, width - 1)):
            continue  # else it is a header that starts with #
        worded = not spellings.any_number[codes[at, 0]]
        lone = worded and filled[at] == 1 and np.median(filled[at:]) > 2
        if not (lone or ((worded or filled[at] < width - 1) and is_outdone(at, row))):
            return at
    return len(head) - 1


def _is_header(top: CellRow, below: Sequence[CellRow], cells: TextCells, options: ReadOptions) -> bool:
    spellings, first = cells.spellings, cells.codes[0]
    has_numbers = spellings.any_number[first].any()
    if not has_numbers or not below:
        return not has_numbers
    body = TextCells(cells.codes[1:], spellings)
    if len(top.cells) < len(first) or (spellings.word[first] & body.mostly_numbers).any():
        return True
    if corner := top.cells[0].strip():
        return may_hold_ids(corner) or names_features(corner) or _are_numbered_names(first, body, options)
    ids = body.as_typed(0)
    counted = ids in ([str(at) for at in range(start, start + len(ids))] for start in (0, 1))
    return counted or bool(body.wordy[0]) or _are_numbered_names(first, body, options)


def _are_numbered_names(first: NDArray[np.int32], body: TextCells, options: ReadOptions) -> bool:
    """Whether a row of numbers is a header (years, wavelengths): it rises, and differs from the data."""
    numbers = body.spellings.any_number[first]
    floats = body.spellings.floats(evident_mark(body, options) or ".")
    names, values = floats[first[numbers]], floats[body.codes[:, numbers]]
    if len(names) < 2 or not (names[:-1] < names[1:]).all():
        return False
    counts = names[0] in (0, 1) and (np.diff(names) == 1).all()
    if counts and (len(names) > 9 or (len(names) > 2 and (values > np.floor(values)).any())):
        return True
    are_years = names[0] >= 1900 and names[-1] <= 2100
    if len(names) < (20 if numbers[0] else 2 if are_years else 5):
        return False
    return bool(len(values) > 1 and not ((values >= names[0]) & (values <= names[-1])).any())


def _why_samples_are_columns(names: Sequence[str], cells: TextCells, options: ReadOptions) -> str | None:
    """A row of labels below the header, or several columns for each sample beside the features' names."""
    first_column = cells.as_typed(0)[1:]
    body = TextCells(cells.codes[len(cells.codes) // 2 + 1 :, 1:], cells.spellings)
    if len(first_column) > 2 and len(names) > 4 and names_labels(first_column[0]):
        row = cells.codes[1, 1:][body.mostly_numbers]
        are_groups = 1 < len(set(row)) <= len(row) // 2 and not cells.spellings.matching(r"\D")[row].any()
        is_once = first_column.count(first_column[0]) == 1
        if are_groups and is_once and not any(map(names_labels, names[1:])):
            return f"The row {quoted(first_column[0])} labels the columns as samples"
    has_features = any(names_features(name) or is_annotation(name) for name in names[:4])
    if has_features and not any(names_samples(name) and name.lower() != "id" for name in names[:10]):
        block = find_block(names, options.model_copy(update={"value_column": None}))
        if block and block.unused:
            return "The rows are features, and the columns belong to samples"
    return None


def _count_extra_rows(cells: TextCells) -> int:
    """How many rows below the header hold units, dashes or other names for the columns, and no number."""
    codes, spellings = cells.codes, cells.spellings
    if len(codes) < 4:
        return 0
    body = TextCells(codes[min(1 + _MAX_EXTRA_ROWS, len(codes) - 2) :], spellings)
    numeric = (body.filled > 0) & (body.words == 0)
    ids_have_digits = all(re.search(r"\d", one) for one in body.as_typed(0))

    def is_extra(at: int) -> bool:
        row, texts = codes[at], spellings.texts(codes[at])
        if (spellings.any_number | spellings.bound)[row].any() or len(row) < 2:
            return False
        words = row[numeric][spellings.word[row[numeric]]]
        is_ruled = all(not one or _DASHES.fullmatch(one) for one in texts) and not numeric[0]
        repeats_header = row[0] == codes[0, 0] and bool(texts[0]) and row[0] not in body.codes[:, 0]
        if is_ruled or repeats_header or all(one.startswith("CDE_ID:") for one in texts if one):
            return True
        if not len(words):
            return False
        has_no_id = not numeric[0] and (not texts[0] or bool(_DASHES.fullmatch(texts[0])))
        are_names = len(set(words)) == numeric.sum() and ids_have_digits and not re.search(r"\d", texts[0])
        is_alone = not spellings.word[codes[2:, numeric]].any()
        return has_no_id or (are_names and not numeric[0]) or (at == 1 and is_alone and len(set(words)) > 1)

    return len(list(takewhile(is_extra, range(1, len(codes) - len(body.codes)))))


def _fitted(names: list[str], line: int, below: Sequence[CellRow], width: int) -> list[str]:
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width:
        return names
    if len(names) == width - 1:
        if is_blank([cells[-1] for _, cells in below]):  # a separator ends each row of data
            return [*names, ""]
        ids = [cells[0] for _, cells in below]
        if len(set(ids)) == len(ids) and not all(re.fullmatch(r"-?\d*[.,]\d+", one) for one in ids):
            return ["", *names]  # R leaves out the name of its row names
    other = next((record for record in below if len(record.cells) == width), below[0])
    raise InputError(
        f"Ragged rows: the header, line {line}, has {len(names):,} cells, but line {other.line} has "
        f"{len(other.cells):,}. Check the file, or set `delimiter` or `skip_rows`.",
        code="ragged_rows",
    )
