"""Names of columns and rows."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_known, check_unique
from rulenmf.tables.unpacking.encoding import clean

_ID_NAME = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^(|unnamed: 0|row[._ ]?names?)$)|[a-z]I[Dd]$")
_UNIT_OF_STUDY = re.compile(
    r"(?i)#?(patient|pat|subject|participant|sample|specimen|donor|animal|mouse|case|record|gene|entrez)"
    r"[\W_]*(id|no|nr|num|number|code|name)?\.?|mrn|no\.|nr\.?|#"
)
_SAMPLE_NAME = re.compile(
    r"(?i)(.*[\W_])?(sample|specimen|subject|patient|participant|donor|cell|barcode|run|library|doc(ument)?)s?"
    r"[\W_]*(id|name|barcode)?|id|(r\.)?file[\W_]?name"
)
_LABEL_NAME = re.compile(
    r"(?i)((sample|study|treatment|class|injection|run)[\W_]?)?(batch|class|group|label|order|plate|replicate|"
    r"condition|treatment|cluster|cohort|phenotype|genotype|diagnosis|outcome|time[\W_]?point)"
    r"([\W_]?(id|no|nr|number|code))?|sample[\W_]?type|injection"
)
_EDGE = 30

Item = TypeVar("Item")


class Ids(NamedTuple):
    """The position and values of the id column, or None for both."""

    at: int | None = None
    values: list[str] | None = None
    warnings: Sequence[str] = ()


def label(value: Any) -> str:
    """Any cell as text; 3.0 is "3"."""
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")
    if hasattr(value, "hour") and hasattr(value, "year"):
        return str(value).removesuffix(" 00:00:00")
    return clean(str(value))


def default_names(count: int) -> list[str]:
    """x0, x1, …. The first 10,000 are cached, since making them can take longer than a small fit."""
    return _first_names()[:count] + [f"x{at}" for at in range(len(_first_names()), count)]


@cache
def _first_names() -> list[str]:
    return [f"x{at}" for at in range(10_000)]


def column_names(header: Sequence[str] | None, count: int) -> list[str]:
    """The header with its gaps filled. Refuses duplicates."""
    if header is None:
        return default_names(count)
    if len(header) != count:
        raise InputError(f"`columns` has {len(header):,} names for {count:,} columns.")
    names = list(header) if all(header) else [name or f"x{at}" for at, name in enumerate(header)]
    check_unique(names, "column name", "columns")
    return names


def checked_ids(ids: Sequence[str | None], count: int, source: str) -> list[str]:
    """Refuse ids that repeat, are empty or are not `count` in number. `source` says where they are from."""
    if len(ids) != count:
        raise InputError(f"{source} has {len(ids):,} ids for {count:,} rows.")
    present = [one for one in ids if one]
    if len(present) < count:
        row = next(at for at, one in enumerate(ids, 1) if not one)
        raise InputError(f"{source} has no id for row {row}.")
    check_unique(present, "row id", f"{source}, rows")
    return present


def made_unique(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """Names with repeats numbered (TBCE, TBCE-1), as is usual for gene symbols, and a warning of it."""
    names = list(names)
    taken = set(names)
    last: dict[str, int] = {}
    renamed = []
    for at, name in enumerate(names):
        if name in last:
            while names[at] in taken:
                last[name] += 1
                names[at] = f"{name}-{last[name]}"
            taken.add(names[at])
            renamed.append(names[at])
        last.setdefault(name, 0)
    return names, [f"Some names repeat, so a number was added: {listed(renamed)}."] if renamed else []


def is_id_name(name: str) -> bool:
    """Whether a column's name says that it holds ids: `id`, `doc_id`, `TextID`, `ID_REF`, or no name."""
    return bool(_ID_NAME.search(name))


def may_hold_ids(name: str) -> bool:
    """A weaker test than `is_id_name`, which also accepts names such as `patient` and `Sample No.`."""
    return is_id_name(name) or bool(_UNIT_OF_STUDY.fullmatch(name))


def names_samples(name: str) -> bool:
    """Whether a column's name, such as `Sample ID` or `Tumor_Sample_Barcode`, says that it names samples."""
    return bool(_SAMPLE_NAME.fullmatch(name[-200:]))


def names_labels(name: str) -> bool:
    """Whether a name, such as `batch`, `Class` or `injection order`, is that of a label of the samples."""
    return bool(_LABEL_NAME.fullmatch(name))


def is_counter(column: str | None, values: Sequence[str | None]) -> bool:
    """Whether a column with no real name only numbers the rows, as R and pandas do in saving a table."""
    is_unnamed = column in (None, "", "x0", "X", "Unnamed: 0", "index")
    if not is_unnamed or not values or values[0] not in ("0", "1"):
        return False
    return all(value == str(at) for at, value in enumerate(values, int(values[0] or 0)))


def first_and_last(items: Sequence[Item]) -> list[Item]:
    """The first and last 30 items: ids, annotations and totals stand at a table's edges."""
    return [*items[:_EDGE], *items[max(_EDGE, len(items) - _EDGE) :]]


def repeated_ids_warning(column: str) -> str:
    """For a first column that is named like ids, but cannot name the rows."""
    return f"Column {quoted(column)} does not name the rows, because some of its ids are repeated or empty."


def find_ids(
    names: Sequence[str],
    header: Sequence[str] | None,
    options: ReadOptions,
    first_is_text: bool,
    cells: Callable[[int], Sequence[str | None]],
) -> Ids:
    """The id column: `id_column`, else the first, if it is unique and is text or named like an id."""
    if options.id_column is not None:
        check_known("id_column", [options.id_column], names)
        at = names.index(options.id_column)
        values = cells(at)
        return Ids(at, checked_ids(values, len(values), f"Column {quoted(names[at])}"))
    named = bool(header and is_id_name(header[0]))
    if not names or names[0] in options.numeric_columns or not (named or first_is_text):
        return Ids()
    values = cells(0)
    try:
        return Ids(0, checked_ids(values, len(values), "it"))
    except InputError:
        return Ids(warnings=[repeated_ids_warning(names[0])] if named else [])
