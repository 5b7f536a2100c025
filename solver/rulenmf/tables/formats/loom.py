"""Loom: a dense genes × cells matrix in HDF5, with attributes of its rows and columns."""

import re
from collections.abc import Sequence
from html import unescape
from typing import Any

import numpy as np
from scipy import sparse

from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_dimensions, check_real
from rulenmf.tables.formats.assay import assay_table, check_assay, chosen_layer
from rulenmf.tables.formats.hdf5_parts import check_stored, vectors
from rulenmf.tables.table import Table

# The conventions of loompy, anndata and others, by preference.
_GENE_NAMES = ("gene", "var_names", "gene_name", "gene_names", "genename", "accession", "gene_id", "rownames")
_CELL_NAMES = ("cellid", "obs_names", "cell_id", "cell_names", "barcode", "colnames")
_BLOCK_CELLS = 2**24


def read_group(root: Any, options: ReadOptions, limits: Limits) -> Table:
    """The main matrix, or the layer that `layer` names, made sparse a block of cells at a time."""
    layers = {"matrix": "matrix"} | {name: f"layers/{name}" for name in root.get("layers", ())}
    layer = chosen_layer(options.layer, list(layers))
    stored, genes, cells = root[layers[layer]], root.get("row_attrs", {}), root.get("col_attrs", {})
    check_dimensions(stored.shape)
    check_assay(limits, options, stored.shape, 0)
    check_stored(limits, stored, *genes.values(), *cells.values())
    check_real(stored.dtype)
    blocks, entries = [], 0
    step = max(1, _BLOCK_CELLS // max(1, stored.shape[0]))
    for start in range(0, max(1, stored.shape[1]), step):
        blocks.append(sparse.csc_array(stored[:, start : start + step].astype(np.float64)))
        entries += blocks[-1].nnz
        check_assay(limits, options, stored.shape, entries)
    features = _attributes(genes, _GENE_NAMES, stored.shape[0])
    samples = _attributes(cells, _CELL_NAMES, stored.shape[1])
    table = assay_table(sparse.hstack(blocks, format="csc"), features, samples, options, limits)
    return table.noting(layer=layer, layers=list(layers))


def _attributes(group: Any, usual_names: Sequence[str], size: int) -> dict[str, list[str]]:
    """The attribute that names this side comes first: a usual one, or else the first text with no repeats."""
    found = {name: [_unescaped(value) for value in values] for name, values in vectors(group).items()}
    by_lower = {name.lower(): name for name in found}
    usual = (by_lower[name] for name in usual_names if name in by_lower)
    unique = (name for name in found if group[name].dtype.kind in "OS" and len(set(found[name])) == size)
    naming = next(usual, None) or next(unique, "")
    return {naming: found.get(naming, [""] * size)} | found


def _unescaped(text: str) -> str:
    """Before version 3, loom wrote what is not ASCII as XML character references."""
    return re.sub(r"&#?\w+;", lambda found: unescape(found[0]), text) if "&" in text else text
