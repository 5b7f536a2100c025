"""AnnData, in HDF5 or in Zarr: the chosen matrix, `obs`, and the names and types of the variables."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata.io import read_elem

from rulenmf.core.arrays import Matrix
from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import as_matrix, check_dimensions, check_shape
from rulenmf.tables.embeddings import best_embedding
from rulenmf.tables.formats.anndata_objects import annotated_matrix
from rulenmf.tables.formats.assay import chosen_layer
from rulenmf.tables.formats.hdf5_parts import check_stored
from rulenmf.tables.layout.reshaping import annotated
from rulenmf.tables.parsing.names import label
from rulenmf.tables.table import Table


def read_group(
    root: Any, options: ReadOptions, limits: Limits, unread: Callable[[Any, str], StoredMatrix] | None = None
) -> Table:
    """A row for each of `obs`, whose columns become covariates.

    `unread` makes, from the stored matrix and its path, what stands for it if it is to stay in the file.
    """
    layers = _layers(root)
    layer = chosen_layer(options.layer, list(layers))
    matrix, variables = (root[path] for path in layers[layer])
    numbers: Matrix | StoredMatrix
    if unread:
        numbers = unread(matrix, layers[layer][0])
        check_stored(limits, variables, root["obs"])
    else:
        check_shape(
            limits, *declared_shape(matrix), None if hasattr(matrix, "shape") else matrix["data"].size
        )
        check_stored(limits, matrix, variables, root["obs"])
        numbers = as_matrix(read_elem(matrix), limits)
    obs, var = _frame(root, root["obs"], limits), _frame(root, variables, limits)
    table = annotated_matrix(numbers, obs, var, options, limits).noting(layer=layer, layers=list(layers))
    return table if options.transpose else _with_embedding(table, root, limits)


def _with_embedding(table: Table, root: Any, limits: Limits) -> Table:
    """The first two axes of a UMAP or the like in `obsm`, as columns for the report to draw on."""
    obsm = root.get("obsm")
    if fields := getattr(getattr(obsm, "dtype", None), "names", None):  # records, before anndata 0.7
        check_stored(limits, obsm)
        obsm = {name: obsm[name] for name in filter(None, [best_embedding(fields)])}
    shapes = {name: getattr(obsm[name], "shape", ()) for name in obsm} if hasattr(obsm, "keys") else {}
    key = best_embedding(
        name for name, shape in shapes.items() if shape in ((table.n_rows, 2), (table.n_rows, 3))
    )
    if key is None or obsm[key].dtype.kind not in "fiu":
        return table
    if not fields:
        check_stored(limits, obsm[key])
    names, points = [f"{key}_1", f"{key}_2"], obsm[key][()][:, :2].astype(np.float64)
    if any(name in table for name in names):
        return table
    table = annotated(table, Table(names, np.where(np.isfinite(points), points, np.nan)))
    return replace(table, left_out=table.left_out | dict.fromkeys(names, "embedding"))


def _layers(root: Any) -> dict[str, tuple[str, str]]:
    """Each matrix's path and that of its variables. Files from before anndata 0.7 write raw.X for raw/X."""
    layers = {"X": ("X", "var")} if "X" in root else {}
    for raw in ("raw/", "raw."):
        if f"{raw}X" in root:
            layers["raw"] = (f"{raw}X", f"{raw}var")
    layers |= {name: (f"layers/{name}", "var") for name in root.get("layers", ()) if name not in layers}
    if not layers or "obs" not in root:
        raise InputError(
            "The file is not AnnData: it needs a matrix X and a table obs.", code="unknown_format"
        )
    return layers


def declared_shape(matrix: Any) -> tuple[int, int]:
    """Of a stored array, or of a group that holds a sparse matrix."""
    is_dense = hasattr(matrix, "shape")
    shape = matrix.shape if is_dense else matrix.attrs.get("shape", matrix.attrs.get("h5sparse_shape", ()))
    check_dimensions(shape)
    return int(shape[0]), int(shape[1])


def _frame(root: Any, stored: Any, limits: Limits) -> pd.DataFrame:
    """Before anndata 0.7, a frame was an array of records: the index first, the categories in `uns`."""
    content = read_elem(stored)
    if isinstance(content, pd.DataFrame):
        return content
    frame = pd.DataFrame(content).set_index(content.dtype.names[0])
    for name in frame:
        if frame[name].dtype.kind == "i" and (path := f"uns/{name}_categories") in root:
            check_stored(limits, root[path])
            frame[name] = pd.Categorical.from_codes(frame[name], list(map(label, root[path][()].ravel())))
    return frame
