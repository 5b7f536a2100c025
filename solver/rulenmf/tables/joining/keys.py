"""Finding the columns of two tables that hold the same ids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from rulenmf.core.stored import StoredMatrix, is_dense
from rulenmf.tables.joining.id_matching import IdMatch, IdSet, exact_match, loose_match, prefix_match
from rulenmf.tables.layout.reshaping import labels
from rulenmf.tables.parsing.names import first_and_last, is_counter, may_hold_ids
from rulenmf.tables.table import Table


class Trust(IntEnum):
    """How likely a column is to be meant as the ids, before its values are compared."""

    NUMBERS = 0  # whole numbers under a name that says nothing
    ROW_NUMBERS = 1  # 1, 2, 3, …, as R and pandas write before each row
    TEXT = 2  # or numbers under a name like `patient`
    NAMESAKE = 3  # named like the other table's id column
    ROW_IDS = 4


@dataclass(frozen=True)
class JoinKey:
    """A column that may hold ids. `column` is None for row ids that have no name."""

    column: str | None
    cells: Sequence[str | None]
    trust: Trust

    @cached_property
    def ids(self) -> IdSet:
        """The distinct values."""
        return IdSet(self.cells)

    @cached_property
    def is_unique(self) -> bool:
        """Whether no value is on two rows."""
        return len(self.ids.ids) == sum(cell is not None for cell in self.cells)

    @property
    def is_named(self) -> bool:
        """Whether its place or its name says that it holds ids."""
        return self.trust >= Trust.NAMESAKE or (self.trust == Trust.TEXT and may_hold_ids(self.column or "-"))


@dataclass(frozen=True)
class KeyPair:
    """A key of the table, a key of the sheet, and how their values pair up."""

    ours: JoinKey
    theirs: JoinKey
    match: IdMatch

    @cached_property
    def rows(self) -> list[int]:
        """For each row of the table, the sheet's first row with its id, or -1."""
        first = {cell: at for at, cell in reversed(list(enumerate(self.theirs.cells)))}
        pairs = self.match.pairs
        return [first[pairs[cell]] if cell in pairs else -1 for cell in self.ours.cells]

    @property
    def is_broad(self) -> bool:
        """Whether it pairs at least half of the shorter list."""
        return 2 * self.match.size >= min(len(self.ours.ids.ids), len(self.theirs.cells))

    def contradicts(self, other: "KeyPair") -> bool:
        """Whether the two give some row of the table different rows of the sheet."""
        return any(a != b and min(a, b) >= 0 for a, b in zip(self.rows, other.rows, strict=True))


def keys_of(table: Table, partner: Table) -> list[JoinKey]:
    """The row ids, the text columns, and the columns of whole numbers that could be ids."""
    keys = []
    if table.row_ids is not None:
        counts = is_counter(table.id_column, table.row_ids)
        keys.append(JoinKey(table.id_column, table.row_ids, Trust.ROW_NUMBERS if counts else Trust.ROW_IDS))
    numeric = first_and_last(list(table.numeric_columns)) if is_dense(table.numbers) else []
    if isinstance(table.numbers, StoredMatrix):  # reading a column may take a pass over the file
        numeric = list(filter(may_hold_ids, numeric))
    namesake = [partner.id_column] if partner.id_column and partner.id_column in table else []
    for name in dict.fromkeys([*namesake, *table.text, *numeric]):
        if name in namesake and not is_counter(name, partner.row_ids or ()):
            trust = Trust.NAMESAKE
        elif name in table.text or may_hold_ids(name):
            trust = Trust.TEXT
        elif _may_be_numbered(partner) and _are_distinct_whole_numbers(table, name):
            trust = Trust.NUMBERS
        else:
            continue
        keys.append(JoinKey(name, labels(table, name).tolist(), trust))
    return keys


def best_pairs(ours: Sequence[JoinKey], theirs: Sequence[JoinKey]) -> list[KeyPair]:
    """The pair of keys to join on, then any rival that is as good but gives other rows. May be empty.

    The table's own ids are tried first, then its other columns, then the starts of its ids, and row numbers
    last: a join on those is a join by position.
    """
    for stage in ([Trust.ROW_IDS], [Trust.NAMESAKE, Trust.TEXT], [Trust.ROW_NUMBERS]):
        keys = [key for key in ours if key.trust in stage]
        pairs = _pairs(keys, theirs, exact_match)
        likely = [pair for pair in pairs if pair.theirs.trust >= Trust.TEXT and _share(pair) >= 0.9]
        if not any(_share(pair) == 1 for pair in likely):
            pairs = _pairs(keys, [pair.theirs for pair in likely] or theirs, loose_match)
        if pairs:
            best = _best(pairs)
            return best if best[0].is_broad else _by_prefix(ours, theirs) or best
        if Trust.TEXT in stage and (best := _by_prefix(ours, theirs)):
            return best
    return []


def _by_prefix(ours: Sequence[JoinKey], theirs: Sequence[JoinKey]) -> list[KeyPair]:
    """As `best_pairs`, for a sheet of patients whose ids start those of the table's samples."""
    own = [key for key in ours if key.trust == Trust.ROW_IDS]
    owners = [key for key in theirs if key.trust >= Trust.TEXT and (key.is_unique or key.is_named)]
    pairs = [pair for pair in _pairs(own, owners, prefix_match) if pair.is_broad and pair.match.size > 2]
    return _best(pairs) if pairs else []


def _may_be_numbered(table: Table) -> bool:
    """Whether the table's ids may be numbers. R writes the id 7 as the column name X7."""
    names = [*first_and_last(table.row_ids or []), *first_and_last(table.columns)]
    return any(name.removeprefix("X")[:1].isdigit() for name in names)


def _are_distinct_whole_numbers(table: Table, name: str) -> bool:
    values = table.column(name)
    return bool((values == np.floor(values)).all()) and len(np.unique(values)) == len(values) > 2


def _share(pair: KeyPair) -> float:
    return pair.match.size / len(pair.ours.ids.ids)


def _pairs(
    ours: Sequence[JoinKey], theirs: Sequence[JoinKey], match: Callable[[IdSet, IdSet], IdMatch]
) -> list[KeyPair]:
    pairs = (KeyPair(a, b, match(a.ids, b.ids)) for a in ours for b in theirs if _may_pair(a, b))
    return [pair for pair in pairs if _is_convincing(pair)]


def _may_pair(ours: JoinKey, theirs: JoinKey) -> bool:
    """Whether one side looks like ids. Two columns of categories share values by chance."""
    if ours.trust == Trust.NAMESAKE:
        return True
    if ours.trust == Trust.TEXT:
        return theirs.trust >= Trust.TEXT and (theirs.is_unique or (theirs.is_named and ours.is_named))
    return theirs.is_named or 2 * len(theirs.ids.ids) >= min(len(ours.cells), len(theirs.cells))


def _is_convincing(pair: KeyPair) -> bool:
    ours, theirs, size = pair.ours, pair.theirs, pair.match.size
    if theirs.trust == Trust.NUMBERS:
        return size >= 0.9 * len(ours.ids.ids)
    if ours.trust == Trust.TEXT:
        return size > 0 and 2 * size >= len(ours.ids.ids)
    return size > 0 and (pair.is_broad or theirs.is_named or theirs.is_unique)


def _best(pairs: list[KeyPair]) -> list[KeyPair]:
    def merit(pair: KeyPair) -> tuple[int, ...]:
        same_name = pair.ours.column == pair.theirs.column
        return pair.theirs.trust, same_name, pair.match.size, pair.theirs.is_unique

    widest = max(pairs, key=lambda pair: pair.match.size)
    best = max((pair for pair in pairs if 2 * pair.match.size >= widest.match.size), key=merit)
    if widest.match.size > best.match.size and widest.theirs.is_unique and not widest.contradicts(best):
        return [widest] if widest.theirs.trust >= Trust.TEXT else [best]
    return [best, *(pair for pair in pairs if merit(pair) == merit(best) and pair.contradicts(best))]
