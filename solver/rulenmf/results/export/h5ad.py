"""A result in AnnData's slots, as a file of its own or inside the user's object."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rulenmf.core.arrays import Indices
from rulenmf.errors import InputError, quoted
from rulenmf.results.export.frames import (
    associations_frame,
    factors_frame,
    gene_sets_frame,
    markers_frame,
    rules_frame,
)
from rulenmf.results.export.pieces import Pieces, file_pieces
from rulenmf.results.model import COLUMN_ARRAYS, Analysis, Result


def annotate(adata: Any, analysis: Analysis, key: str = "rulenmf") -> None:
    """Write a result into an AnnData, replacing an older one under the same `key`.

    F goes to `obsm["X_<key>"]`, the other arrays of rows to `obsm["<key>_shares"]` and so on, G and the
    marker scores to `varm["<key>_G"]` and so on, and the tables, warnings and JSON text to `uns[key]`.
    Observations and variables are matched by name, and those that the result lacks get NaN (or False). If the
    result has no row ids, observations are matched by position.
    Raises `InputError`, changing nothing, if they cannot be matched.
    """
    result = analysis.result
    if analysis.row_ids is not None:
        rows = _positions(adata.obs_names, analysis.row_ids, "obs")
    elif adata.n_obs == result.n_rows:
        rows = np.arange(adata.n_obs)
    else:
        raise InputError(
            f"The result has {result.n_rows:,} rows without ids, but the AnnData has {adata.n_obs:,}.",
            code="names_do_not_match",
        )
    columns = _positions(adata.var_names, analysis.columns, "var")
    arrays = {
        name: _take(array, columns if name in COLUMN_ARRAYS else rows)
        for name, array in analysis.arrays.items()
    }
    _fill(adata, result, arrays, key)


def _fill(adata: Any, result: Result, arrays: dict[str, NDArray[Any]], key: str) -> None:
    for name in ("target", "amounts", "amounts_low", "amounts_high", "row_fit"):
        adata.obsm.pop(f"{key}_{name}", None)  # the new result may have none
    for name, array in arrays.items():
        slots = adata.varm if name in COLUMN_ARRAYS else adata.obsm
        slots[f"X_{key}" if name == "F" else f"{key}_{name}"] = array
    adata.uns[key] = {
        "factors": _storable(factors_frame(result)),
        "markers": _storable(markers_frame(result)),
        "rules": _storable(rules_frame(result)),
        "associations": _storable(associations_frame(result)),
        "warnings": _texts(result.warnings),
        "result": result.model_dump_json(),
    }
    if len(gene_sets := gene_sets_frame(result)):
        adata.uns[key]["gene_sets"] = _storable(gene_sets)


def to_h5ad(analysis: Analysis) -> Pieces:
    """An AnnData with the layout of `annotate`, and no X. Rows without ids get an index named `row`."""
    from anndata import AnnData

    ids = analysis.row_ids
    rows = pd.Index(_texts(ids or range(analysis.result.n_rows)), object, name="id" if ids else "row")
    symbols = analysis.result.preparation.symbols
    var = pd.DataFrame(index=pd.Index(analysis.columns, object))
    if symbols:
        var["symbol"] = _texts(symbols.get(name, name) for name in analysis.columns)
    adata = AnnData(obs=pd.DataFrame(index=rows), var=var)
    _fill(adata, analysis.result, dict(analysis.arrays), "rulenmf")
    with TemporaryDirectory() as folder:
        adata.write_h5ad(file := Path(folder, "result.h5ad"))
        return file_pieces(file.open("rb"))  # an open file outlasts its folder


def _positions(names: pd.Index, known: list[str], axis: str) -> Indices:
    """Where each of the AnnData's names is in the result; -1 where it is not."""
    if len(names) == len(known) and ((names == known) | names.duplicated()).all():
        return np.arange(len(names))  # the reader numbers repeated names
    if not names.is_unique:
        raise InputError(
            f"The AnnData's {axis}_names repeat {quoted(names[names.duplicated()][0])}. "
            f"Call {axis}_names_make_unique() and fit again.",
            code="names_do_not_match",
        )
    positions: Indices = pd.Index(known).get_indexer(names)
    if (positions < 0).all():
        raise InputError(
            f"None of the AnnData's {axis}_names is in the result, which has names like {quoted(known[0])}.",
            code="names_do_not_match",
        )
    return positions


def _take(array: NDArray[Any], positions: Indices) -> NDArray[Any]:
    taken = array[positions]
    taken[positions < 0] = False if array.dtype == np.bool_ else np.nan
    return taken


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    """h5ad has no missing text, so that becomes empty."""
    frame = frame.reset_index()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = pd.Series(_texts(frame[name].fillna("")), dtype=object)
    return frame


def _texts(values: Any) -> NDArray[np.object_]:
    """HDF5 refuses text with a zero byte."""
    return np.array([str(each).replace("\0", " ") for each in values], dtype=object)
