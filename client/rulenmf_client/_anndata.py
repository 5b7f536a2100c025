"""An AnnData as a file to send, and a result written into one. anndata is imported only here."""

import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import anndata
import numpy as np
import pandas as pd

from rulenmf_client._forms import Form
from rulenmf_client.errors import InputError

_KEY = "rulenmf"  # in the file that the service writes


def add_anndata(form: Form, field: str, adata: Any, layer: str | None) -> None:
    """An h5ad file with `obs`, `var`, embeddings and one matrix: X, `raw` or a layer."""
    known = [*["X"] * (adata.X is not None), *["raw"] * (adata.raw is not None), *filter(None, adata.layers)]
    if (layer := layer or next(iter(known), "X")) not in known:
        raise InputError(f"The AnnData has no layer {layer!r}. It has only {known}.", field="layer")
    if layer == "raw":
        matrix = {"raw": {"X": _in_memory(adata.raw.X), "var": adata.raw.var.copy()}}
    else:
        matrix = {"X": _in_memory(adata.X)} if layer == "X" else {"layers": {layer: adata.layers[layer]}}
    maps = {key: each for key, each in adata.obsm.items() if _is_embedding(each)}
    part = anndata.AnnData(obs=adata.obs.copy(), var=adata.var.copy(), obsm=maps, **matrix)
    with TemporaryDirectory() as folder, form.new_file(field, "table.h5ad") as file:
        try:
            with anndata.settings.override(allow_write_nullable_strings=True):
                part.write_h5ad(path := Path(folder, "table.h5ad"))
        except (TypeError, ValueError, anndata._io.specs.registry.IORegistryError) as error:
            cause = " ".join([str(error), *getattr(error, "__notes__", [])])
            raise InputError(f"The AnnData cannot be written as h5ad: {cause}") from None
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)


def annotate(adata: Any, download_to: Callable[[Path], None], key: str) -> None:
    """Copy the slots of a result's h5ad file, which the service laid out, under another key."""
    with TemporaryDirectory() as folder:
        download_to(path := Path(folder, "result.h5ad"))
        found = anndata.read_h5ad(path)
    by_position = found.obs_names.name == "row" and found.n_obs == adata.n_obs  # the table had no ids
    rows = np.arange(adata.n_obs) if by_position else _positions(adata.obs_names, found.obs_names, "obs")
    columns = _positions(adata.var_names, found.var_names, "var")
    adata.obsm.pop(f"{key}_target", None)  # the new result may have none
    for theirs, ours, positions in ((found.obsm, adata.obsm, rows), (found.varm, adata.varm, columns)):
        for name, array in theirs.items():
            taken = array[positions]
            taken[positions < 0] = False if array.dtype == np.bool_ else np.nan
            ours[name.replace(_KEY, key)] = taken
    adata.uns[key] = found.uns[_KEY]


def _is_embedding(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.shape[1:] in ((2,), (3,)) and array.dtype.kind in "fiu"


def _in_memory(matrix: Any) -> Any:
    """Load the matrix of a backed AnnData."""
    return matrix.to_memory() if hasattr(matrix, "to_memory") else matrix[:, :]


def _positions(names: pd.Index, known: pd.Index, axis: str) -> Any:
    """Where each name is in the result; -1 where it is not. The service numbers repeated names."""
    if len(names) == len(known) and ((names == known) | names.duplicated()).all():
        return np.arange(len(names))
    if not names.is_unique:
        fault = f"The AnnData's {axis}_names repeat. Call {axis}_names_make_unique() and submit it again."
    elif known.name == "row":
        fault = f"The result has {len(known):,} rows without ids, but the AnnData has {len(names):,}."
    elif not names.isin(known).any():
        fault = f"None of the AnnData's {axis}_names is in the result, which has names like {known[0]!r}."
    else:
        return known.get_indexer(names)
    raise InputError(fault, code="names_do_not_match")
