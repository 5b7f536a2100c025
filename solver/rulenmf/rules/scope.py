"""The columns that rules can read: a main table's, and those of other tables joined to its rows."""

import hashlib
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.core.stored import in_pieces
from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.rules.language.words import Vocabulary
from rulenmf.tables import Join, Table, as_sheet, join
from rulenmf.tables.parsing.dates import are_iso_dates

_CACHED_CELLS = 2**23
MAX_TEXT = 1000  # characters of a value or a name that a rule may have to spell out


class Categories(NamedTuple):
    """A text column as its sorted distinct values, and each row's position among them (-1 if missing)."""

    values: list[str]
    codes: NDArray[np.intp]

    def place(self, value: str) -> float:
        """A value's position; one that is absent falls halfway between its neighbours."""
        value = _shortened(value)
        at = bisect_left(self.values, value)
        return at - 0.5 * (self.values[at : at + 1] != [value])


class Scope:
    """Columns by name, on the main table's rows.

    A name belongs to the first table that has it; `<table name>.<column>` reaches any table's. Another
    table is joined when one of its columns is first read, and what that shows is added to `warnings`.
    """

    def __init__(self, main: Table, others: Sequence[Table] = ()) -> None:
        self.main = main
        self.tables = [main, *map(as_sheet, others)]
        self.n_rows = main.n_rows
        self.warnings: list[str] = []
        self.matrix_columns: Sequence[str] | None = None  # those of X, once a job has settled them
        self._joins: dict[int, Join | InputError | None] = {0: None}
        self._values: dict[str, NDArray[Any]] = {}
        self._categories: dict[str, Categories] = {}

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    @cached_property
    def names(self) -> list[str]:
        """Every column's own name, id columns included."""
        every = (name for table in self.tables for name in (table.id_column, *table.columns))
        return list(dict.fromkeys(name for name in every if name is not None))

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.names)

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each row id's position."""
        return {row_id: at for at, row_id in enumerate(self.main.row_ids or ())}

    @cached_property
    def row_totals(self) -> Floats:
        """Each row's sum over X's columns, as they were read. Outside a job, over all that could be in X."""
        numbers, at = self.main.numbers, self.main.numeric_columns
        names = self.matrix_columns
        if names is None:
            names = list(at.keys() - {*self.main.annotations, *self.main.left_out})
        if absent := [name for name in names if name not in at]:
            raise InputError(f"A row's total cannot be found without the columns {listed(absent)}.")
        counted = np.zeros(len(at), bool)
        counted[[at[name] for name in names]] = True
        return np.concatenate([row_totals(piece, counted) for piece in in_pieces(numbers)])

    def locate(self, name: str) -> tuple[int, str]:
        """The table that a name reads, by its place in `tables`, and the column's own name there."""
        found = self._find(name)
        if found is None:
            raise InputError(f"There is no column {quoted(name)}.{self.suggestion(name)}")
        return found

    def suggestion(self, name: str) -> str:
        """A "Did you mean" hint, in which `age` suggests `Age (years)` rather than `Stage`."""
        with_unit = re.compile(rf"{re.escape(name[:200])}\s*[(\[%]", re.IGNORECASE)
        return suggestion(next(filter(with_unit.match, self.names), name), [*self.names, *self._by_symbol])

    def name_of(self, table: int, column: str) -> str:
        """A name for that table's column that stays valid whichever table is the main one."""
        namesakes = [at for at, other in enumerate(self.tables) if at != table and _has(other, column)]
        if all(self._agrees(at, column, self._read(table, column)) for at in namesakes):
            return column
        return f"{self._titles[table]}.{column}"

    def readable(self, column: str) -> str:
        """A main column's symbol, such as TP53 for ENSG00000141510, if that names it alone; else its name."""
        symbol = self.main.symbols.get(column, column)
        return symbol if self._find(symbol) == (0, column) else column

    def is_copy(self, table: int, column: str) -> bool:
        """Whether the main table has a column of that name with the same values."""
        return column in self.main and self._agrees(table, column, self._read(0, column))

    def is_text(self, name: str) -> bool:
        table, column = self.locate(name)
        return column not in self.tables[table].numeric_columns

    def column(self, name: str) -> NDArray[Any]:
        """One column on the main table's rows: float64 with NaN, or str objects with None."""
        if name not in self._values:
            table, column = self.locate(name)
            values = self._read(table, column)
            if column == name:
                self._warn_of_namesakes(table, column, values)
            if len(self._values) * self.n_rows > _CACHED_CELLS:
                self._values.clear()
                self._categories.clear()
            self._values[name] = values
        return self._values[name]

    def categories(self, name: str) -> Categories:
        if name not in self._categories:
            cells = self.column(name).tolist()
            short = {cell: _shortened(cell) for cell in set(cells) - {None}}
            values = sorted(short.values())
            position = {value: at for at, value in enumerate(values)}
            code = {None: -1} | {cell: position[value] for cell, value in short.items()}
            self._categories[name] = Categories(values, np.array([code[cell] for cell in cells], np.intp))
        return self._categories[name]

    def dates(self, name: str) -> NDArray[np.datetime64] | None:
        """A column's days, with NaT where it is missing. None unless it holds dates such as 2024-01-31."""
        if not (self.is_text(name) and are_iso_dates(self.categories(name).values)):
            return None
        values, codes = self.categories(name)
        return np.array([*(value[:10] for value in values), "NaT"], "datetime64[D]")[codes]

    def holds(self, name: str, value: str) -> bool:
        """Whether a text column has this value."""
        return self.categories(name).place(value).is_integer()

    def rows_in(self, table: int) -> NDArray[np.intp] | None:
        """Each main row's position in that table (-1 if it has none), or None if they simply line up."""
        joined = self._joined(table)
        if isinstance(joined, InputError):
            raise joined
        for warning in (*self.tables[table].warnings, *joined.match.warnings) if joined else ():
            self.warn(warning)
        return joined.rows if joined else None

    @cached_property
    def unit_columns(self) -> list[str]:
        """The id columns of sheets of patients, each of whom has several rows here. It joins every table."""
        joins = ((at, self._joined(at)) for at in range(1, len(self.tables)))
        found = ((at, joined.match.unit_column) for at, joined in joins if isinstance(joined, Join))
        return [self.name_of(at, column) for at, column in found if column is not None]

    def with_main(self, main: Table) -> "Scope":
        """The same joins, for a main table that has the same rows and names as this one's."""
        other = Scope(main, self.tables[1:])
        other.matrix_columns, other.warnings = self.matrix_columns, self.warnings
        other._joins = {at: self._joined(at) for at in range(len(self.tables))}
        return other

    def take(self, rows: NDArray[np.intp]) -> "Scope":
        """The same columns over some of the rows, which keep the partners that they have here."""
        part = Scope(self.main.take(rows), self.tables[1:])
        part.matrix_columns = self.matrix_columns
        for at, table in enumerate(self.tables[1:], 1):
            joined = self._joined(at)
            if isinstance(joined, Join) and joined.rows is not None:
                joined = replace(joined, rows=joined.rows[rows])
            elif isinstance(joined, Join):
                part.tables[at] = table.take(rows)
            part._joins[at] = joined
        return part

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    @cached_property
    def _titles(self) -> list[str]:
        names = [table.name for table in self.tables]
        return [f"{name}_{at + 1}" if name in names[:at] else name for at, name in enumerate(names)]

    def _find(self, name: str) -> tuple[int, str] | None:
        for at, table in enumerate(self.tables):
            if _has(table, name):
                return at, name
        for titles in (self._titles, (title.partition(".")[0] for title in self._titles)):
            for at, title in enumerate(titles):
                if name.startswith(f"{title}.") and _has(self.tables[at], name[len(title) + 1 :]):
                    return at, name[len(title) + 1 :]
        return (0, self._by_symbol[name]) if name in self._by_symbol else None

    @cached_property
    def _by_symbol(self) -> dict[str, str]:
        """The main table's columns, under each symbol that only one of them has."""
        uses = Counter(self.main.symbols.values())
        return {symbol: name for name, symbol in self.main.symbols.items() if uses[symbol] == 1}

    def _read(self, at: int, column: str) -> NDArray[Any]:
        table, rows = self.tables[at], self.rows_in(at)
        values = table.column(column) if column in table else np.array(table.row_ids, object)
        if isinstance(joined := self._joined(at), Join):
            values = joined.merged.get(column, values)
        if rows is None:
            return np.ascontiguousarray(values)
        return np.append(values, np.array([None], values.dtype))[rows]  # row -1 is the missing value

    def _warn_of_namesakes(self, owner: int, column: str, values: NDArray[Any]) -> None:
        for at, table in enumerate(self.tables):
            if at != owner and column in table and not self._agrees(at, column, values):
                self.warn(
                    f"Column {quoted(column)} is read from {quoted(self._titles[owner])}, though "
                    f"{quoted(self._titles[at])} has one of that name with other values. "
                    f"To read that one, write {quoted(f'{self._titles[at]}.{column}', 200)}."
                )

    def _agrees(self, at: int, column: str, values: NDArray[Any]) -> bool:
        try:
            theirs, rows = self._read(at, column), self.rows_in(at)
        except InputError:  # a table that cannot be joined matters only to rules that read it
            return False
        shared = slice(None) if rows is None else rows >= 0
        return theirs.dtype == values.dtype and np.array_equal(
            theirs[shared], values[shared], equal_nan=values.dtype != object
        )

    def _joined(self, table: int) -> Join | InputError | None:
        if table not in self._joins:
            try:
                self._joins[table] = join(self.main, self.tables[table])
            except InputError as error:
                self._joins[table] = error
        return self._joins[table]


def row_totals(numbers: Matrix, counted: Mask) -> Floats:
    """Each row's sum over the `counted` columns, without its missing cells."""
    if isinstance(numbers, np.ndarray):
        return np.asarray(numbers.sum(axis=1, where=counted & ~np.isnan(numbers)))
    cells = np.nan_to_num(numbers.data) * counted[numbers.indices]
    return np.asarray(sparse.csr_array((cells, numbers.indices, numbers.indptr), numbers.shape).sum(axis=1))


def _shortened(value: str) -> str:
    """A very long value as its start and a digest of the whole, so that a rule that names it stays short."""
    if len(value) <= MAX_TEXT:
        return value
    return f"{value[:80]}… #{hashlib.sha256(value.encode(errors='replace')).hexdigest()[:12]}"


def _has(table: Table, name: str) -> bool:
    return name in table or (name == table.id_column and table.row_ids is not None)
