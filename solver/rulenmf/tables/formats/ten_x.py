"""Cell Ranger's HDF5 matrices: a group for each genome up to version 2, and one group from version 3."""

from typing import Any

import h5py
from scipy import sparse

from rulenmf.errors import InputError, listed
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.formats.assay import assay_table, check_assay, chosen_layer
from rulenmf.tables.formats.hdf5_parts import check_stored, texts
from rulenmf.tables.table import Table

_FEATURES = {
    "name": ("features/name", "gene_names"),
    "id": ("features/id", "genes"),
    "feature_type": ("features/feature_type",),
}


def matrix_groups(root: Any) -> list[str]:
    """The names of the groups that hold a matrix of barcodes."""
    groups = ((name, group) for name, group in root.items() if isinstance(group, h5py.Group))
    return [name for name, group in groups if "barcodes" in group and "indptr" in group]


def read_group(root: Any, options: ReadOptions, limits: Limits) -> Table:
    """Genes go by their symbols, as in a 10x folder. Of several genomes, `layer` must choose one."""
    genomes = matrix_groups(root)
    if len(genomes) > 1 and options.layer is None:
        message = f"The file holds several genomes. Set `layer` to one of {listed(genomes)}."
        raise InputError(message, field="layer", code="layer_needed")
    layer = chosen_layer(options.layer, genomes)
    group = root[layer]
    check_stored(limits, group)
    shape = tuple(group["shape"][:3].tolist())
    check_assay(limits, options, shape, group["data"].size)
    matrix = sparse.csc_array(tuple(group[part][()] for part in ("data", "indices", "indptr")), shape=shape)
    features = {
        name: texts(group[path]) for name, paths in _FEATURES.items() for path in paths if path in group
    }
    table = assay_table(matrix, features, {"barcode": texts(group["barcodes"])}, options, limits)
    return table.noting(layer=layer, layers=genomes) if len(genomes) > 1 else table
