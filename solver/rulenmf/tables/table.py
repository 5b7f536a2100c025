"""A table, whatever file it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count, filterfalse
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Matrix
from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.limits import Limits


class NeedsWholeTable(InputError):
    """What was asked cannot be done while the matrix stays in its file."""

    code = "needs_whole_table"


def in_files(names: Sequence[str]) -> str:
    """`In 'counts.tsv': `, to open a message."""
    return f"In {listed(names, 1)}: " if any(names) else ""


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns over the same rows. Every field is plain data, so a table can be stored whole.

    `columns` holds all names in file order, without the id column. Those that are keys of `text` are
    object arrays of str, with None for missing. The rest are, in order, the columns of `numbers`
    (float64, dense or CSR), with NaN for missing. In a table from `open_table`, `numbers` is still in its
    file: `take` reads some rows, and `loaded` all.

    `left_out` gives, for each name that is no measurement, its key in LEFT_OUT_REASONS. Such a column is
    still here for rules to read, but never enters X; such a row is gone. `symbols` gives the name to show
    people for a column that is named by an id. `column_annotations` holds what the file says about its
    columns, by annotation and then by column; it becomes covariates if the table is transposed.

    `file_names` are those of the files that were sent. Of the `warnings`, the `cell_warnings` are about how
    cells were read and not about X, so they also hold where the table serves as a sample sheet.
    """

    columns: list[str]
    numbers: Matrix | StoredMatrix
    text: dict[str, NDArray[np.object_]] = field(default_factory=dict)
    row_ids: list[str] | None = None
    id_column: str | None = None
    name: str = "table"
    read_as: dict[str, Any] = field(default_factory=dict)  # JSON: format, encoding, delimiter, …
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    symbols: dict[str, str] = field(default_factory=dict)
    column_annotations: dict[str, dict[str, str]] = field(default_factory=dict)
    file_names: list[str] = field(default_factory=list)
    cell_warnings: list[str] = field(default_factory=list)

    @classmethod
    def of_columns(cls, columns: Mapping[str, NDArray[Any]], n_rows: int) -> "Table":
        """From arrays such as `column` gives."""
        text = {name: values for name, values in columns.items() if values.dtype == object}
        numbers = [values for name, values in columns.items() if name not in text]
        return cls(list(columns), np.reshape(numbers, (len(numbers), n_rows)).T, text)

    @property
    def n_rows(self) -> int:
        return int(self.numbers.shape[0])

    @property
    def matrix(self) -> Matrix:
        """`numbers`, for work that needs them in memory."""
        if isinstance(self.numbers, StoredMatrix):
            raise NeedsWholeTable(
                f"This needs all of {quoted(self.name)} in memory, but it is read in place."
            )
        return self.numbers

    def loaded(self, limits: Limits) -> "Table":
        """The same table with its numbers in memory, if the limits allow that."""
        if not isinstance(self.numbers, StoredMatrix):
            return self
        entries, what = self.numbers.n_entries(), f"this needs all of {quoted(self.name)} in memory, but its"
        limits.check("max_cells", entries, f"{what} number of cells")
        size = entries * (12 if self.numbers.is_sparse else 8)
        limits.check("max_memory_bytes", size, f"{what} size in bytes")
        return replace(self, numbers=self.numbers[:])

    @cached_property
    def numeric_columns(self) -> dict[str, int]:
        """Each numeric column's position in `numbers`."""
        return dict(zip(filterfalse(self.text.__contains__, self.columns), count(), strict=False))

    @property
    def annotations(self) -> list[str]:
        """Numeric columns that describe the rows, as an h5ad's `obs` does. They never enter X."""
        return list(self.read_as.get("annotations", []))

    @property
    def reading(self) -> dict[str, Any]:
        """The fields of ReadOptions that read another file as this one was read."""
        turned = {"transpose": True} if self.read_as.get("transpose") else {}
        return {**self.read_as.get("options", {}), **self.read_as.get("chosen", {}), **turned}

    @property
    def place(self) -> str:
        """What opens a message about the table's file, or nothing if it came from none."""
        return in_files(self.file_names)

    def warns(self, warning: str) -> bool:
        """Whether it has this warning, with or without its file's name."""
        return warning in self.warnings or self.place + warning in self.warnings

    def with_placed_warnings(self) -> "Table":
        """The same table, with its file named in each warning."""
        return replace(self, warnings=[self.place + one.removeprefix(self.place) for one in self.warnings])

    def __contains__(self, name: str) -> bool:
        return name in self.text or name in self.numeric_columns

    def column(self, name: str) -> NDArray[Any]:
        """One column's values: float64 with NaN, or str objects with None."""
        if name in self.text:
            return self.text[name]
        if name not in self.numeric_columns:
            near = suggestion(name, self.columns)
            raise InputError(f"There is no column {quoted(name)}.{near}", code="unknown_column")
        at = self.numeric_columns[name]
        if isinstance(self.numbers, StoredMatrix):
            return self.numbers.column(at)
        if isinstance(self.numbers, np.ndarray):
            return self.numbers[:, at]
        return np.asarray(self._by_column[:, [at]].toarray()).ravel()

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return sparse.csc_array(self.numbers)

    def noting(self, *warnings: str, **read_as: Any) -> "Table":
        """The same table, with more warnings and more facts in `read_as`."""
        return replace(self, warnings=[*self.warnings, *warnings], read_as=self.read_as | read_as)

    def take(self, rows: NDArray[np.intp]) -> "Table":
        """The same columns over the given rows."""
        ids = None if self.row_ids is None else [self.row_ids[row] for row in rows]
        text = {name: values[rows] for name, values in self.text.items()}
        return replace(self, numbers=self.numbers[rows], text=text, row_ids=ids, warnings=[])
