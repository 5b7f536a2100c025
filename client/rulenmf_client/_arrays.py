"""DataFrames, arrays and sparse matrices as the files that the service reads.

Neither pyarrow nor SciPy need be installed.
"""

import csv
import io
import re
import sys
from collections.abc import Iterable
from importlib.util import find_spec
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rulenmf_client._forms import Form
from rulenmf_client.errors import InputError

_NUMBER_KINDS = "biuf"
_WIDE = 1000
_MAY_NAME_IDS = re.compile(r"(?i)id|^(unnamed|row|$)")


def is_sparse(data: Any) -> bool:
    """Whether it is a SciPy sparse matrix, tested without importing SciPy."""
    return (sparse := sys.modules.get("scipy.sparse")) is not None and bool(sparse.issparse(data))


def as_frame_or_matrix(data: Any) -> Any:
    """A DataFrame, a sparse matrix, or a 2-D array of numbers."""
    if hasattr(data, "to_pandas"):  # Polars and Arrow
        return data.to_pandas()
    if isinstance(data, pd.DataFrame) or (is_sparse(data) and data.ndim == 2):
        return data
    if isinstance(data, np.ma.MaskedArray):
        return pd.DataFrame(data)  # masked cells become missing
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError("The matrix's rows differ in length.") from None
    if array.ndim != (1 if array.dtype.names else 2):
        raise InputError(
            "The data must be a DataFrame, a 2-D array, a sparse matrix, an AnnData, a path or a Dataset, "
            f"not a {array.ndim}-D {type(data).__name__}."
        )
    return array if array.dtype.kind in _NUMBER_KINDS else pd.DataFrame(data).infer_objects()


def with_names(data: Any, columns: Any, row_ids: Any) -> Any:
    """Put the names on a DataFrame. For a matrix, only check them."""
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
    if is_sparse(data):
        from scipy import sparse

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
    if find_spec("pyarrow"):
        return _add_parquet(form, field, frame, name)
    with form.new_file(field, f"{name}.npy") as file:
        return np.lib.format.write_array(file, _records(frame), version=(3, 0), allow_pickle=False)


def _add_parquet(form: Form, field: str, frame: pd.DataFrame, name: str) -> None:
    from pyarrow import ArrowException

    try:
        with form.new_file(field, f"{name}.parquet") as file:
            frame.to_parquet(file)
    except (ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(f"The DataFrame cannot be sent: {'; '.join(map(str, error.args))[:500]}") from None


def _records(frame: pd.DataFrame) -> Any:
    """A record array, which keeps the types as CSV would not. The service knows the index by its names."""
    numbered = own_labels(frame.columns) is None
    columns = {f"x{at}" if numbered or not name else name: frame[name] for at, name in enumerate(frame)}
    if own_labels(frame.index) is not None:
        for at, name in enumerate(frame.index.names):
            level = frame.index.get_level_values(at)
            columns[f"__index_{at}__{'' if name is None else name}"] = pd.Series(level)
    if not columns:
        raise InputError("The DataFrame has no columns.")
    arrays = {name: _plain_array(column) for name, column in columns.items()}
    return np.rec.fromarrays(list(arrays.values()), [(name, each.dtype) for name, each in arrays.items()])


def _plain_array(column: pd.Series) -> Any:
    """Numbers, or text in which a missing cell is empty."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in f"{_NUMBER_KINDS}cmM":
        return column.to_numpy()
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        return column.to_numpy(np.float64, na_value=np.nan)
    cells = zip(column.tolist(), column.isna(), strict=True)
    return np.array(["" if missing else _text(cell) for cell, missing in cells], dtype=str)


def _text(cell: Any) -> str:
    """A cell as text, spelled as the service would spell it from Parquet."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _has_bins(dtype: Any) -> bool:
    """Whether the column holds intervals, as from `pd.cut`."""
    return isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories, pd.IntervalIndex)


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
    if all(isinstance(each, pd.SparseDtype) and each.fill_value == 0 for each in dtypes) and find_spec(
        "scipy"
    ):
        return frame.sparse.to_coo()
    numeric = all(isinstance(each, np.dtype) and each.kind in _NUMBER_KINDS for each in dtypes)
    return frame.to_numpy(np.float64) if numeric and frame.shape[1] > _WIDE else None


def own_labels(index: Any) -> Any:
    """The index's labels, or None for pandas' default numbering."""
    return None if index.name is None and index.equals(pd.RangeIndex(len(index))) else index


def _name(label: Any) -> str:
    return "/".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _name_file(names: Iterable[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([_name(name)] for name in names)
    return text.getvalue().encode(errors="replace")
