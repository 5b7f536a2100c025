"""Rules that are given as a Boolean matrix, a rule a column."""

from typing import Any

import numpy as np
import pandas as pd

from rulenmf_client._arrays import as_frame_or_matrix, is_sparse, own_labels
from rulenmf_client.errors import InputError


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
    cover = _as_booleans(matrix, names)
    if n_rows is None or ids is not None:
        table = pd.DataFrame(cover.astype(np.int8), ids, names)
        return table if ids is None else table.reset_index(names="id", allow_duplicates=True)
    if len(cover) != n_rows:
        raise InputError(f"The rules have {len(cover):,} rows, but the data have {n_rows:,}.", field="rules")
    return [{"name": name, "rows": np.flatnonzero(cover[:, at]).tolist()} for at, name in enumerate(names)]


def _aligned(rules: pd.DataFrame, index: Any) -> pd.DataFrame:
    """Align rules to the table's rows by label; by position if that fails and one side has no labels."""
    if rules.index.equals(index):
        return rules
    if rules.index.is_unique and index.isin(rules.index).all():
        return rules.loc[index]
    if own_labels(rules.index) is None or own_labels(index) is None:
        return rules
    raise InputError("The rules' index does not match the data's. Give both the same row ids.", field="rules")


def _as_booleans(matrix: Any, names: list[str]) -> Any:
    refusal = "A matrix of rules may hold only 0 and 1"
    try:
        if isinstance(matrix, pd.DataFrame):
            matrix = matrix.to_numpy(np.float32, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{refusal}. Put text rules in a flat list.", field="rules") from None
    by_column = matrix.tocsc() if is_sparse(matrix) else matrix
    cover = np.empty(matrix.shape, dtype=bool, order="F")
    for at, name in enumerate(names):
        values = by_column[:, [at]].toarray().ravel() if is_sparse(matrix) else by_column[:, at]
        cover[:, at] = values == 1
        if len(wrong := np.flatnonzero(values != cover[:, at])):
            row = wrong[0]
            raise InputError(f"{refusal}, but {name!r} has {values[row]} in row {row + 1}.", field="rules")
    return cover
