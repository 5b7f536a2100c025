"""Tables from objects in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rulenmf.errors import InputError
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import NUMBER_KINDS, as_matrix, check_dimensions, check_shape, checked
from rulenmf.tables.layout.frames import table_from_frame
from rulenmf.tables.layout.reshaping import with_ids
from rulenmf.tables.parsing.names import checked_ids, column_names, is_id_name, label
from rulenmf.tables.table import Table


def as_table(
    data: Any,
    *,
    columns: Sequence[Any] | None = None,
    row_ids: Sequence[Any] | None = None,
    id_column: str | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Table:
    """A table from a DataFrame, a 2-D array, a sparse matrix or a list of rows. A Table is returned as is.

    Float64 data are shared, not copied, and never changed.
    """
    if isinstance(data, Table):
        return data
    if row_ids is not None and id_column is not None:
        raise InputError("Give `row_ids` or `id_column`, not both.")
    if not (isinstance(data, pd.DataFrame) or sparse.issparse(data)):
        data = _array(data, limits)
    check_dimensions(data.shape)
    n_rows, n_columns = data.shape
    header = None if columns is None else [label(name) for name in columns]
    names = None if header is None else column_names(header, n_columns)
    ids = None
    if row_ids is not None:
        ids = checked_ids([None if one is None else label(one) for one in row_ids], n_rows, "`row_ids`")
    options = ReadOptions(id_column=id_column and label(id_column))
    has_ids = id_column is not None or (header and is_id_name(header[0]))  # as floats, they may lose digits
    is_numbers = isinstance(data, np.ndarray) and data.dtype.kind in NUMBER_KINDS
    if sparse.issparse(data) or (is_numbers and not has_ids):
        numbers = as_matrix(data, limits)
        table = Table(names or column_names(None, n_columns), numbers, {}, ids)
        return checked(with_ids(table, options, header), limits)
    frame = (
        data if isinstance(data, pd.DataFrame) else pd.DataFrame(data, dtype=None if is_numbers else object)
    )
    if header is not None:
        frame = frame.set_axis(header, axis=1)
    return checked(table_from_frame(frame, options, limits, ids), limits)


def _array(data: Any, limits: Limits) -> Any:
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in NUMBER_KINDS:
        return np.where(np.ma.getmaskarray(data), np.nan, data.data)
    if not isinstance(data, list | tuple):
        array = np.asarray(data)
        return pd.DataFrame(array) if array.dtype.names and array.ndim == 1 else array
    if not data:
        raise InputError("The table has no rows of data.")
    for at, row in enumerate(data, 1):
        if not isinstance(row, list | tuple) and np.ndim(row) != 1:
            raise InputError(f"A matrix is a list of rows, but row {at} is not a list of cells.")
        if len(row) != len(data[0]):
            raise InputError(f"Ragged rows: row {at} has {len(row):,} cells, but row 1 has {len(data[0]):,}.")
    check_shape(limits, len(data), max(0, len(data[0]) - 1))  # one may be the ids
    cells = np.fromiter((cell for row in data for cell in row), dtype=object, count=len(data) * len(data[0]))
    if set(map(type, cells)) <= {float, int, bool, type(None)}:
        try:
            floats = cells.astype(np.float64).reshape(len(data), -1)
        except OverflowError:
            pass  # reported below, with its column
        else:
            if not (np.abs(floats) >= 2**53).any():  # ids so long would lose digits
                return floats
    return cells.reshape(len(data), len(data[0]))
