"""Passes over a table's numbers, a block of rows at a time."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.core.stored import StoredMatrix, row_entries
from rulenmf.limits import Limits
from rulenmf.preprocessing import Preparation
from rulenmf.tables import Table
from rulenmf.tables.layout.reshaping import select

T = TypeVar("T")
Run: TypeAlias = Callable[[Sequence[Callable[[], Any]], Callable[[int], None]], Iterator[Any]]

FEW_ROWS = 1_000  # are read one by one, and not with their blocks
MAX_BLOCK_ROWS = 200_000


def one_by_one(tasks: Sequence[Callable[[], T]], _: object) -> Iterator[T]:
    """Stands in for an executor where nothing is fitted."""
    return (task() for task in tasks)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Reads some rows when called. A pickle holds only these rows, or only their place in the file."""

    numbers: Matrix | StoredMatrix
    span: slice

    def __call__(self) -> Matrix:
        return self.numbers[self.span]

    def __reduce__(self) -> tuple[Any, ...]:
        numbers, first, end = self.numbers, self.span.start, self.span.stop
        own = numbers.part(first, end) if isinstance(numbers, StoredMatrix) else numbers[first:end]
        return _Rows, (own, slice(0, end - first))


def _apply(task: Callable[..., T], read: Callable[[], Matrix], *own: Any) -> T:
    return task(read(), *own)


def _prepared(numbers: Matrix, names: list[str], preparation: Preparation, limits: Limits) -> Matrix:
    return preparation.apply(Table(names, numbers), limits)


class Reader:
    """A table in blocks of about `entries` cells. `run` is an executor's."""

    def __init__(self, table: Table, entries: int, run: Run, on_progress: OnProgress | None) -> None:
        self.table, self._run, self._on_progress = table, run, on_progress
        self.row_entries = row_entries(table.numbers)
        # A row counts as some entries even if it has none, since it still has loadings.
        ends = np.cumsum(np.maximum(self.row_entries, entries / MAX_BLOCK_ROWS))
        cuts = np.searchsorted(ends, np.arange(0, ends[-1], entries), side="right")
        self.spans = [slice(*pair) for pair in pairwise(np.unique([0, *cuts, table.n_rows]).tolist())]
        self._reads: list[Callable[[], Matrix]] = [_Rows(table.numbers, span) for span in self.spans]

    def prepared(self, preparation: Preparation, limits: Limits) -> "Reader":
        """The same blocks, as rows of X."""
        other, numbers, names = copy(self), self.table.numbers, list(self.table.numeric_columns)
        if isinstance(numbers, StoredMatrix):  # the other columns are then never read
            names = preparation.columns
            numbers = select(numbers, [self.table.numeric_columns[name] for name in names])
        # This is sent with every block, so it holds no more than is needed, and no secret settings.
        bare = preparation.model_copy(update={"left_out": {}, "symbols": {}})
        prepare = partial(_prepared, names=names, preparation=bare, limits=Limits.of(limits))
        other._reads = [partial(_apply, prepare, _Rows(numbers, span)) for span in self.spans]
        return other

    def changed(self, change: Callable[..., Matrix], *by_row: Any) -> "Reader":
        """The same blocks, each as `change` gives it. Its arguments are those of a task."""
        other = copy(self)
        other._reads = self.tasks(change, *by_row)
        return other

    def tasks(self, task: Callable[..., T], *by_row: Any) -> list[Callable[[], T]]:
        """For each block: `task` of its cells, and of its rows of each array in `by_row` (or of None)."""
        return [
            partial(_apply, task, read, *(None if array is None else array[span] for array in by_row))
            for read, span in zip(self._reads, self.spans, strict=True)
        ]

    def map(self, stage: str, task: Callable[..., T], *by_row: Any) -> Iterator[T]:
        """The results of `tasks`, in order."""
        return self._run(self.tasks(task, *by_row), self.reporter(stage))

    def reporter(
        self, stage: str, iteration: int = 0, objective: float | None = None
    ) -> Callable[[int], None]:
        """Takes the number of blocks that are done."""

        def report(done: int) -> None:
            if self._on_progress:
                self._on_progress(
                    Progress(f"{stage}, block {done + 1} of {len(self.spans)}", iteration, objective)
                )

        return report

    def take(self, rows: Indices) -> Matrix:
        """The numbers of these rows, which are in rising order."""
        if len(rows) <= FEW_ROWS or not isinstance(self.table.numbers, StoredMatrix):
            return self.table.numbers[rows]
        chosen = np.zeros(self.table.n_rows, np.bool_)
        chosen[rows] = True
        return _stacked(list(self.map("sampling", _chosen_rows, chosen)))

    def survey(self) -> tuple[str, Indices]:
        """A SHA-256 of the numbers, and the rows without which a sample could misjudge a column.

        Such a row holds a column's lowest value, where that is negative or some of its cells are missing.
        """
        digest, n_columns = hashlib.sha256(), self.table.numbers.shape[1]
        lowest, rows, has_gaps = (
            np.full(n_columns, np.inf),
            np.zeros(n_columns, np.intp),
            np.zeros(n_columns, bool),
        )
        for span, (own, values, at, gaps) in zip(self.spans, self.map("reading", _survey), strict=True):
            digest.update(own)
            lower, has_gaps = values < lowest, has_gaps | gaps
            lowest[lower], rows[lower] = values[lower], span.start + at[lower]
        return digest.hexdigest(), np.unique(rows[(lowest < 0) | has_gaps])


def _stacked(parts: list[Matrix]) -> Matrix:
    return np.vstack(parts) if isinstance(parts[0], np.ndarray) else sparse.vstack(parts, format="csr")


def _chosen_rows(numbers: Matrix, chosen: Mask) -> Matrix:
    return numbers[np.flatnonzero(chosen)]


def _survey(numbers: Matrix) -> tuple[bytes, Floats, Indices, Mask]:
    """A digest, and for each column: its lowest value, that value's row, and whether a cell is missing."""
    if isinstance(numbers, np.ndarray):
        gaps = np.isnan(numbers)
        values = np.ascontiguousarray(np.where(gaps, np.inf, numbers))
        return (
            hashlib.sha256(values.data).digest(),
            values.min(axis=0),
            values.argmin(axis=0),
            np.asarray(gaps.any(axis=0)),
        )
    digest, n_columns = hashlib.sha256(), numbers.shape[1]
    for part in (numbers.data, numbers.indices.astype(np.int32), np.diff(numbers.indptr).astype(np.int32)):
        digest.update(np.ascontiguousarray(part).data)
    # Sparse columns hold zeros, so only negative values matter. Each column's lowest is written last.
    negative = np.flatnonzero(numbers.data < 0)
    negative = negative[np.argsort(-numbers.data[negative], kind="stable")]
    lowest, rows, columns = np.zeros(n_columns), np.zeros(n_columns, np.intp), numbers.indices[negative]
    lowest[columns], rows[columns] = (
        numbers.data[negative],
        numbers.indptr.searchsorted(negative, "right") - 1,
    )
    return digest.digest(), lowest, rows, np.zeros(n_columns, np.bool_)
