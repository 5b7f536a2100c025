"""DataFrames, arrays and sparse matrices as the files that the service reads."""

import csv
import io
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from rulenmf_client._forms import Form
from rulenmf_client.errors import InputError

_NUMBER_KINDS = "biuf"
_WIDE = 1000
_MAY_NAME_IDS = re.compile(r"(?i)id|^(unnamed|row|$)")


def as_frame_or_matrix(data: Any) -> Any:
    """A DataFrame, a sparse matrix, or a 2-D array of numbers."""
    if hasattr(data, "to_pandas"):  # Polars and Arrow
        return data.to_pandas()
    if isinstance(data, pd.DataFrame) or (sparse.issparse(data) and data.ndim == 2):
        return data
    if isinstance(data, np.ma.MaskedArray):
        return pd.DataFrame(data)  # masked cells become missing
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError("The matrix's rows differ in length.") from None
    if array.ndim != (1 if array.dtype.names else 2):
        raise InputError(
            "The data must be a DataFrame, a 2-D array, a sparse matrix, a path or a Dataset, not a "
            f"{array.ndim}-D {type(data).__name__}."
        )
    return array if array.dtype.kind in _NUMBER_KINDS else pd.DataFrame(data).infer_objects()


def with_names(data: Any, columns: Any, row_ids: Any) -> Any:
    """A frame takes the names itself. A matrix keeps them beside it, so they are only checked."""
    for axis, (option, names) in enumerate((("row_ids", row_ids), ("columns", columns))):
        if names is None:
            continue
        if len(names) != data.shape[axis]:
            raise InputError(f"`{option}` has {len(names):,} names, but the shape is {data.shape}.")
        if (repeats := pd.Index(names).duplicated()).any():
            raise InputError(f"`{option}` repeats {list(names)[repeats.argmax()]!r}.")
        if isinstance(data, pd.DataFrame):
            data = data.set_axis(list(names), axis=axis)
    return data


def add_table(form: Form, field: str, data: Any, columns: Any, row_ids: Any) -> None:
    """A DataFrame as one file; a matrix as one, and one more for each list of names."""
    if isinstance(data, pd.DataFrame):
        if (matrix := _bare_matrix(data)) is None:
            return add_frame(form, field, data, "table")
        data, columns, row_ids = matrix, own_labels(data.columns), own_labels(data.index)
    if sparse.issparse(data):
        with form.new_file(field, "table.npz") as file:
            sparse.save_npz(file, sparse.csr_array(data), compressed=False)
    else:
        with form.new_file(field, "table.npy") as file:
            np.save(file, data, allow_pickle=False)
    for file_name, names in (("rows.csv", row_ids), ("columns.csv", columns)):
        if names is not None:
            form.add_bytes(field, _name_file(names), file_name)
    return None


def add_frame(form: Form, field: str, frame: pd.DataFrame, name: str) -> None:
    """One file that keeps the index and the columns' types. The caller's frame is not changed."""
    frame = frame.copy(deep=False)
    frame.attrs = {}  # pandas would write them out, and they may hold anything
    if own_labels(frame.columns) is not None:
        frame.columns = pd.Index(list(map(_name, frame.columns)), dtype=object)
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
    if frame.index.nlevels == 1 and frame.index.inferred_type.startswith("mixed"):
        frame.index = frame.index.map(str)
    for column, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.SparseDtype):
            frame[column] = frame[column].sparse.to_dense()
        elif isinstance(dtype, pd.IntervalDtype) or _has_bins(dtype):  # Parquet has no flat type for these
            frame[column] = frame[column].astype(object).map(str, na_action="ignore")
        elif pd.api.types.is_object_dtype(dtype):
            _refuse_mixed_types(frame[column])
    try:
        with form.new_file(field, f"{name}.parquet") as file:
            frame.to_parquet(file)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(f"The DataFrame cannot be sent: {'; '.join(map(str, error.args))[:500]}") from None


def _has_bins(dtype: Any) -> bool:
    """As `pd.cut` makes."""
    return isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories, pd.IntervalIndex)


def rule_matrix(matrix: Any, n_rows: int | None, index: Any) -> pd.DataFrame | list[dict[str, Any]]:
    """A Boolean m × r matrix as lists of rows.

    Where only the service can count the data's rows or match their ids, it is a membership table instead.
    """
    matrix = as_frame_or_matrix(matrix)
    names = [f"r{at + 1}" for at in range(matrix.shape[1])]
    ids = None
    if isinstance(matrix, pd.DataFrame):
        names = names if own_labels(matrix.columns) is None else list(map(str, matrix.columns))
        matrix, ids = (matrix, own_labels(matrix.index)) if index is None else (_aligned(matrix, index), None)
    cover = _zeros_and_ones(matrix, names)
    if n_rows is None or ids is not None:
        table = pd.DataFrame(cover.astype(np.int8).toarray(), ids, names)
        return table if ids is None else table.reset_index(names="id", allow_duplicates=True)
    if cover.shape[0] != n_rows:
        raise InputError(
            f"The rules have {cover.shape[0]:,} rows, but the data have {n_rows:,}.", field="rules"
        )
    rows = np.split(cover.indices, cover.indptr[1:-1])
    return [{"name": name, "rows": rows[at].tolist()} for at, name in enumerate(names)]


def _aligned(rules: pd.DataFrame, index: Any) -> pd.DataFrame:
    """By label, as pandas would; by position if labels do not match and one side is merely numbered."""
    if rules.index.equals(index):
        return rules
    if rules.index.is_unique and index.isin(rules.index).all():
        return rules.loc[index]
    if own_labels(rules.index) is None or own_labels(index) is None:
        return rules
    raise InputError("The rules' index does not match the data's. Give both the same row ids.", field="rules")


def _zeros_and_ones(matrix: Any, names: list[str]) -> sparse.csc_array:
    try:
        if isinstance(matrix, pd.DataFrame):
            matrix = matrix.to_numpy(np.float32, na_value=np.nan)
        cover = sparse.csc_array(matrix, copy=True)
    except (TypeError, ValueError):
        raise InputError("A matrix of rules may hold only 0 and 1. Put text rules in a flat list.") from None
    cover.sum_duplicates()
    cover.eliminate_zeros()
    if len(wrong := np.flatnonzero(cover.data != 1)):
        at, column = wrong[0], np.searchsorted(cover.indptr, wrong[0], side="right") - 1
        raise InputError(
            f"A matrix of rules may hold only 0 and 1, but {names[column]!r} has {cover.data[at]} in row "
            f"{cover.indices[at] + 1}."
        )
    return cover


def _refuse_mixed_types(column: pd.Series) -> None:
    if not pd.api.types.infer_dtype(column, skipna=True).startswith("mixed"):
        return
    present = column.reset_index(drop=True).dropna()
    is_number = present.map(lambda cell: isinstance(cell, Real))
    if len(odd := present[is_number != (is_number.mean() >= 0.5)]):
        raise InputError(
            f"Column {column.name!r} mixes numbers with other values: row {odd.index[0] + 1} holds "
            f"{odd.iloc[0]!r:.60}. Convert it with pandas.to_numeric or astype('string')."
        )


def _bare_matrix(frame: pd.DataFrame) -> Any:
    """The numbers of a sparse frame or a wide one, for which Parquet is slow. None for any other frame."""
    if frame.empty or not (frame.index.is_unique and frame.columns.is_unique):
        return None
    if _MAY_NAME_IDS.search(_name(frame.columns[0])):  # the service looks for an id column only in a table
        return None
    dtypes = set(frame.dtypes)
    if all(isinstance(each, pd.SparseDtype) and each.fill_value == 0 for each in dtypes):
        return frame.sparse.to_coo()
    numeric = all(isinstance(each, np.dtype) and each.kind in _NUMBER_KINDS for each in dtypes)
    return frame.to_numpy(np.float64) if numeric and frame.shape[1] > _WIDE else None


def own_labels(index: Any) -> Any:
    """None for pandas' default numbering."""
    return None if index.name is None and index.equals(pd.RangeIndex(len(index))) else index


def _name(label: Any) -> str:
    return "/".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _name_file(names: Iterable[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([_name(name)] for name in names)
    return text.getvalue().encode(errors="replace")
