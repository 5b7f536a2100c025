"""Tables from objects in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rulenmf.errors import InputError
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.tables.table import Table


def as_table(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    row_ids: Sequence[str] | None = None,
    id_column: str | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Table:
    if isinstance(data, Table):
        return data
    ids = None if row_ids is None else [str(one) for one in row_ids]
    if sparse.issparse(data):
        names = list(columns or (f"x{at}" for at in range(data.shape[1])))
        return Table(names, sparse.csr_array(data, dtype=np.float64), {}, ids)
    if isinstance(data, list) and len({len(row) for row in data}) != 1:
        raise InputError("The rows differ in length.")
    frame = pd.DataFrame(data).infer_objects()
    if columns is not None or not isinstance(data, pd.DataFrame):
        frame.columns = list(columns or (f"x{at}" for at in range(frame.shape[1])))
    frame = frame.rename(columns=str)
    first = frame.iloc[:, 0]
    named = first.name in ("id", "doc_id", "Unnamed: 0")
    if id_column is None and ids is None and first.is_unique and (named or first.dtype == object):
        id_column = first.name
    if id_column is not None:
        ids = [str(one) for one in frame.pop(id_column)]
    numeric = frame.select_dtypes(["number", "bool"])
    text = {
        name: np.array([None if pd.isna(cell) else str(cell) for cell in frame[name]], dtype=object)
        for name in frame.columns.difference(numeric.columns)
    }
    return Table(list(frame.columns), numeric.to_numpy(np.float64), text, ids, id_column)
