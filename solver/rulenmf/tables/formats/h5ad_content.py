"""What is loaded of an h5ad: the chosen matrix, `obs`, and the names of the variables."""

from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import h5py
import pandas as pd
from anndata.io import read_elem

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import as_matrix, check_dimensions, check_shape, damaged_as
from rulenmf.tables.frames import table_from_frame
from rulenmf.tables.naming import label, made_unique
from rulenmf.tables.reshaping import annotated
from rulenmf.tables.table import Table


def load(path: Path, options: ReadOptions, limits: Limits) -> Table:
    with damaged_as("h5ad"), h5py.File(path, "r") as root:
        sizes = _stored_sizes(root)
        layers = _layers(root)
        layer = options.layer or next(iter(layers))
        if layer not in layers:
            raise InputError(f"`layer`: there is no layer {quoted(layer)}, only {listed(list(layers))}.")
        matrix, variables = layers[layer]
        _check_declared(root[matrix], limits)
        limits.check("max_unpacked_bytes", _total(sizes, matrix, variables), "the size after decompression")
        numbers = as_matrix(read_elem(root[matrix]), limits)
        obs, var = _frame(read_elem(root["obs"])), _frame(read_elem(root[variables]))
        for name in obs:
            if isinstance(root["obs"], h5py.Dataset) and f"uns/{name}_categories" in root:
                categories = map(label, root[f"uns/{name}_categories"][()].ravel())
                obs[name] = pd.Categorical.from_codes(obs[name], list(categories))
    if numbers.shape != (len(obs), len(var)):
        raise InputError(
            f"The matrix is {numbers.shape}, but obs has {len(obs):,} rows and var {len(var):,}."
        )
    names, notes = made_unique(label(name) or f"x{at}" for at, name in enumerate(var.index))
    ids, id_notes = made_unique(label(name) or str(at) for at, name in enumerate(obs.index))
    read_as = {"layer": layer, "layers": list(layers)}
    table = Table(names, numbers, {}, ids, read_as=read_as, warnings=notes + id_notes)
    if options.transpose or obs.empty:
        return table
    about = table_from_frame(obs.reset_index(drop=True), ReadOptions(), limits, ids)
    return annotated(table, replace(about, warnings=[]))


def _stored_sizes(root: Any) -> dict[str, int]:
    """Bytes that each dataset declares. Refuses whatever would make HDF5 open another file."""
    links: list[tuple[bytes, int]] = []
    root.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
    for name, kind in links:
        if kind != h5py.h5l.TYPE_HARD:
            raise InputError(f"{quoted(label(name))} is a link, which is not followed. Save a plain h5ad.")
    sizes = {}
    for name, _ in links:
        if isinstance(item := root[name], h5py.Dataset):
            if item.external or item.is_virtual:
                raise InputError(f"{quoted(label(name))} is stored in another file. Save a plain h5ad.")
            sizes[label(name)] = prod(item.shape or ()) * max(item.dtype.itemsize, 4) + prod(
                item.chunks or ()
            )
    return sizes


def _total(sizes: dict[str, int], *loaded: str) -> int:
    parts = tuple(f"{path}/" for path in (*loaded, "obs"))
    return sum(size for path, size in sizes.items() if f"{path}/".startswith(parts) or "_categories" in path)


def _layers(root: Any) -> dict[str, tuple[str, str]]:
    """Each matrix's path and that of its variables. Files from before anndata 0.7 write raw.X for raw/X."""
    layers = {"X": ("X", "var")} if "X" in root else {}
    for raw in ("raw/", "raw."):
        if f"{raw}X" in root:
            layers["raw"] = (f"{raw}X", f"{raw}var")
    layers |= {name: (f"layers/{name}", "var") for name in root.get("layers", ()) if name not in layers}
    if not layers or "obs" not in root:
        raise InputError("The file is HDF5, but not h5ad: it needs a matrix X and a table obs.")
    return layers


def _check_declared(matrix: Any, limits: Limits) -> None:
    is_dense = hasattr(matrix, "shape")
    shape = matrix.shape if is_dense else matrix.attrs.get("shape", matrix.attrs.get("h5sparse_shape", ()))
    check_dimensions(shape)
    check_shape(limits, shape[0], shape[1], None if is_dense else matrix["data"].size)


def _frame(stored: Any) -> pd.DataFrame:
    """Before anndata 0.7, a frame was an array of records whose first field is the index."""
    if isinstance(stored, pd.DataFrame):
        return stored
    return pd.DataFrame(stored).set_index(stored.dtype.names[0])
