"""From a table to the non-negative matrix X."""

from collections.abc import Collection, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field
from scipy import sparse

from rulenmf.core.arrays import Matrix
from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import MatrixOptions
from rulenmf.preprocessing.statistics import Statistics, column_extremes, statistics
from rulenmf.tables.checks import check_known, first_cell, row_name
from rulenmf.tables.metadata_warnings import column_warnings
from rulenmf.tables.naming import default_names
from rulenmf.tables.reshaping import select
from rulenmf.tables.table import Table

DOMINANT_SHARE = 0.9


class Preparation(BaseModel):
    """How X was made, so that new rows can be treated alike: shift, then clip, then scale."""

    columns: list[str] = Field(description="The columns of X, in order")
    left_out: dict[str, str] = Field({}, description="The table's other columns, and why each is not in X")
    shifts: dict[str, float] = Field({}, description="What was added to a column")
    clip: bool = Field(False, description="Whether values that are still negative become 0")
    scales: dict[str, float] = Field({}, description="What a column was divided by")
    symbols: dict[str, str] = Field({}, description="What people call a column, if the file gave that too")
    reading: dict[str, Any] = Field({}, description="The options that read new files as this table was read")

    def apply(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> Matrix:
        """X for new rows. Columns are matched by name, or by position if the table names none."""
        X = self._columns_of(table)
        if not self.clip and (cell := first_cell(X, _is_negative)):
            raise InputError(
                f"{_negative_cell(X, cell, self.columns, table)}, but the fit allowed no negative values. "
                "Mend the rows, or fit again with `negatives` set to shift or clip."
            )
        return self._changed(X, limits)

    def undo(self, X: NDArray[np.float64]) -> NDArray[np.float64]:
        """Rows of X, or of its approximation, back in the table's units. Clipping cannot be undone."""
        shifts, scales = self._vectors()
        return X * scales - shifts

    def _vectors(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return (
            np.array([self.shifts.get(name, 0.0) for name in self.columns]),
            np.array([self.scales.get(name, 1.0) for name in self.columns]),
        )

    def _columns_of(self, table: Table) -> Matrix:
        at = table.numeric_columns
        absent = [name for name in self.columns if name not in at]
        if not absent:
            return select(table.numbers, [at[name] for name in self.columns])
        if not table.text and table.columns == default_names(len(self.columns)):
            return table.numbers
        if text := [name for name in absent if name in table.text or name == table.id_column]:
            raise InputError(f"The new rows hold text in {listed(text)}, where the fit had numbers.")
        if absent[0] in (table.row_ids or ()):
            raise InputError(
                f"The fit's columns, such as {quoted(absent[0])}, are rows here. Change `transpose`."
            )
        near = suggestion(absent[0], set(table.columns).difference(self.columns))
        raise InputError(f"The new rows lack columns of the fit: {listed(absent)}.{near}")

    def _changed(self, X: Matrix, limits: Limits) -> Matrix:
        if not (self.shifts or self.scales or (self.clip and first_cell(X, _is_negative))):
            return X
        shifts, scales = self._vectors()
        with np.errstate(over="ignore"):
            if isinstance(X, np.ndarray):
                X = values = X + shifts
            else:
                X = _shifted(X, shifts, limits)
                values, scales = X.data, scales[X.indices]
            if self.clip:
                np.maximum(values, 0, out=values)
            values /= scales
        if cell := first_cell(X, np.isinf):
            raise InputError(f"Column {quoted(self.columns[cell[1]])} overflows when shifted or scaled.")
        return X


class Prepared(NamedTuple):
    X: Matrix
    preparation: Preparation
    warnings: list[str]


def prepare(
    table: Table, options: MatrixOptions, keep_out: Collection[str] = (), limits: Limits = DEFAULT_LIMITS
) -> Prepared:
    """X from the table's numeric columns, less `options.exclude` and `keep_out`. X may share their memory."""
    check_known("exclude", set(options.exclude) - {table.id_column or ""}, table.columns)
    columns = list(table.numeric_columns) if table.text else table.columns
    lowest = column_extremes(table.numbers, np.fmin)
    minima = {columns[at]: float(lowest[at]) for at in np.flatnonzero(~(lowest >= 0)).tolist()}
    left_out = _left_out(table, minima, options, keep_out)
    X = table.numbers
    if len(left_out) > len(table.text):
        columns = [name for name in columns if name not in left_out]
        X = select(X, [table.numeric_columns[name] for name in columns])
    if not columns:
        raise _no_numbers(left_out)
    negative = [name for name in minima if name not in left_out]
    if negative and options.negatives == "refuse":
        raise _negatives(X, negative, columns, table)
    shifts = {name: -minima[name] for name in negative if options.negatives == "shift"}
    clip = options.negatives in ("shift", "clip")
    preparation = Preparation(columns=columns, left_out=left_out, shifts=shifts, clip=clip)
    if negative:
        X = preparation._changed(X, limits)
    found = statistics(X)
    if not found.highest.any():
        raise InputError("The matrix is all zero, so there is nothing to factorize.")
    warnings = _change_warnings(left_out, negative, options) + _content_warnings(found, columns, table)
    warnings += column_warnings(table, columns)
    if options.scale == "none":
        _check_magnitude(found, columns)
        return Prepared(X, preparation, warnings + _dominance(found, columns))
    scales = (found.highest if options.scale == "max" else found.rms).tolist()
    preparation.scales = {name: scale for name, scale in zip(columns, scales, strict=True) if scale > 0}
    X = Preparation(columns=columns, scales=preparation.scales)._changed(X, limits)
    return Prepared(X, preparation, warnings)


def _left_out(
    table: Table, minima: dict[str, float], options: MatrixOptions, keep_out: Collection[str]
) -> dict[str, str]:
    """`minima` holds the lowest value of each column that is negative, and NaN for each that is empty."""
    reasons = {
        "excluded": options.exclude,
        "label": keep_out,
        "text": table.text,
        "annotation": table.annotations,
        "empty": [name for name, lowest in minima.items() if np.isnan(lowest)],
        "negative": minima if options.negatives == "drop" else [],
    }
    why = {name: reason for reason, names in reversed(reasons.items()) for name in names}
    return {name: why[name] for name in filter(why.__contains__, table.columns if why else ())}


def _check_magnitude(found: Statistics, columns: Sequence[str]) -> None:
    """The fit squares the cells, which must neither overflow nor vanish."""
    at = int(found.highest.argmax())
    if not 1e-90 < found.highest[at] < 1e90:
        raise InputError(
            f"The largest value is {found.highest[at]:.3g}, in column {quoted(columns[at])}, but must "
            "lie between 1e-90 and 1e90. Set `scale` to max, or list a placeholder value in `missing`."
        )


def _is_negative(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    return values < 0


def _shifted(X: sparse.csr_array, shifts: NDArray[np.float64], limits: Limits) -> sparse.csr_array:
    """A copy. Shifting fills a column's zeros, so only those columns become dense."""
    m, moved = X.shape[0], np.flatnonzero(shifts)
    if not len(moved):
        return X.copy()
    limits.check("max_cells", X.nnz + m * len(moved), "the number of entries after shifting")
    rows = (np.tile(shifts[moved], m), np.tile(moved, m), np.arange(m + 1) * len(moved))
    return X + sparse.csr_array(rows, shape=X.shape)


def _no_numbers(left_out: dict[str, str]) -> InputError:
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        by_reason.setdefault(reason, []).append(name)
    reasons = "".join(f" {reason.capitalize()}: {listed(names, 4)}." for reason, names in by_reason.items())
    return InputError(f"The table has no numeric column to factorize.{reasons}")


def _negative_cell(X: Matrix, cell: tuple[int, int], columns: Sequence[str], table: Table) -> str:
    return f"Column {quoted(columns[cell[1]])} is {X[cell]:g} in {row_name(cell[0], table.row_ids)}"


def _negatives(X: Matrix, negative: list[str], columns: Sequence[str], table: Table) -> InputError:
    cell = first_cell(X, _is_negative) or (0, 0)
    layers = [layer for layer in table.read_as.get("layers", []) if layer != table.read_as["layer"]]
    return InputError(
        f"The matrix must not be negative, but has negative values in {listed(negative, 20)}. "
        f"{_negative_cell(X, cell, columns, table)}. Set `negatives` to drop (leave those columns out), "
        "shift (move each to start at 0) or clip (make the values 0), or name the columns in `exclude`."
        + (f" Another `layer` may hold counts: {listed(layers)}." if layers else "")
    )


def _change_warnings(left_out: dict[str, str], negative: list[str], options: MatrixOptions) -> list[str]:
    changes = {
        "Columns with no values were left out": [name for name, why in left_out.items() if why == "empty"],
        "Columns with negative values were dropped": [
            name for name, why in left_out.items() if why == "negative"
        ],
        "Columns were shifted to start at 0": negative if options.negatives == "shift" else [],
        "Negative values were clipped to 0 in": negative if options.negatives == "clip" else [],
    }
    return [f"{change}: {listed(names)}." for change, names in changes.items() if names]


def _content_warnings(found: Statistics, columns: Sequence[str], table: Table) -> list[str]:
    warnings = []
    if zero := list(compress(columns, found.highest == 0)):
        warnings.append(f"Columns that are all zero add nothing to the factors: {listed(zero)}.")
    if len(found.zero_rows):
        count, first = len(found.zero_rows), row_name(int(found.zero_rows[0]), table.row_ids)
        warnings.append(f"Rows that are all zero or missing tell the fit nothing: {count:,}, first {first}.")
    if found.n_missing:
        share = found.n_missing / (table.n_rows * len(columns))
        warnings.append(f"Missing cells: {found.n_missing:,} ({share:.1%}). The fit and its error skip them.")
    return warnings


def _dominance(found: Statistics, columns: Sequence[str]) -> list[str]:
    largest = int(found.shares.argmax())
    if len(columns) < 3 or found.shares[largest] < DOMINANT_SHARE:
        return []
    return [
        f"Column {quoted(columns[largest])} is {found.shares[largest]:.0%} of the matrix's sum of squares, "
        "so it dominates the fit. Set `scale` to max or rms to weigh the columns alike."
    ]
